//! One cache. It holds the parts, and calls them in the right order for each operation.
//!
//! Every operation begins with `advance`, which lets time pass, and ends with `finish` or `reply`,
//! which order the prefetches that have become possible.

mod compare;
mod cpu_preload;
mod demand;
mod fleet;
mod paged_lock;
mod pinning;
mod plan_demand;
mod purge;
mod reconcile;
mod replan;
mod requests;
mod retire;
mod serve;
mod shadow;
pub mod snapshot;
mod view;

use std::mem;

use hashlink::LinkedHashSet;
pub use paged_lock::CacheAccess;
pub use purge::Purge;
pub use reconcile::expected_copies;
pub use view::{GopView, TrackDemand, demand, held_bytes, held_videos, top_videos};

use super::{
    bandwidth::{Group, Member, Reservations},
    baseline::Baseline,
    demand::DemandTracker,
    fleet::FleetFill,
    pins::Pins,
    plan::{Schedule, Split},
    playback::{Fetching, OriginLink, ReadAhead},
    settings::{FIRST_L1_SHARE, Settings},
    speculation::Speculator,
    stats::Stats,
    storage::{Action, Command, Storage, Transaction},
};
use crate::model::{Speculation, StartRules, Time};

#[derive(Debug)]
pub struct Cache {
    storage: Storage,
    demand: DemandTracker,
    schedule: Schedule,
    split: Split,
    pins: Pins,
    fleet_fill: FleetFill,
    baseline: Baseline,
    link: OriginLink,
    readahead: ReadAhead,
    speculator: Speculator,
    /// The cache's seat in a group, if it reserves bandwidth.
    member: Option<Member>,

    settings: Settings,
    stats: Stats,
    /// The latest time seen. It never runs backwards.
    now: Time,
    /// Rises with every operation that may have changed what a snapshot would hold.
    revision: u64,
    is_watched: bool,
    /// The newest command that was queued for the watcher.
    last_command: u64,
    /// The digests of recent reports, so that a repeated one counts once.
    recent_batches: LinkedHashSet<u64>,
}

/// How commands reach the edge.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Delivery {
    /// No Watch is open. Evictions ride on replies, and nothing is prefetched.
    OnReplies,
    Watch,
    /// Shadow mode: no command reaches the edge, and each counts as carried out at once.
    Simulated,
}

/// A cache, borrowed so that one part can change storage while the others stay usable.
struct Parts<'a> {
    storage: Transaction<'a>,
    schedule: &'a mut Schedule,
    pins: &'a mut Pins,
    fleet_fill: &'a mut FleetFill,
    link: &'a OriginLink,
    readahead: &'a mut ReadAhead,
    speculator: &'a mut Speculator,
    member: Option<&'a Member>,
}

impl Cache {
    /// `epoch` must be above 0, and above every number that an earlier ledger gave this edge.
    pub fn new(settings: Settings, epoch: u64, now: Time) -> Self {
        let mut cache = Self {
            storage: Storage::new(settings.eviction(now), epoch, now),
            demand: DemandTracker::new(&settings),
            schedule: Schedule::new(now, &settings, settings.rules.link),
            split: Split::default(),
            pins: Pins::default(),
            fleet_fill: FleetFill::default(),
            baseline: Baseline::new(settings.bounds.baseline_objects),
            link: OriginLink::default(),
            readahead: ReadAhead::default(),
            speculator: Speculator::default(),
            member: None,
            settings,
            stats: Stats::default(),
            now,
            revision: 0,
            is_watched: false,
            last_command: 0,
            recent_batches: LinkedHashSet::new(),
        };
        cache.stand_alone();
        cache.enter_fleet();
        cache
    }

    /// Lets time pass with no request.
    pub fn tick(&mut self, now: Time) {
        let (revision, next_number) = (self.revision, self.next_number());
        self.advance(now);
        self.finish();
        // A checkpoint records how long each booking has left, so time alone changes it.
        let had_bookings = (self.member.as_ref()).is_some_and(|member| member.expire(self.now));
        if self.next_number() == next_number && !had_bookings {
            self.revision = revision;
        }
    }

