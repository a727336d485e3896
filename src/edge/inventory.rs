//! The sidecar's record of what the edge holds, and of when each copy expires. Its size is bounded
//! by the edge's own.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::SystemTime,
};

use foldhash::HashSet;
use smallvec::SmallVec;

use super::{
    key,
    stored_copy::{Locator, StoredCopy},
};
use crate::{
    client::HeldObject,
    model::{Bytes, Key, Map},
};

/// An object as the service's ledger should count it: all its copies together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Held {
    pub size: Bytes,
    pub is_expired: bool,
}

impl Held {
    /// An expired object takes room but can start no playback, so the ledger knows it by a key
    /// that no video lists.
    pub fn ledger_key(self, key: &Key) -> Key {
        if self.is_expired {
            key::as_expired(key)
        } else {
            key.clone()
        }
    }
}

#[derive(Default)]
struct Entry {
    copies: SmallVec<[StoredCopy; 1]>,
    /// The number of the latest admission, or 0. An eviction with a lower number is out of date.
    generation: u64,
    is_expired: bool,
    /// When the sidecar evicts it, however long the edge would keep it.
    keep_until: Option<SystemTime>,
    /// Its place in `Inventory::timers`.
    timer: Option<SystemTime>,
}

impl Entry {
    fn held(&self) -> Held {
        Held {
            size: self.copies.iter().map(|copy| copy.size).sum(),
            is_expired: self.is_expired,
        }
    }

    fn remove_at(&self) -> Option<SystemTime> {
        let of_copies = self.copies.iter().filter_map(|copy| copy.remove_at);
        of_copies.chain(self.keep_until).min()
    }

    /// The next moment at which it expires or must be removed.
    fn next_timer(&self) -> Option<SystemTime> {
        let expiries: Option<Vec<_>> = self.copies.iter().map(|copy| copy.expires).collect();
        let last_expiry = expiries.and_then(|all| all.into_iter().max());
        let expiry = last_expiry.filter(|_| !self.is_expired);
        expiry.into_iter().chain(self.remove_at()).min()
    }
}

/// What an object's timer asks for.
#[derive(Debug, PartialEq, Eq)]
pub enum Due {
    /// The object has just expired. The value is how the ledger counted it until now.
    Expired(Held),
    Removal,
}

#[derive(Default)]
pub struct Inventory {
    /// Ordered, so that the ranges of a file and the files of a folder lie together.
    entries: BTreeMap<Key, Entry>,
    keys_by_id: Map<u64, Key>,
    timers: BTreeSet<(SystemTime, Key)>,
    /// During a reconcile: the objects that have changed since the edge began to list its disk.
    changed: Option<HashSet<Key>>,
}

