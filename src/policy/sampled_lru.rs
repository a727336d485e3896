//! An LRU cache that is run on a sample of the keys, with the same share of the capacity. It misses
//! about as often as a whole one would, in a small and fixed amount of memory.

use std::mem;

use super::ghost_list::GhostList;
use crate::model::{Bytes, Fingerprint, limits};

const MAX_THINNING: u32 = 32;

#[derive(Debug)]
pub struct SampledLru {
    /// The sample is halved whenever the LRU holds more objects than this.
    max_objects: usize,
    /// One key in `2^thinning` is sampled.
    thinning: u32,
    held: GhostList,
}

impl SampledLru {
    pub fn new(max_objects: usize) -> Self {
        Self {
            max_objects,
            thinning: 0,
            held: GhostList::default(),
        }
    }

    /// Takes back what [`Self::thinning`] and [`Self::objects`] gave. Damaged values do no harm.
    pub fn restore(&mut self, thinning: u64, objects: impl Iterator<Item = (Fingerprint, Bytes)>) {
        self.thinning = thinning.min(MAX_THINNING.into()) as u32;
        for (object, size) in objects.take(self.max_objects) {
            self.held.keep(object, size.min(limits::OBJECT_BYTES));
        }
    }

    pub fn thinning(&self) -> u32 {
        self.thinning
    }

    /// The stalest first.
    pub fn objects(&self) -> impl Iterator<Item = (Fingerprint, Bytes)> {
        self.held.iter()
    }

    pub fn len(&self) -> usize {
        self.held.len()
    }

    pub fn samples(&self, object: Fingerprint) -> bool {
        object.0.leading_zeros() >= self.thinning
    }

    /// How many objects each sampled one stands for.
    pub fn scale(&self) -> f64 {
        (1u64 << self.thinning) as f64
    }

    /// The sample's part of a whole cache's capacity.
    pub fn room(&self, capacity: Bytes) -> Bytes {
        (capacity >> self.thinning).max(1)
    }

    pub fn size_of(&self, object: Fingerprint) -> Option<Bytes> {
        self.held.size_of(object)
    }

    /// Serves a request for a sampled object. Returns whether it was a miss.
    pub fn request(&mut self, object: Fingerprint, size: Bytes, capacity: Bytes) -> bool {
        let is_miss = self.held.keep(object, size);
        self.held.trim(self.room(capacity), usize::MAX);
        if self.held.len() > self.max_objects {
            self.thinning = MAX_THINNING.min(self.thinning + 1);
            for (object, size) in mem::take(&mut self.held).iter() {
                if self.samples(object) {
                    self.held.keep(object, size);
                }
            }
        }
        is_miss
    }

    pub fn remove(&mut self, object: Fingerprint) {
        self.held.remove(object);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sample_stays_small() {
        let mut lru = SampledLru::new(4096);
        for object in (0..100_000).map(|n| Fingerprint(0).then(&[n])) {
            if lru.samples(object) {
                lru.request(object, 1, Bytes::MAX);
            }
        }
        assert!((1024..=4096).contains(&lru.len()));
    }
}