    /// Afterwards the caller must [join](Self::join) it to the group that the settings name.
    pub fn reconfigure(&mut self, now: Time, settings: Settings) {
        if settings == self.settings {
            return;
        }
        self.advance(now);
        let now = self.now;
        (self.demand.popularity).set_half_life(now, settings.half_life);
        if settings.policy != self.settings.policy {
            self.storage_mut().replace_policy(settings.eviction(now));
        }
        self.storage.policy().configure(&settings.for_policy());
        self.schedule.replan_soon(now);
        let before = mem::replace(&mut self.settings, settings);
        if before.shadow && !self.settings.shadow {
            self.leave_shadow();
        }
        let place_in_fleet = |it: &Settings| (it.fleet.clone(), it.learns_from_fleet());
        if place_in_fleet(&before) != place_in_fleet(&self.settings) {
            self.enter_fleet();
        }
        if !before.tunes_split() {
            self.split = Split::default();
            self.storage.tuned_l2_share = 1.0 - FIRST_L1_SHARE;
        }
        self.pins.restart_prefetching();
        let stays_in_group = self.settings.group.is_some() && self.settings.group == before.group;
        match &self.member {
            Some(member) if stays_in_group && !self.settings.shadow => {
                member.describe(&self.settings);
            }
            _ => self.stand_alone(),
        }
        self.storage_mut().make_room(0);
        // A sample that was thinned for the old capacity would now be too small to trust.
        if self.settings.capacity < before.capacity / 4 {
            self.reset_baseline();
        }
        self.finish();
    }

    /// A new watcher is sent every command that is unacknowledged.
    pub fn set_watched(&mut self, now: Time, is_watched: bool) {
        self.advance(now);
        self.is_watched = is_watched;
        if is_watched {
            self.storage_mut().resend_all();
            self.pins.restart_prefetching();
        }
        self.finish();
    }

    /// Makes it differ from its last snapshot, which has been lost.
    pub fn mark_changed(&mut self) {
        self.revision += 1;
    }

    /// Sets which guesses the watcher takes.
    pub fn set_speculation(&mut self, mode: Speculation) {
        self.speculator.mode = mode;
    }

    pub fn has_commands(&self) -> bool {
        self.storage.outbox().last_unsent().is_some() && self.delivery() != Delivery::Simulated
    }

    /// The watcher's next batch.
    pub fn take_commands(&mut self) -> Vec<Command> {
        if !self.has_commands() {
            return Vec::new();
        }
        self.storage_mut().send(|_| true)
    }

    /// The settings for a start, with the learned link wherever the operator has not set one.
    pub fn rules(&self) -> StartRules {
        StartRules {
            link: self.link.in_force(&self.settings),
            ..self.settings.rules
        }
    }

    /// Takes a seat in a group. Returns false if the group is full.
    pub fn join(&mut self, group: &Group, name: &str) -> bool {
        if (self.member.as_ref()).is_some_and(|member| member.is_in(group)) {
            return true;
        }
        let bookings = self.bookings();
        self.member = None;
        // In shadow mode the disk is only simulated, so no peer may count on it.
        if self.delivery() == Delivery::Simulated {
            return true;
        }
        self.member = Member::join(group, name, &self.settings);
        if let Some(member) = &self.member {
            member.announce(self.storage.ledger().objects());
            member.restore(bookings);
        }
        self.member.is_some()
    }

    /// Leaves any group. A cache that limits its origin link becomes a group of one.
    pub fn stand_alone(&mut self) {
        if self.settings.origin_capacity.is_some() || self.settings.group.is_some() {
            self.join(&Group::default(), "");
        } else {
            self.member = None;
        }
    }

    /// Begins an operation. Returns the number that its first command would get.
    fn advance(&mut self, now: Time) -> u64 {
        self.revision += 1;
        if now > self.now {
            self.now = now;
            if let Some(learner) = self.storage.policy().learner() {
                learner.advance(now);
            }
            let mut parts = self.parts();
            parts.storage.expire();
            if parts.pins.has_expired(now) {
                parts.pins.remove_expired(&mut parts.storage);
                parts.schedule.plan_is_stale = true;
            }
            self.demand.viewers.forget_idle(now);
        }
        self.next_number()
    }

    /// Ends an operation whose reply can carry evictions. With a Watch open, it carries only the
    /// operation's own.
    fn reply(&mut self, first_command: u64) -> Vec<Command> {
        let evictions = match self.delivery() {
            Delivery::OnReplies => self.storage_mut().send(|action| action == Action::Evict),
            Delivery::Watch => self.storage_mut().send_evictions_from(first_command),
            Delivery::Simulated => Vec::new(),
        };
        self.finish();
        evictions
    }

