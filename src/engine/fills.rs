//! Objects that the edge was told to store and has not yet confirmed. Their bytes are reserved.

use hashlink::LinkedHashMap;

use crate::model::{Bytes, Fingerprint, Object, Time};

#[derive(Debug, Clone)]
pub struct Fill {
    pub object: Object,
    pub size: Bytes,
    pub generation: u64,
    /// When the edge was last told to store it.
    pub asked_at: Time,
    pub prefetch: bool,
    /// Whatever arrives must go again. An eviction sent now could overtake the bytes, so it waits.
    pub spoiled: bool,
}

/// In the order of `asked_at`.
#[derive(Debug, Default)]
pub struct Fills {
    fills: LinkedHashMap<Fingerprint, Fill, foldhash::fast::RandomState>,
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

    pub fn prefetches(&self) -> usize {
        self.prefetches
    }

    pub fn get(&self, object: Fingerprint) -> Option<&Fill> {
        self.fills.get(&object)
    }

    pub fn oldest_first(&self) -> impl DoubleEndedIterator<Item = &Fill> {
        self.fills.values()
    }

    /// Adds a fill for an object that has none.
    pub fn insert(&mut self, fill: Fill) {
        self.bytes += fill.size;
        self.prefetches += usize::from(fill.prefetch);
        let replaced = self.fills.insert(fill.object.fingerprint(), fill);
        debug_assert!(replaced.is_none(), "an object is reserved once");
    }

    pub fn remove(&mut self, object: Fingerprint) -> Option<Fill> {
        let fill = self.fills.remove(&object)?;
        self.bytes -= fill.size;
        self.prefetches -= usize::from(fill.prefetch);
        Some(fill)
    }

    /// Restarts a fill's timeout, and returns its generation.
    pub fn renew(&mut self, object: Fingerprint, now: Time) -> Option<u64> {
        let fill = self.fills.to_back(&object)?;
        fill.asked_at = now;
        Some(fill.generation)
    }

    /// Says whether there was a fill to spoil.
    pub fn spoil(&mut self, object: Fingerprint) -> bool {
        let fill = self.fills.get_mut(&object);
        fill.map(|fill| fill.spoiled = true).is_some()
    }
}
