//! The basic changes to storage: holding, evicting, and making room.

use std::{ops::Deref, time::Duration};

use super::{
    fills::Fill,
    ledger::{Demotion, Held, Place},
    outbox::{Action, Command, RESEND_AFTER},
    state::Storage,
};
use crate::{
    engine::{
        settings::Settings,
        stats::{Level, Stats},
    },
    model::{Bytes, Fingerprint, Object, Time},
    policy::{InsertHint, Popularity},
};

/// Other caches that care what this one holds.
pub trait Peers {
    fn note_change(&self, object: Fingerprint, is_held: bool);
    /// Whether a cache that this one depends on holds the object too.
    fn is_duplicate(&self, object: Fingerprint) -> bool;
}

/// Storage, with all that a change to it needs.
pub struct Transaction<'a> {
    pub storage: &'a mut Storage,
    pub settings: &'a Settings,
    pub now: Time,
    pub popularity: &'a Popularity,
    pub peers: Option<&'a dyn Peers>,
    pub stats: &'a mut Stats,
}

impl Deref for Transaction<'_> {
    type Target = Storage;

    fn deref(&self) -> &Storage {
        self.storage
    }
}

impl Transaction<'_> {
    /// The level that the object would be stored in.
    pub fn level_for(&self, object: Fingerprint) -> Level {
        match self.planned(object, self.popularity) {
            Some(_) => Level::L2,
            None => Level::L1,
        }
    }

    pub fn size_or_guess(&self, object: &Object, reported: Option<Bytes>) -> Bytes {
        reported.unwrap_or_else(|| self.guess_size(object, self.settings.capacity))
    }

    /// Whether the edge has so many commands to acknowledge that nothing new may be stored.
    pub fn is_backlogged(&self) -> bool {
        self.outbox.len() >= self.settings.bounds.backlog
    }

    pub fn is_in_doubt(&self) -> bool {
        self.now < self.doubts_until
    }

    pub fn l2_budget(&self) -> Bytes {
        self.storage.l2_budget(self.settings)
    }

    /// Whether one more prefetch that no viewer is waiting for may be ordered.
    pub fn can_prefetch(&self) -> bool {
        !self.is_in_doubt()
            && self.fills.prefetches() < self.settings.bounds.prefetches
            && !self.is_backlogged()
    }

    pub fn is_in_prefetch_hours(&self) -> bool {
        (self.settings.prefetch_hours).is_none_or(|hours| hours.contains(self.now))
    }

    /// Whether a prefetch could bring the object. One that is being evicted may still be on the
    /// disk in an outdated version.
    pub fn is_fetchable(&self, object: Fingerprint) -> bool {
        self.is_missing(object) && !self.outbox.is_evicting(object)
    }

    /// Whether emptying L1 would make room. A new object never pushes out one that is pinned or in
    /// L2.
    pub fn can_fit(&self, size: Bytes) -> bool {
        self.protected_bytes() + self.fills.bytes() + size <= self.settings.capacity
    }

    /// The plans of a tuning cache change more, since they follow plays as well as starts.
    pub(super) fn demotion(&self) -> Demotion {
        if self.settings.tunes_split() {
            Demotion::ColdIfIdle
        } else {
            Demotion::Cold
        }
    }

    pub(super) fn protected_bytes(&self) -> Bytes {
        self.ledger.bytes(Level::L2) + self.ledger.pinned_bytes()
    }

    /// Whether the policy is willing to evict enough for `size` more bytes.
    pub fn can_make_room(&mut self, size: Bytes) -> bool {
        let (shortfall, peers) = (self.shortfall(size), self.peers);
        let is_duplicate = |object| peers.is_some_and(|peers| peers.is_duplicate(object));
        (self.storage.ledger).can_spare(shortfall, self.popularity, &is_duplicate)
    }

    /// Evicts until every bound holds, with `size` bytes to spare.
    pub fn make_room(&mut self, size: Bytes) {
        if self.ledger.bytes(Level::L2) > 0 {
            let (budget, demotion) = (self.l2_budget(), self.demotion());
            self.storage.ledger.trim_l2(budget, demotion);
        }
        while self.shortfall(size) > 0
            || self.ledger.unlisted() > self.settings.max_unlisted_objects as usize
        {
            if self.evict_victim() {
                continue;
            }
            let Some(newest) = self.fills.oldest_first().next_back() else {
                return;
            };
            self.abandon_fill(newest.object.fingerprint());
        }
    }

    /// Evicts at least `wanted` bytes, or everything that is not pinned.
    pub fn free(&mut self, wanted: Bytes) {
        let before = self.ledger.total_bytes();
        let wanted = wanted.min(before - self.ledger.pinned_bytes());
        while before - self.ledger.total_bytes() < wanted && self.evict_victim() {}
    }

    /// Evicts an object that is held or being filled. Returns whether it was either.
    pub fn expel(&mut self, object: Fingerprint) -> bool {
        match self.forget(object) {
            Some(held) => {
                self.stats.unstored.expelled += held.size;
                self.issue_eviction(held);
                true
            }
            None => self.storage.fills.spoil(object),
        }
    }

    /// Gives a held object its new place in the catalogue.
    pub fn relink(&mut self, object: Object) {
        self.storage.ledger.relink(object);
    }

    /// Evicts an object even if the ledger does not know of it, since the edge may still hold it.
    pub fn purge(&mut self, object: Object) {
        if !self.expel(object.fingerprint()) && !self.is_backlogged() {
            self.order_removal(object, 0);
        }
    }

    /// Takes an object out of the ledger, and tells the edge nothing.
    pub fn forget(&mut self, object: Fingerprint) -> Option<Held> {
        let held = self.storage.ledger.remove(object)?;
        self.tell_peers(object, false);
        Some(held)
    }

    /// Tells the edge to evict an object that has left the ledger.
    pub fn issue_eviction(&mut self, held: Held) {
        self.stats.evictions[held.level()] += 1;
        self.stats.evicted_bytes[held.level()] += held.size;
        (self.storage.outbox).issue(Action::Evict, held.object, held.size);
    }

    /// Times out old fills, and queues unacknowledged commands again.
    pub fn expire(&mut self) {
        let (now, timeout) = (self.now, self.settings.fill_timeout);
        let is_late = |fill: &&Fill| now.since(fill.asked_at) >= timeout;
        while let Some(object) = (self.fills.oldest())
            .filter(is_late)
            .map(|fill| fill.object.fingerprint())
        {
            self.stats.fills_timed_out += 1;
            self.abandon_fill(object);
        }
        self.storage.outbox.resend(now, RESEND_AFTER);
    }

    /// Queues every unacknowledged command again, for a new watcher.
    pub fn resend_all(&mut self) {
        self.storage.outbox.resend(self.now, Duration::ZERO);
    }

    /// Hands out the oldest waiting commands whose action `wanted` accepts.
    pub fn send(&mut self, wanted: fn(Action) -> bool) -> Vec<Command> {
        let most = self.settings.bounds.commands_per_reply;
        self.storage.outbox.send(self.now, most, wanted)
    }

    /// Hands out the evictions that are numbered from `first` on.
    pub fn send_evictions_from(&mut self, first: u64) -> Vec<Command> {
        let most = self.settings.bounds.commands_per_reply;
        (self.storage.outbox).send_evictions_from(self.now, most, first)
    }

    pub fn acknowledge(&mut self, sequence: u64) {
        self.storage.outbox.acknowledge(sequence);
    }

    pub fn acknowledge_all(&mut self) {
        self.storage.outbox.clear();
    }

    /// Gives up a reservation. The edge may have stored the object without a report arriving, so
    /// it is told to evict it.
    pub(super) fn abandon_fill(&mut self, object: Fingerprint) {
        if let Some(fill) = self.storage.fills.remove(object) {
            (self.storage.outbox).issue(Action::Evict, fill.object, fill.size);
        }
    }

    /// Tells the edge to evict an object that the ledger does not count.
    pub(super) fn order_removal(&mut self, object: Object, size: Bytes) {
        (self.storage.outbox).issue(Action::Evict, object.for_keeping(), size);
    }

    /// Enters an object that is on the edge's disk, or evicts it if it cannot stay. It goes into L2
    /// if it is planned, and otherwise into `place`.
    pub(super) fn hold(
        &mut self,
        object: Object,
        size: Bytes,
        generation: u64,
        place: Place,
        hint: InsertHint,
    ) {
        if !self.can_fit(size) {
            self.storage.outbox.issue(Action::Evict, object, size);
            return;
        }
        let (place, object) = match self.planned(object.fingerprint(), self.popularity) {
            Some((rank, part)) => (Place::L2(rank), Object::Listed(part.clone())),
            None => (place, object.for_keeping()),
        };
        self.storage.ledger.clock = self.ledger.clock.wrapping_add(1);
        let held = Held {
            object,
            size,
            generation,
            place,
            listing: self.listings,
            used_at: self.ledger.clock,
        };
        self.insert(held, hint);
        self.make_room(0);
    }

    pub(super) fn insert(&mut self, mut held: Held, hint: InsertHint) {
        if self.is_pinned(held.object.fingerprint()) {
            held.place = Place::Pinned;
        }
        self.tell_peers(held.object.fingerprint(), true);
        self.storage.ledger.insert(held, hint);
    }

    /// Returns false if nothing is held.
    fn evict_victim(&mut self) -> bool {
        let peers = self.peers;
        let is_duplicate = |object| peers.is_some_and(|peers| peers.is_duplicate(object));
        let Some(victim) = (self.storage.ledger).remove_victim(self.popularity, &is_duplicate)
        else {
            return false;
        };
        self.tell_peers(victim.object.fingerprint(), false);
        self.issue_eviction(victim);
        true
    }

    /// How many bytes would have to go to make room for `size` more.
    fn shortfall(&self, size: Bytes) -> Bytes {
        let wanted = self.ledger.total_bytes() + self.fills.bytes() + size;
        wanted.saturating_sub(self.settings.capacity)
    }

    fn tell_peers(&self, object: Fingerprint, is_held: bool) {
        if let Some(peers) = self.peers {
            peers.note_change(object, is_held);
        }
    }
}
