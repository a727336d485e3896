//! What L1 asks of a policy.

use std::fmt;

use super::Popularity;
use crate::model::{Bytes, Fingerprint, Object, Part, Time};

/// A small number that the ledger gives a held object, and reuses once it is gone.
pub type Slot = u32;

/// Why an object enters L1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Warmth {
    /// A viewer just asked for it.
    Hot,
    /// Nothing speaks for it: the plan dropped it, or it was found on the disk.
    Cold,
    /// It comes from a checkpoint, in the order of [`Eviction::coldest_first`], with its mark.
    Restored(u64),
}

/// The settings that bear on eviction.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tuning {
    pub capacity: Bytes,
    pub prefix_gops: u32,
    pub seek_weight: f64,
}

/// What a policy may look at to pick a victim.
pub struct Outlook<'a> {
    pub popularity: &'a Popularity,
    pub object_in: &'a dyn Fn(Slot) -> &'a Object,
}

/// A viewer's request for a GOP, or its start at one.
#[derive(Debug, Clone, Copy)]
pub enum Demanded {
    /// The first start of this viewer in this video.
    Arrival,
    Seek,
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
    fn insert(&mut self, slot: Slot, object: &Object, size: Bytes, warmth: Warmth);
    fn touch(&mut self, slot: Slot, object: Fingerprint, size: Bytes);
    fn remove(&mut self, slot: Slot);
    fn victim(&mut self, outlook: &Outlook<'_>) -> Option<Slot>;
    /// All slots, each with what a checkpoint must keep of it.
    fn coldest_first(&self) -> Box<dyn Iterator<Item = (Slot, u64)> + '_>;

    fn tune(&mut self, _tuning: Tuning) {}

    /// The part that learns from demand, if there is one.
    fn learner(&mut self) -> Option<&mut dyn Learner> {
        None
    }

    /// What a checkpoint must keep beside the slots.
    fn memory(&self) -> Vec<u64> {
        Vec::new()
    }

    /// Takes back a memory, before any slot. It may be damaged, and must then do no harm.
    fn recall(&mut self, _memory: &[u64]) {}
}

pub trait Learner {
    /// Called before anything else that happens at a later time.
    fn advance(&mut self, now: Time);
    fn observe(&mut self, gop: &Part, demanded: Demanded);
    /// Called once a round, to forget what `popularity` has forgotten.
    fn forget_faded(&mut self, popularity: &Popularity);
}
