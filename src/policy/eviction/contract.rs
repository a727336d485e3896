//! What the ledger asks of an eviction order. Objects are known by their slots in the ledger.

use std::fmt;

use crate::{
    collections::{Paging, Slot},
    model::{Bytes, Fingerprint, Object, Part, Rendition, Time},
    policy::{PolicySettings, Popularity},
};

/// The order in which L1 evicts its objects.
///
/// The ledger inserts a slot once, touches or removes only slots that it has inserted, and removes
/// a victim at once. The policy never drops a slot by itself. Given the same calls, it makes the
/// same choices on every run, also across a checkpoint.
pub trait Eviction: AdmissionRule + Persistence + Preload + Send + fmt::Debug {
    fn insert(&mut self, slot: Slot, object: &Object, size: Bytes, hint: InsertHint);
    /// Notes a hit.
    fn touch(&mut self, slot: Slot, object: Fingerprint, size: Bytes);
    fn remove(&mut self, slot: Slot);
    /// `None` only if it has no slots.
    fn victim(&mut self, context: &EvictionContext<'_>) -> Option<Slot>;

    /// Called when the cache's settings change.
    fn configure(&mut self, _settings: &PolicySettings) {}

    /// The part that learns from viewers' requests, if the policy has one.
    fn learner(&mut self) -> Option<&mut dyn Learner> {
        None
    }
}

/// Which misses are worth storing. By default, all are.
pub trait AdmissionRule {
    fn admits(&self, _object: &Object) -> bool {
        true
    }

    /// Whether the next victims, up to this size, may be evicted for a new object.
    fn can_spare(&mut self, _size: Bytes, _context: &EvictionContext<'_>) -> bool {
        true
    }
}

/// What a checkpoint keeps of the policy.
pub trait Persistence {
    fn slot_state(&self, slot: Slot) -> SlotState;

    /// One page of the policy's other state, or `None` past the last page. Each item is a sort key
    /// and a value. The pages are joined by a stable sort on the keys, which are then dropped.
    fn save(&self, _page: usize) -> Option<Vec<(u64, u64)>> {
        None
    }

    /// Takes back the saved values, before any slot is inserted. Damaged values must do no harm.
    fn restore(&mut self, _values: &[u64], _popularity: &Popularity) {}
}

/// Hints that make a batch of requests faster, and change no decision.
pub trait Preload {
    /// Loads into the CPU cache what hits on these slots will need.
    fn preload(&self, _slots: &[Slot]) {}

    /// The next `count` victims, as far as they can be foreseen.
    fn likely_victims(&self, _count: usize) -> Vec<Slot> {
        Vec::new()
    }
}

pub trait Learner {
    /// Called before anything else that happens at a later time.
    fn advance(&mut self, now: Time);
    fn observe(&mut self, gop: &Part, event: DemandEvent);
    /// Called at each fill, if the cache measures whether fetches slow each other.
    fn observe_link(&mut self, _is_full: bool) {}

    /// Says whether the edge fetches the GOPs of a window side by side.
    fn observe_speculation(&mut self, _is_side_by_side: bool) {}
    /// A rendition has been replaced by one with some of the same GOPs.
    fn hand_over(&mut self, _old: &Rendition, _new: &Rendition) {}

    /// Forgets, for one page of its table, the renditions that `popularity` has forgotten.
    fn forget_faded(&mut self, popularity: &Popularity, page: usize) -> Paging;
}

/// Why an object enters L1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum InsertHint {
    /// A viewer has just asked for it.
    Hot,
    /// No viewer has asked for it lately: the plan dropped it, or a reconcile found it.
    Cold,
    /// It comes from a checkpoint, in the order of its [`SlotState`], with that state's mark.
    Restored(u64),
}

/// What a checkpoint keeps of one slot.
#[derive(Debug, Clone, Copy, Default)]
pub struct SlotState {
    /// Lowest for the next victim. Only the order of these numbers is kept.
    pub order: u64,
    /// Whatever else the policy needs, such as a count of hits.
    pub mark: u64,
}

/// What a policy may look at to pick a victim.
pub struct EvictionContext<'a> {
    pub popularity: &'a Popularity,
    pub object_in: &'a dyn Fn(Slot) -> &'a Object,
    /// Whether a cache that this one depends on holds the object too.
    pub is_duplicate: &'a dyn Fn(Fingerprint) -> bool,
}

/// Something that a viewer did at a GOP.
#[derive(Debug, Clone, Copy)]
pub enum DemandEvent {
    /// The viewer's first start in this video.
    Arrival,
    Seek,
    /// A viewer who arrived in another rendition plays this one for the first time.
    Switch,
    Play {
        session: Option<Fingerprint>,
    },
}
