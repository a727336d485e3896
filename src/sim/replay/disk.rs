//! What a replay's edge holds.

use crate::{
    engine::{Command, Event, StoredCopy},
    model::{Fingerprint, Map, Object},
};

/// The generation of each object.
#[derive(Default)]
pub struct Disk(Map<Fingerprint, u64>);

impl Disk {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn holds(&self, object: Fingerprint) -> bool {
        self.0.contains_key(&object)
    }

    /// Returns the event to report.
    pub fn store(&mut self, object: Object, generation: u64) -> Event {
        let fetched = self.0.insert(object.fingerprint(), generation).is_none();
        let copy = StoredCopy {
            size: object.expected_size(),
            object,
            generation,
        };
        Event::Filled { copy, fetched }
    }

    /// Returns the event to report.
    pub fn evict(&mut self, command: &Command) -> Event {
        let object = command.object.fingerprint();
        if self
            .0
            .get(&object)
            .is_some_and(|&generation| generation < command.sequence)
        {
            self.0.remove(&object);
        }
        Event::Acknowledged(command.sequence)
    }
}
