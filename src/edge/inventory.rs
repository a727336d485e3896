//! What the sidecar believes that the edge holds. The edge's own size bounds it.

use std::time::{Duration, Instant};

use foldhash::HashSet;

use crate::{
    client::{Command, HeldObject},
    model::{Bytes, Key, Map},
};

/// An admission that no log line has settled by then is forgotten.
const ADMISSION_LIMIT: Duration = Duration::from_mins(15);

/// An object as the edge has it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stored {
    pub size: Bytes,
    /// 0 if the edge keeps none.
    pub generation: u64,
    /// What the edge calls this copy when it drops it unordered.
    pub id: Option<u64>,
}

#[derive(Default)]
pub struct Inventory {
    held: Map<Key, Stored>,
    keys_by_id: Map<u64, Key>,
    /// The generation of each object that the edge was told to store, and when.
    admitted: Map<Key, (u64, Instant)>,
    evicting: Option<Key>,
    /// While the edge is being listed: the objects of which we have newer news.
    changed: Option<HashSet<Key>>,
    /// Something was missed, which only a reconcile can make good.
    pub is_in_doubt: bool,
}

impl Inventory {
    pub fn len(&self) -> usize {
        self.held.len()
    }

    pub fn get(&self, key: &Key) -> Option<Stored> {
        self.held.get(key).copied()
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.held.keys()
    }

    pub fn held_objects(&self) -> Vec<HeldObject> {
        let object = |(key, stored): (&Key, &Stored)| {
            HeldObject::new(key.clone(), stored.generation, stored.size)
        };
        self.held.iter().map(object).collect()
    }

    /// Notes a verdict to store. False while the object is being removed: the new copy could go too.
    pub fn admit(&mut self, key: &Key, generation: u64) -> bool {
        let is_free = self.evicting.as_ref() != Some(key);
        if is_free {
            self.admitted
                .insert(key.clone(), (generation, Instant::now()));
        }
        is_free
    }

    /// Ends the admission of this generation, with the copy that the edge then had, if any.
    pub fn settle(&mut self, key: &Key, generation: u64, found: Option<Stored>) {
        if self
            .admitted
            .get(key)
            .is_some_and(|&(admitted, _)| admitted <= generation)
        {
            self.admitted.remove(key);
        }
        let before = self.remove(key).map_or(0, |before| before.generation);
        if let Some(found) = found {
            self.insert(
                key.clone(),
                Stored {
                    generation: generation.max(before).max(found.generation),
                    ..found
                },
            );
        }
    }

    /// Says whether an eviction is to be obeyed. If so, [`Self::end_eviction`] must follow.
    pub fn begin_eviction(&mut self, command: &Command) -> bool {
        let admitted = self
            .admitted
            .get(&command.key)
            .map(|&(generation, _)| generation);
        let held = self.get(&command.key).map(|stored| stored.generation);
        let is_obeyed = command.outranks(admitted.max(held).unwrap_or_default());
        self.evicting = is_obeyed.then(|| command.key.clone());
        is_obeyed
    }

    pub fn end_eviction(&mut self, has_succeeded: bool) -> Option<Stored> {
        let key = self.evicting.take().filter(|_| has_succeeded)?;
        self.remove(&key)
    }

    pub fn remove_by_id(&mut self, id: u64) -> Option<(Key, Stored)> {
        let key = self.keys_by_id.get(&id)?.clone();
        self.remove(&key).map(|stored| (key, stored))
    }

    pub fn begin_listing(&mut self) {
        self.changed = Some(HashSet::default());
        self.admitted
            .retain(|_, (_, at)| at.elapsed() < ADMISSION_LIMIT);
    }

    /// Takes the list's word for every object that has not changed since it was begun.
    pub fn end_listing(&mut self, listed: Option<Vec<(Key, Stored)>>) {
        let (Some(changed), Some(listed)) = (self.changed.take(), listed) else {
            return;
        };
        let mut before = std::mem::take(&mut self.held);
        self.keys_by_id.clear();
        for (key, found) in listed.into_iter().filter(|(key, _)| !changed.contains(key)) {
            let generation = before
                .get(&key)
                .map_or(0, |known| known.generation)
                .max(found.generation);
            self.insert(
                key,
                Stored {
                    generation,
                    ..found
                },
            );
        }
        for (key, stored) in changed.iter().filter_map(|key| before.remove_entry(key)) {
            self.insert(key, stored);
        }
    }

    fn insert(&mut self, key: Key, stored: Stored) {
        self.keys_by_id
            .extend(stored.id.map(|id| (id, key.clone())));
        self.held.insert(key, stored);
    }

    fn remove(&mut self, key: &Key) -> Option<Stored> {
        if let Some(changed) = &mut self.changed {
            changed.insert(key.clone());
        }
        let stored = self.held.remove(key)?;
        stored.id.and_then(|id| self.keys_by_id.remove(&id));
        Some(stored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::Action;

    const COPY: Stored = Stored {
        size: 9,
        generation: 0,
        id: None,
    };

    fn eviction(path: &str, sequence: u64) -> Command {
        Command {
            sequence,
            action: Action::Evict,
            key: Key::new(path),
            size_bytes: 0,
        }
    }

    #[test]
    fn stale_eviction_spares_a_copy_that_is_held_or_on_its_way() {
        let (mut inventory, key) = (Inventory::default(), Key::new("a"));
        inventory.admit(&key, 5);
        assert!(!inventory.begin_eviction(&eviction("a", 4)));
        inventory.settle(&key, 5, Some(COPY));
        assert!(!inventory.begin_eviction(&eviction("a", 4)));

        assert!(inventory.begin_eviction(&eviction("a", 6)));
        assert!(!inventory.admit(&key, 7));
        assert_eq!(inventory.end_eviction(true).unwrap().generation, 5);
        assert!(inventory.admit(&key, 7));
    }

    #[test]
    fn what_happened_during_a_listing_outranks_the_list() {
        let mut inventory = Inventory::default();
        for path in ["kept", "vanished", "evicted"] {
            inventory.settle(&Key::new(path), 1, Some(COPY));
        }
        inventory.begin_listing();
        inventory.begin_eviction(&eviction("evicted", 2));
        inventory.end_eviction(true);
        inventory.settle(&Key::new("new"), 3, Some(COPY));
        inventory.end_listing(Some(
            ["kept", "evicted", "found"]
                .map(|path| (Key::new(path), COPY))
                .into(),
        ));

        let generation = |path| {
            inventory
                .get(&Key::new(path))
                .map(|stored| stored.generation)
        };
        assert_eq!(
            ["kept", "vanished", "evicted", "new", "found"].map(generation),
            [Some(1), None, None, Some(3), Some(0)]
        );
    }
}
