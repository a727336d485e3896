//! The state of one cache, and the steps that all its operations share.

use std::{collections::BTreeSet, mem, sync::Arc, time::Duration};

use hashlink::LinkedHashSet;

use super::{
    Action, Command, Level, Plan, Settings, Stats,
    fills::{Fill, Fills},
    ledger::{Held, Ledger},
    link::LinkEstimate,
    outbox::{Outbox, RESEND_AFTER},
    planning::Schedule,
    readahead::Followers,
    viewers::Viewers,
};
use crate::{
    model::{Bytes, Fingerprint, Object, Part, Rendition, Time},
    policy::{InsertHint, Popularity},
};

/// An object is held, being filled, ordered out or unknown, and never two of these. Held and
/// reserved bytes together never pass the capacity.
#[derive(Debug)]
pub struct Cache {
    pub(super) settings: Settings,
    /// The latest time seen. It never runs backwards.
    pub(super) now: Time,
    pub(super) mark: Mark,
    pub(super) ledger: Ledger,
    pub(super) fills: Fills,
    pub(super) outbox: Outbox,
    pub(super) popularity: Popularity,
    pub(super) viewers: Viewers,
    pub(super) followers: Followers,
    pub(super) link: LinkEstimate,
    pub(super) plan: Option<Arc<Plan>>,
    pub(super) schedule: Schedule,
    /// Somebody takes commands as they come. Otherwise evictions ride on replies.
    pub(super) watched: bool,
    pub(super) doubts_until: Time,
    /// Of the latest fills whose size nothing foretold.
    pub(super) typical_size: Option<Bytes>,
    pub(super) listings: u32,
    pub(super) recent_batches: LinkedHashSet<u64>,
    pub(super) stats: Stats,
    /// Rises with every operation that may have changed what a snapshot holds.
    pub(super) revision: u64,
    /// The videos whose sizes fills have corrected, and the store does not yet know of.
    pub(super) measured_videos: BTreeSet<Arc<str>>,
}

/// How an object enters L1.
#[derive(Debug, Clone, Copy)]
pub(super) enum Arrival {
    /// In the policy's order.
    Ranked(InsertHint),
    /// Outside it, until its viewer gets there.
    Buffered,
}

/// Where the ledger stands.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Mark {
    /// The first number that this ledger drew.
    pub epoch: u64,
    /// The newest command that was left for the watcher.
    pub last_command: u64,
}

impl Cache {
    /// `epoch` must be above every number that an earlier ledger gave this edge, and above 0.
    pub fn new(settings: Settings, epoch: u64, now: Time) -> Self {
        let mut cache = Self {
            now,
            mark: Mark {
                epoch,
                last_command: 0,
            },
            ledger: Ledger::new(settings.policy.eviction(settings.tuning(), now)),
            fills: Fills::default(),
            outbox: Outbox::new(epoch),
            popularity: Popularity::new(settings.half_life),
            viewers: Viewers::new(settings.bounds.viewers),
            link: LinkEstimate::default(),
            plan: None,
            schedule: Schedule::new(now, &settings, settings.rules.link),
            watched: false,
            doubts_until: now,
            typical_size: None,
            listings: 0,
            recent_batches: LinkedHashSet::new(),
            stats: Stats::default(),
            revision: 0,
            measured_videos: BTreeSet::new(),
            followers: Followers::default(),
            settings,
        };
        cache.stand_alone();
        cache
    }

    /// Lets time pass with no request.
    pub fn tick(&mut self, now: Time) {
        let (revision, next_number) = (self.revision, self.outbox.next_number());
        self.advance(now);
        self.finish();
        // A checkpoint has the time that each booking has left, so that counts as a change.
        let had_bookings = self
            .ledger
            .member()
            .is_some_and(|member| member.expire(self.now));
        if self.outbox.next_number() == next_number && !had_bookings {
            self.revision = revision;
        }
    }