    /// Ends an operation.
    fn finish(&mut self) {
        self.schedule.plan_is_stale |= self.storage.take_resized_plan();
        if self.speculator.has_work(self.now) {
            let mut parts = self.parts();
            parts.speculator.work(&mut parts.storage, parts.link);
        }
        if self.readahead.is_due(self.now) {
            self.read_ahead();
        }
        match self.delivery() {
            Delivery::OnReplies => {}
            Delivery::Watch => {
                self.order_prefetches();
                let queued = self.storage.outbox().last_unsent().unwrap_or_default();
                self.last_command = self.last_command.max(queued);
            }
            Delivery::Simulated => self.simulate_commands(),
        }
    }

    /// Fills the free prefetch slots: first for the pins, then for the plan, then for the fleet.
    fn order_prefetches(&mut self) {
        let is_in_fleet = self.fleet_prior().is_some();
        // What only other caches' viewers have wanted is left to the fleet's fill, and its budget.
        let least_starts = match (self.is_tuning(), is_in_fleet) {
            (true, _) => self.split.starts_to_prefetch(),
            (false, true) => f64::MIN_POSITIVE,
            (false, false) => 0.0,
        };
        let mut parts = self.parts();
        if !parts.pins.is_empty() {
            parts.pins.order_prefetches(&mut parts.storage);
        }
        (parts.schedule).order_prefetches(&mut parts.storage, least_starts);
        if is_in_fleet && parts.storage.settings.prefetch_budget != Some(0) {
            let ordered = parts.fleet_fill.order_prefetches(&mut parts.storage);
            self.stats.fleet_fill_bytes += ordered;
            if self.settings.tunes_split() {
                self.split.excuse(ordered, self.settings.capacity);
            }
        }
    }

    /// Whether the cache is limiting its origin traffic to a plain cache's. It begins to when it is
    /// three quarters full, since until then L2 takes no room that L1 needs.
    fn is_tuning(&self) -> bool {
        let ledger = self.storage.ledger();
        self.settings.tunes_split() && ledger.total_bytes() >= self.settings.capacity / 4 * 3
    }

    fn read_ahead(&mut self) {
        let fetching = self.reads_ahead().then_some(match self.speculator.mode {
            Speculation::Off => Fetching::OneAtATime,
            Speculation::On => Fetching::SideBySide { spares_next: false },
            Speculation::ExceptNext => Fetching::SideBySide { spares_next: true },
        });
        let mut parts = self.parts();
        let (settings, now) = (parts.storage.settings, parts.storage.now);
        let reserve_bandwidth = |storage: &Storage, session, part: &_| {
            if let Some(member) = parts.member {
                let reservations = Reservations {
                    member,
                    storage,
                    settings,
                    now,
                };
                reservations.renew(session, part);
            }
        };
        (parts.readahead).order_due(&mut parts.storage, parts.link, fetching, &reserve_bandwidth);
    }

    fn reads_ahead(&self) -> bool {
        !self.settings.prefetch_ahead.is_zero() && self.delivery() == Delivery::Watch
    }

    /// A `prefetch_budget` of 0 is the operator's word that nothing is to be fetched on a guess.
    fn speculates(&self) -> bool {
        self.speculator.mode != Speculation::Off
            && self.delivery() == Delivery::Watch
            && self.settings.prefetch_budget != Some(0)
    }

    fn delivery(&self) -> Delivery {
        if self.settings.shadow {
            Delivery::Simulated
        } else if self.is_watched {
            Delivery::Watch
        } else {
            Delivery::OnReplies
        }
    }

    fn reservations(&self) -> Option<Reservations<'_>> {
        Some(Reservations {
            member: self.member.as_ref()?,
            storage: &self.storage,
            settings: &self.settings,
            now: self.now,
        })
    }

    fn storage_mut(&mut self) -> Transaction<'_> {
        self.parts().storage
    }

    fn parts(&mut self) -> Parts<'_> {
        let member = self.member.as_ref();
        Parts {
            storage: Transaction {
                storage: &mut self.storage,
                settings: &self.settings,
                now: self.now,
                popularity: &self.demand.popularity,
                peers: member.map(|member| member as _),
                stats: &mut self.stats,
            },
            schedule: &mut self.schedule,
            pins: &mut self.pins,
            fleet_fill: &mut self.fleet_fill,
            link: &self.link,
            readahead: &mut self.readahead,
            speculator: &mut self.speculator,
            member,
        }
    }
}