impl Inventory {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, key: &Key) -> Option<Held> {
        self.entries.get(key).map(Entry::held)
    }

    pub fn generation(&self, key: &Key) -> u64 {
        self.entries.get(key).map_or(0, |entry| entry.generation)
    }

    pub fn copies(&self, key: &Key) -> &[StoredCopy] {
        self.entries.get(key).map_or(&[], |entry| &entry.copies)
    }

    pub fn all_copies(&self) -> Vec<StoredCopy> {
        let copies = self.entries.values().flat_map(|entry| &entry.copies);
        copies.cloned().collect()
    }

    pub fn key_of(&self, id: u64) -> Option<&Key> {
        self.keys_by_id.get(&id)
    }

    pub fn keys_starting_with<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a Key> {
        let later = self.entries.range(Key::new(prefix)..).map(|(key, _)| key);
        later.take_while(move |key| key.path().starts_with(prefix))
    }

    /// The file with this key's path, and its ranges.
    pub fn parts_of_file<'a>(&'a self, key: &'a Key) -> impl Iterator<Item = &'a Key> {
        let parts = self.keys_starting_with(key.path());
        parts.take_while(|part| part.path() == key.path())
    }

    pub fn ranges_of_file<'a>(&'a self, key: &'a Key) -> impl Iterator<Item = &'a Key> {
        self.parts_of_file(key).filter(|part| part.range.is_some())
    }

    pub fn held_objects(&self) -> Vec<HeldObject> {
        let object = |(key, entry): (&Key, &Entry)| {
            let held = entry.held();
            let generation = if held.is_expired { 0 } else { entry.generation };
            HeldObject::new(held.ledger_key(key), generation, held.size)
        };
        self.entries.iter().map(object).collect()
    }

    pub fn insert(&mut self, key: &Key, copy: StoredCopy, generation: u64, now: SystemTime) {
        self.update(key, now, |entry| {
            entry.copies.retain(|known| known.slot != copy.slot);
            entry.copies.push(copy);
            entry.generation = entry.generation.max(generation);
        });
    }

    /// Forgets the copy recorded under `locator`, after a lookup at the edge has found nothing
    /// there.
    pub fn remove_copy_at(&mut self, key: &Key, locator: &Locator, now: SystemTime) {
        self.update(key, now, |entry| {
            entry.copies.retain(|copy| copy.locator != *locator);
        });
    }

    pub fn remove_copy_with_id(&mut self, key: &Key, id: u64, now: SystemTime) {
        self.update(key, now, |entry| {
            entry.copies.retain(|copy| copy.id != Some(id));
        });
    }

    pub fn remove(&mut self, key: &Key) {
        self.update(key, SystemTime::UNIX_EPOCH, |entry| entry.copies.clear());
    }

    /// Has the object removed by `time` at the latest, unless its origin named a lifetime.
    pub fn limit_lifetime(&mut self, key: &Key, time: SystemTime, now: SystemTime) {
        self.update(key, now, |entry| {
            let mut copies = entry.copies.iter();
            if !copies.all(|copy| copy.caching.names_a_lifetime()) {
                entry.keep_until = Some(entry.keep_until.map_or(time, |set| set.min(time)));
            }
        });
    }

    /// Takes the next object whose timer has run out.
    pub fn next_due(&mut self, now: SystemTime) -> Option<(Key, Due)> {
        let (_, key) = self.timers.first().filter(|(time, _)| *time <= now)?;
        let (key, mut due) = (key.clone(), Due::Removal);
        self.update(&key, now, |entry| {
            if entry.remove_at().is_none_or(|time| time > now) {
                due = Due::Expired(entry.held());
                return;
            }
            // The caller gets one try at the removal. After that, the object expires as any other.
            entry.keep_until = None;
            for copy in &mut entry.copies {
                copy.remove_at = None;
            }
        });
        Some((key, due))
    }

    /// Begins to note which objects change.
    pub fn track_changes(&mut self) {
        self.changed = Some(HashSet::default());
    }

    /// Ends [`Self::track_changes`].
    pub fn take_changes(&mut self) -> HashSet<Key> {
        self.changed.take().unwrap_or_default()
    }

    /// Replaces the record with the list, except for objects that have changed since tracking
    /// began.
    pub fn replace_with(&mut self, mut listed: Map<Key, Vec<StoredCopy>>, now: SystemTime) {
        let changed = self.take_changes();
        for key in self.entries.keys() {
            if !listed.contains_key(key) {
                listed.insert(key.clone(), Vec::new());
            }
        }
        for (key, copies) in listed {
            if !changed.contains(&key) {
                self.update(&key, now, |entry| entry.copies = copies.into());
            }
        }
    }

    /// Every change goes through here, which keeps the two indexes in step with the entries.
    fn update(&mut self, key: &Key, now: SystemTime, change: impl FnOnce(&mut Entry)) {
        if let Some(changed) = &mut self.changed {
            changed.insert(key.clone());
        }
        let mut entry = self.entries.remove(key).unwrap_or_default();
        for id in entry.copies.iter().filter_map(|copy| copy.id) {
            self.keys_by_id.remove(&id);
        }
        if let Some(time) = entry.timer {
            self.timers.remove(&(time, key.clone()));
        }

        change(&mut entry);
        if entry.copies.is_empty() {
            return;
        }
        entry.is_expired = !entry.copies.iter().any(|copy| copy.is_fresh(now));
        entry.timer = entry.next_timer();
        self.timers
            .extend(entry.timer.map(|time| (time, key.clone())));
        for id in entry.copies.iter().filter_map(|copy| copy.id) {
            self.keys_by_id.insert(id, key.clone());
        }
        self.entries.insert(key.clone(), entry);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn copy(slot: u128, expires: u64) -> StoredCopy {
        StoredCopy {
            slot,
            size: 10,
            expires: Some(at(expires)),
            ..StoredCopy::default()
        }
    }

    #[test]
    fn object_is_the_sum_of_its_copies_and_expires_with_the_last() {
        let (mut inventory, key) = (Inventory::default(), Key::new("a"));
        for copy in [copy(1, 5), copy(2, 7), copy(2, 9)] {
            inventory.insert(&key, copy, 0, at(0));
        }
        let fresh = Held {
            size: 20,
            is_expired: false,
        };
        assert_eq!(inventory.next_due(at(8)), None);
        assert_eq!(
            inventory.next_due(at(9)),
            Some((key.clone(), Due::Expired(fresh)))
        );
        assert!(inventory.get(&key).unwrap().is_expired);
        assert_eq!(inventory.next_due(at(99)), None);
    }

    #[test]
    fn what_happened_during_a_listing_outranks_the_list() {
        let mut inventory = Inventory::default();
        for path in ["kept", "vanished", "evicted"] {
            inventory.insert(&Key::new(path), copy(0, 9), 1, at(0));
        }
        inventory.track_changes();
        inventory.remove(&Key::new("evicted"));
        inventory.insert(&Key::new("new"), copy(0, 9), 3, at(0));
        let listed = ["kept", "evicted", "found"].map(|path| (Key::new(path), vec![copy(0, 9)]));
        inventory.replace_with(listed.into_iter().collect(), at(0));

        let generation = |path| {
            let key = Key::new(path);
            inventory.get(&key).map(|_| inventory.generation(&key))
        };
        assert_eq!(
            ["kept", "vanished", "evicted", "new", "found"].map(generation),
            [Some(1), None, None, Some(3), Some(0)]
        );
    }
}