    /// Afterwards it must [join](Self::join) the group that the settings name.
    pub fn reconfigure(&mut self, now: Time, settings: Settings) {
        if settings == self.settings {
            return;
        }
        self.advance(now);
        self.popularity.set_half_life(self.now, settings.half_life);
        if settings.policy != self.settings.policy {
            self.ledger.trim_l2(0);
            self.ledger
                .reorder(settings.policy.eviction(settings.tuning(), self.now));
            self.plan = None;
        }
        self.ledger.policy().tune(settings.tuning());
        self.schedule.replan_soon(self.now);
        let before = mem::replace(&mut self.settings, settings);
        if before.shadow && !self.settings.shadow {
            self.leave_shadow();
        }
        self.rewire(&before);
        self.make_room(0);
        self.finish();
    }

    /// Drops a rendition that left the catalogue. `outdated` says that its bytes must go too.
    pub fn retire(&mut self, now: Time, rendition: &Arc<Rendition>, outdated: bool) {
        self.advance(now);
        self.schedule.plan_is_stale |= self.popularity.forget(rendition) && !rendition.live;
        if outdated {
            self.expel_rendition(rendition);
        }
        self.finish();
    }

    /// A new watcher is sent everything that is unacknowledged.
    pub fn set_watched(&mut self, now: Time, watched: bool) {
        self.advance(now);
        self.watched = watched;
        if watched {
            self.outbox.resend(self.now, Duration::ZERO);
        }
        self.finish();
    }

    pub fn has_commands(&self) -> bool {
        self.outbox.last_unsent().is_some() && !self.settings.shadow
    }

    /// The watcher's next batch.
    pub fn take_commands(&mut self) -> Vec<Command> {
        if !self.has_commands() {
            return Vec::new();
        }
        self.outbox
            .send(self.now, self.settings.bounds.commands_per_reply, |_| true)
    }

    /// Begins an operation. Returns the number that its first command would get.
    pub(super) fn advance(&mut self, now: Time) -> u64 {
        self.revision += 1;
        if now > self.now {
            self.now = now;
            if let Some(learner) = self.ledger.policy().learner() {
                learner.advance(now);
            }
            self.expire_fills();
            self.outbox.resend(now, RESEND_AFTER);
            self.viewers.forget_idle(now);
        }
        self.outbox.next_number()
    }

    /// Ends an operation whose reply carries evictions: its own, and all if nobody watches.
    pub(super) fn reply(&mut self, first_command: u64) -> Vec<Command> {
        let most = self.settings.bounds.commands_per_reply;
        let evictions = if self.settings.shadow {
            Vec::new()
        } else if self.watched {
            self.outbox
                .send_evictions_from(self.now, most, first_command)
        } else {
            self.outbox
                .send(self.now, most, |action| action == Action::Evict)
        };
        self.finish();
        evictions
    }

    /// Ends an operation.
    pub(super) fn finish(&mut self) {
        self.order_ahead();
        if self.settings.shadow {
            self.simulate_commands();
        } else if self.watched {
            self.order_prefetches();
            let queued = self.outbox.last_unsent().unwrap_or_default();
            self.mark.last_command = self.mark.last_command.max(queued);
        }
    }

    fn expire_fills(&mut self) {
        loop {
            let oldest = self.fills.oldest_first().next();
            let is_late =
                |fill: &&Fill| self.now.since(fill.asked_at) >= self.settings.fill_timeout;
            let Some(object) = oldest.filter(is_late).map(|fill| fill.object.fingerprint()) else {
                return;
            };
            self.stats.fills_timed_out += 1;
            self.abandon_fill(object);
        }
    }

    /// Gives a reservation back. The edge may have stored the object unheard, so it is ordered out.
    pub(super) fn abandon_fill(&mut self, object: Fingerprint) {
        if let Some(fill) = self.fills.remove(object) {
            self.outbox.issue(Action::Evict, fill.object, fill.size);
        }
    }

