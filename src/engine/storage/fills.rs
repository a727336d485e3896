//! Objects that the edge was told to store and has not yet confirmed. Their bytes are reserved.

use crate::{
    collections::{Keyed, LinkedTable},
    model::{Bytes, Fingerprint, Object, Time},
};

/// Why an object is being fetched.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A viewer missed it.
    Miss,
    /// The cache ordered it, and it will enter L1 or L2 as any other object.
    Prefetch,
    /// The cache ordered it, and it will be [staged](super::Place::Staged) when it arrives.
    Staged,
}

#[derive(Debug, Clone)]
pub struct Fill {
    pub object: Object,
    pub size: Bytes,
    pub generation: u64,
    /// When the edge was last told to store it.
    pub asked_at: Time,
    pub purpose: Purpose,
    /// The object must be evicted as soon as it arrives. An eviction that was sent now could reach
    /// the edge before the bytes do.
    pub spoiled: bool,
}

impl Keyed for Fill {
    fn key(&self) -> u64 {
        self.object.fingerprint().0
    }
}

/// In the order of `asked_at`.
#[derive(Debug, Default)]
pub struct Fills {
    fills: LinkedTable<Fill>,
    bytes: Bytes,
    prefetches: usize,
}

impl Fills {
    pub fn len(&self) -> usize {
        self.fills.len()
    }

    pub fn bytes(&self) -> Bytes {
        self.bytes
    }

    /// Leaves out staged prefetches, so that read-ahead and guesses cannot stall a plan.
    pub fn prefetches(&self) -> usize {
        self.prefetches
    }

    pub fn get(&self, object: Fingerprint) -> Option<&Fill> {
        self.fills.get(object.0)
    }

    pub fn oldest(&self) -> Option<&Fill> {
        self.fills.front()
    }

    pub fn oldest_first(&self) -> impl DoubleEndedIterator<Item = &Fill> {
        self.fills.iter()
    }

    /// See [`LinkedTable::page`].
    pub fn page(&self, number: usize) -> Option<Vec<(u64, Fill)>> {
        let fills = self.fills.page(number)?;
        Some(fills.map(|(order, fill)| (order, fill.clone())).collect())
    }

    /// Adds a fill for an object that has none.
    pub fn insert(&mut self, fill: Fill) {
        self.bytes += fill.size;
        self.prefetches += usize::from(fill.purpose == Purpose::Prefetch);
        self.fills.push_back(fill);
    }

    pub fn remove(&mut self, object: Fingerprint) -> Option<Fill> {
        let fill = self.fills.remove(object.0)?;
        self.bytes -= fill.size;
        self.prefetches -= usize::from(fill.purpose == Purpose::Prefetch);
        Some(fill)
    }

    /// A viewer has missed the object. Restarts the fill's timeout, and returns its generation.
    pub fn renew(&mut self, object: Fingerprint, now: Time) -> Option<u64> {
        let fill = self.fills.move_to_back(object.0)?;
        fill.asked_at = now;
        let generation = fill.generation;
        self.unstage(object);
        Some(generation)
    }

    /// Turns a staged prefetch into an ordinary one. Returns whether it may be cancelled instead.
    pub fn unstage(&mut self, object: Fingerprint) -> bool {
        let fill = self.fills.get_mut(object.0);
        let Some(fill) = fill.filter(|fill| fill.purpose == Purpose::Staged) else {
            return false;
        };
        fill.purpose = Purpose::Prefetch;
        self.prefetches += 1;
        !fill.spoiled
    }

    /// Returns whether there was a fill to spoil.
    pub fn spoil(&mut self, object: Fingerprint) -> bool {
        let fill = self.fills.get_mut(object.0);
        fill.map(|fill| fill.spoiled = true).is_some()
    }
}
