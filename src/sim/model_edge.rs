//! The edge of every simulation. It stores no bytes, and follows the rules that a real edge must.
//!
//! The replays, the demo and the load generator differ in how they talk to the service, and so in
//! the key `K` by which they know an object.

use std::hash::Hash;

use crate::{
    engine::{Command, Event, StoredCopy},
    model::{Fingerprint, Map, Object},
};

pub struct ModelEdge<K> {
    generations: Map<K, u64>,
}

impl<K> Default for ModelEdge<K> {
    fn default() -> Self {
        Self {
            generations: Map::default(),
        }
    }
}

impl<K: Hash + Eq> ModelEdge<K> {
    pub fn objects(&self) -> impl ExactSizeIterator<Item = &K> {
        self.generations.keys()
    }

    pub fn holds(&self, object: &K) -> bool {
        self.generations.contains_key(object)
    }

    /// Returns whether the object had to be fetched. A copy that was already held only takes the
    /// new generation.
    pub fn store(&mut self, object: K, generation: u64) -> bool {
        self.generations.insert(object, generation).is_none()
    }

    /// Returns whether a copy was removed. A copy stored after the command was issued stays.
    pub fn evict(&mut self, object: &K, sequence: u64) -> bool {
        let is_older = |&generation: &u64| generation < sequence;
        self.generations.get(object).is_some_and(is_older)
            && self.generations.remove(object).is_some()
    }
}

/// For replays, which use the engine's own messages. Each method returns the event to report.
impl ModelEdge<Fingerprint> {
    pub fn finish_fill(&mut self, object: Object, generation: u64) -> Event {
        let fetched = self.store(object.fingerprint(), generation);
        let copy = StoredCopy {
            size: object.expected_size(),
            object,
            generation,
        };
        Event::Filled { copy, fetched }
    }

    pub fn obey_eviction(&mut self, command: &Command) -> Event {
        self.evict(&command.object.fingerprint(), command.sequence);
        Event::Acknowledged(command.sequence)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_eviction_leaves_a_copy_that_was_stored_again() {
        let mut edge = ModelEdge::default();
        assert!(edge.store("a", 1));
        assert!(!edge.store("a", 3));
        assert!(!edge.evict(&"a", 2));
        assert!(edge.holds(&"a"));
        assert!(edge.evict(&"a", 4));
        assert!(!edge.holds(&"a"));
    }
}
