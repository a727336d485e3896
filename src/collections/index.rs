//! A hash index from a key to its row's location. Keys are stored only in the rows.

use std::{array, hash::BuildHasher};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::preload;

/// Growing a hash table blocks for a time in proportion to its size, so a large one is split into
/// shards.
#[derive(Debug)]
pub struct Index<Place, const SHARDS: usize = 1> {
    /// Anyone can compute a fingerprint and craft collisions, so keys are hashed again with a
    /// random seed.
    hasher: RandomState,
    shards: Box<[HashTable<Place>; SHARDS]>,
}

impl<Place, const SHARDS: usize> Default for Index<Place, SHARDS> {
    fn default() -> Self {
        Self {
            hasher: RandomState::default(),
            shards: Box::new(array::from_fn(|_| HashTable::new())),
        }
    }
}

impl<Place: Copy, const SHARDS: usize> Index<Place, SHARDS> {
    #[inline]
    pub fn get(&self, key: u64, key_at: impl Fn(Place) -> u64) -> Option<Place> {
        let (shard, hash) = self.locate(key);
        let found = self.shards[shard].find(hash, |&place| key_at(place) == key);
        found.copied()
    }

    /// Adds a key that is not there.
    #[inline]
    pub fn insert(&mut self, key: u64, place: Place, key_at: impl Fn(Place) -> u64) {
        let (shard, hash) = self.locate(key);
        let shard = &mut self.shards[shard];
        if shard.len() == shard.capacity() {
            preload(shard.iter().map(|&other| key_at(other)));
        }
        shard.insert_unique(hash, place, |&other| self.hasher.hash_one(key_at(other)));
    }

    pub fn reserve(&mut self, keys: usize, key_at: impl Fn(Place) -> u64) {
        for shard in self.shards.iter_mut() {
            shard.reserve(keys / SHARDS, |&place| self.hasher.hash_one(key_at(place)));
        }
    }

    #[inline]
    pub fn remove(&mut self, key: u64, is_its_place: impl Fn(Place) -> bool) -> Option<Place> {
        let (shard, hash) = self.locate(key);
        let entry = self.shards[shard].find_entry(hash, |&place| is_its_place(place));
        Some(entry.ok()?.remove().0)
    }

    /// Preloads the index, and returns the most likely place of each key.
    pub fn preload(&self, keys: impl ExactSizeIterator<Item = u64>) -> Vec<Place> {
        let mut entries = Vec::with_capacity(keys.len());
        entries.extend(keys.filter_map(|key| {
            let (shard, hash) = self.locate(key);
            self.shards[shard].iter_hash(hash).next()
        }));
        entries.into_iter().copied().collect()
    }

    /// A shard's own table uses the highest and lowest bits of the hash, so the shard is chosen by
    /// the middle ones.
    #[inline]
    fn locate(&self, key: u64) -> (usize, u64) {
        let hash = self.hasher.hash_one(key);
        ((hash >> 32) as usize % SHARDS, hash)
    }
}
