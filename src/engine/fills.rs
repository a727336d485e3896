//! Objects that the edge was told to store and has not yet confirmed. Their bytes are reserved.

use std::mem;

use crate::{
    collections::{Keyed, LinkedTable},
    model::{Bytes, Fingerprint, Object, Time},
};

#[derive(Debug, Clone)]
pub struct Fill {
    pub object: Object,
    pub size: Bytes,
    pub generation: u64,
    /// When the edge was last told to store it.
    pub asked_at: Time,
    pub prefetch: bool,
    /// A viewer is on its way to it.
    pub is_for_buffer: bool,
    /// Whatever arrives must go again. An eviction sent now could overtake the bytes, so it waits.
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

    /// Bar those for buffers, which must not hold a plan up.
    pub fn prefetches(&self) -> usize {
        self.prefetches
    }

    pub fn get(&self, object: Fingerprint) -> Option<&Fill> {
        self.fills.get(object.0)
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
        self.prefetches += usize::from(fill.prefetch && !fill.is_for_buffer);
        self.fills.push_back(fill);
    }

    pub fn remove(&mut self, object: Fingerprint) -> Option<Fill> {
        let fill = self.fills.remove(object.0)?;
        self.bytes -= fill.size;
        self.prefetches -= usize::from(fill.prefetch && !fill.is_for_buffer);
        Some(fill)
    }

    /// A viewer has missed the object. Restarts the fill's timeout, and returns its generation.
    pub fn renew(&mut self, object: Fingerprint, now: Time) -> Option<u64> {
        let fill = self.fills.move_to_back(object.0)?;
        fill.asked_at = now;
        self.prefetches += usize::from(mem::take(&mut fill.is_for_buffer));
        Some(fill.generation)
    }

    /// Says whether there was a fill that nothing but a viewer's buffer had need of.
    pub fn stop_buffering(&mut self, object: Fingerprint) -> bool {
        let Some(fill) = self
            .fills
            .get_mut(object.0)
            .filter(|fill| fill.is_for_buffer)
        else {
            return false;
        };
        fill.is_for_buffer = false;
        self.prefetches += 1;
        !fill.spoiled
    }

    /// Says whether there was a fill to spoil.
    pub fn spoil(&mut self, object: Fingerprint) -> bool {
        let fill = self.fills.get_mut(object.0);
        fill.map(|fill| fill.spoiled = true).is_some()
    }
}
