//! Reserving room: for a viewer's miss, or for a prefetch.

use super::{
    fills::{Fill, Purpose},
    outbox::Action,
    transaction::Transaction,
};
use crate::{
    engine::stats::Level,
    model::{Bytes, Fingerprint, Object},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Store {
        level: Level,
        generation: u64,
    },
    Pass,
    /// The edge does as it would without Cuepoint.
    NoAdvice,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Recent,
    Planned,
    AlreadyFilling,
    TooLarge,
    NoRoom,
    NotWanted,
    Backlog,
    Shadow,
}

impl Transaction<'_> {
    /// Decides whether to store a missed object. If so, room is reserved for it.
    pub fn admit(&mut self, object: Object, reported: Option<Bytes>) -> (Verdict, Reason) {
        let size = self.size_or_guess(&object, reported);
        if reported
            .or(object.expected_size())
            .or(self.typical_size)
            .is_some()
        {
            self.stats.miss_bytes += size;
        } else {
            self.stats.blind_misses += 1;
        }
        let (verdict, reason) = self.reserve(object, size);
        if verdict == Verdict::Pass {
            self.stats.passed += 1;
            self.stats.passed_bytes += size;
            let unstored = &mut self.stats.unstored;
            *match reason {
                Reason::TooLarge => &mut unstored.too_large,
                Reason::Backlog => &mut unstored.backlog,
                _ => &mut unstored.not_wanted,
            } += size;
        } else {
            self.stats.stored += 1;
        }
        (verdict, reason)
    }

    /// Reserves room for an object, and tells the edge to fetch it.
    pub fn order_prefetch(&mut self, object: Object, purpose: Purpose) {
        let (size, object) = (self.size_or_guess(&object, None), object.for_keeping());
        self.make_room(size);
        let generation = (self.storage.outbox).issue(Action::Prefetch, object.clone(), size);
        self.begin_fill(object, size, generation, purpose);
    }

    /// Whether an object may be prefetched as [`Purpose::Staged`]. Staged objects and all
    /// reservations together may take half of the room that L2 and the pins leave.
    pub fn can_stage(&mut self, object: Fingerprint, size: Bytes) -> bool {
        let taken = self.ledger.staged_bytes() + self.fills.bytes() + size;
        taken <= (self.settings.capacity - self.protected_bytes()) / 2
            && self.fills.len() < self.settings.bounds.fills
            && !self.is_backlogged()
            && !self.outbox.is_evicting(object)
            && !self.is_in_doubt()
            && self.can_make_room(size)
    }

    /// Ends an object's staging. If its prefetch has not been sent yet, that is withdrawn.
    pub fn unstage(&mut self, object: Fingerprint) {
        let storage = &mut *self.storage;
        if storage.fills.unstage(object) && storage.outbox.is_unsent(object) {
            storage.fills.remove(object);
            storage.outbox.withdraw(object);
        }
        storage.ledger.unstage(object);
    }

    fn reserve(&mut self, object: Object, size: Bytes) -> (Verdict, Reason) {
        let fingerprint = object.fingerprint();
        let level = self.level_for(fingerprint);
        if let Some(generation) = self.storage.fills.renew(fingerprint, self.now) {
            return (Verdict::Store { level, generation }, Reason::AlreadyFilling);
        }
        if size > self.settings.capacity {
            return (Verdict::Pass, Reason::TooLarge);
        }
        if self.is_backlogged() || self.fills.len() >= self.settings.bounds.fills {
            return (Verdict::Pass, Reason::Backlog);
        }
        if !self.can_fit(size) {
            return (Verdict::Pass, Reason::NoRoom);
        }
        let is_pinned = self.is_pinned(fingerprint);
        if !is_pinned && (!self.ledger.admits(&object) || !self.can_make_room(size)) {
            return (Verdict::Pass, Reason::NotWanted);
        }

        // The edge missed the object, so an earlier command to evict it has nothing left to do.
        self.storage.outbox.withdraw(fingerprint);
        self.make_room(size);
        let generation = self.storage.outbox.draw_number();
        self.begin_fill(object.for_keeping(), size, generation, Purpose::Miss);
        let reason = match level {
            Level::L1 => Reason::Recent,
            Level::L2 => Reason::Planned,
        };
        (Verdict::Store { level, generation }, reason)
    }

    fn begin_fill(&mut self, object: Object, size: Bytes, generation: u64, purpose: Purpose) {
        self.storage.fills.insert(Fill {
            object,
            size,
            generation,
            asked_at: self.now,
            purpose,
            spoiled: false,
        });
    }
}
