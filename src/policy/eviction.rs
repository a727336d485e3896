//! What L1 asks of a policy.

use std::fmt;

use super::{Popularity, Utility};
use crate::{
    collections::Slot,
    model::{Bytes, Fingerprint, Object, Part, Time},
};

/// Why an object enters L1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum InsertHint {
    /// A viewer just asked for it.
    Hot,
    /// Nothing speaks for it: the plan dropped it, or it was found on the disk.
    Cold,
    /// It comes from a checkpoint, in the order of its [`SlotState`], with its mark.
    Restored(u64),
}

/// What a checkpoint keeps of a slot.
#[derive(Debug, Clone, Copy, Default)]
pub struct SlotState {
    /// Lowest for the coldest. Only the order is kept.
    pub order: u64,
    pub mark: u64,
}

/// The settings that bear on a policy.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tuning {
    pub capacity: Bytes,
    pub prefix_gops: u32,
    pub seek_weight: f64,
    pub prefix_share: f64,
    pub segment_gops: Option<u32>,
    pub sample: usize,
    pub utility: Utility,
}

/// What a policy may look at to pick a victim.
pub struct EvictionContext<'a> {
    pub popularity: &'a Popularity,
    pub object_in: &'a dyn Fn(Slot) -> &'a Object,
    /// Whether a cache that this one depends on holds the object too.
    pub is_duplicate: &'a dyn Fn(Fingerprint) -> bool,
}

/// A viewer's request for a GOP, or its start at one.
#[derive(Debug, Clone, Copy)]
pub enum DemandEvent {
    /// The first start of this viewer in this video.
    Arrival,
    Seek,
    /// A viewer who arrived in another rendition plays this one for the first time.
    Switch,
    Play {
        session: Option<Fingerprint>,
    },
}

/// The order in which L1 gives up its objects.
///
/// The caller inserts a slot once, touches or removes only slots that it has inserted, and removes
/// a victim at once. The implementer drops no slot by itself, and does the same for the same calls
/// on every run, across a checkpoint too.
pub trait Eviction: Send + fmt::Debug {
    fn insert(&mut self, slot: Slot, object: &Object, size: Bytes, hint: InsertHint);
    fn touch(&mut self, slot: Slot, object: Fingerprint, size: Bytes);
    fn remove(&mut self, slot: Slot);
    fn victim(&mut self, context: &EvictionContext<'_>) -> Option<Slot>;
    fn slot_state(&self, slot: Slot) -> SlotState;
    /// Warms what hits on these slots will need.
    fn preload(&self, slots: &[Slot]);
    /// The next `count` victims as far as they can be foreseen, for warming.
    fn likely_victims(&self, count: usize) -> Vec<Slot>;

    /// Whether a miss is worth storing.
    fn admits(&self, _object: &Object) -> bool {
        true
    }

    /// Whether the next victims, up to this size, may go for the sake of something new.
    fn can_spare(&mut self, _size: Bytes, _context: &EvictionContext<'_>) -> bool {
        true
    }

    fn tune(&mut self, _tuning: Tuning) {}

    /// The part that learns from demand, if there is one.
    fn learner(&mut self) -> Option<&mut dyn Learner> {
        None
    }

    /// One page of the words that a checkpoint must keep beside the slots, or `None` past the last.
    /// Each comes after its order: a stable sort by that puts the pages together.
    fn save(&self, _page: usize) -> Option<Vec<(u64, u64)>> {
        None
    }

    /// Takes back a memory, before any slot. It may be damaged, and must then do no harm.
    fn restore(&mut self, _memory: &[u64], _popularity: &Popularity) {}
}

pub trait Learner {
    /// Called before anything else that happens at a later time.
    fn advance(&mut self, now: Time);
    fn observe(&mut self, gop: &Part, event: DemandEvent);
    /// Called once a round for each page, to forget what `popularity` has. `None` past the last.
    fn forget_faded(&mut self, popularity: &Popularity, page: usize) -> Option<()>;
}