    /// The object's place in the plan. That of a retired rendition no longer counts.
    pub(super) fn planned(&self, object: Fingerprint) -> Option<(u32, &Part)> {
        let plan = self.plan.as_ref()?;
        let rank = plan.rank(object)?;
        let part = &plan.parts()[rank as usize];
        self.popularity
            .knows(&part.rendition)
            .then_some((rank, part))
    }

    pub(super) fn level_for(&self, object: Fingerprint) -> Level {
        self.planned(object).map_or(Level::L1, |_| Level::L2)
    }

    pub(super) fn size_or_guess(&self, object: &Object, reported: Option<Bytes>) -> Bytes {
        let first_guess = self.settings.capacity.div_ceil(4).min(1 << 20);
        reported
            .or_else(|| object.expected_size())
            .or(self.typical_size)
            .unwrap_or(first_guess)
    }

    pub(super) fn is_backlogged(&self) -> bool {
        self.outbox.len() >= self.settings.bounds.backlog
    }

    /// Whether emptying L1 would make room. A newcomer never pushes anything out of L2.
    pub(super) fn can_fit(&self, size: Bytes) -> bool {
        self.ledger.bytes(Level::L2) + self.fills.bytes() + size <= self.settings.capacity
    }

    /// How much would have to go for `size` more bytes.
    fn shortfall(&self, size: Bytes) -> Bytes {
        (self.ledger.total_bytes() + self.fills.bytes() + size)
            .saturating_sub(self.settings.capacity)
    }

    /// Whether the policy would give up enough for `size` more bytes.
    pub(super) fn can_make_room(&mut self, size: Bytes) -> bool {
        self.ledger
            .can_spare(self.shortfall(size), &self.popularity)
    }

    /// Evicts until all is within its bounds, with `size` bytes to spare.
    pub(super) fn make_room(&mut self, size: Bytes) {
        self.ledger.trim_l2(self.settings.l2_budget());
        while self.shortfall(size) > 0
            || self.ledger.unlisted() > self.settings.max_unlisted_objects as usize
        {
            if let Some(victim) = self.ledger.remove_victim(&self.popularity) {
                self.issue_eviction(victim);
                continue;
            }
            let Some(newest) = self.fills.oldest_first().next_back() else {
                return;
            };
            self.abandon_fill(newest.object.fingerprint());
        }
    }

    /// Enters an object that is on the edge's disk, or orders it out if it cannot stay.
    pub(super) fn hold(&mut self, object: Object, size: Bytes, generation: u64, arrival: Arrival) {
        if !self.can_fit(size) {
            self.outbox.issue(Action::Evict, object, size);
            return;
        }
        let (rank, object) = match self.planned(object.fingerprint()) {
            Some((rank, part)) => (Some(rank), Object::Listed(part.clone())),
            None => (None, object.for_keeping()),
        };
        let (is_buffered, hint) = match arrival {
            Arrival::Ranked(hint) => (false, hint),
            Arrival::Buffered => (rank.is_none(), InsertHint::Hot),
        };
        let held = Held {
            object,
            size,
            generation,
            rank,
            listing: self.listings,
            is_buffered,
        };
        self.ledger.insert(held, hint);
        self.make_room(0);
    }

    pub(super) fn issue_eviction(&mut self, held: Held) {
        self.stats.evictions[held.level()] += 1;
        self.stats.evicted_bytes[held.level()] += held.size;
        self.outbox.issue(Action::Evict, held.object, held.size);
    }

    /// Gets rid of an object that is held or on its way. Says whether it was either.
    pub(super) fn expel(&mut self, object: Fingerprint) -> bool {
        match self.ledger.remove(object) {
            Some(held) => {
                self.issue_eviction(held);
                true
            }
            None => self.fills.spoil(object),
        }
    }

    pub(super) fn expel_rendition(&mut self, rendition: &Rendition) {
        for part in rendition.parts() {
            self.expel(rendition.fingerprint(part));
        }
    }
}
