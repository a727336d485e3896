//! The state of a cache's storage, and the methods that only read it.

use std::{collections::BTreeSet, mem, sync::Arc};

use super::{fills::Fills, ledger::Ledger, outbox::Outbox, pinning::PinnedObjects};
use crate::{
    engine::{
        settings::{FIRST_L1_SHARE, Settings},
        stats::Level,
    },
    model::{Bytes, Fingerprint, Object, Part, Time},
    policy::{Eviction, Plan, Popularity},
};

/// One copy of an object on the edge.
#[derive(Debug, Clone)]
pub struct StoredCopy {
    pub object: Object,
    /// 0 if the edge does not know it.
    pub generation: u64,
    pub size: Option<Bytes>,
}

impl StoredCopy {
    /// Whether this could be the copy that was admitted under `generation`.
    pub(super) fn may_be(&self, generation: u64) -> bool {
        self.generation == 0 || self.generation == generation
    }
}

#[derive(Debug)]
pub struct Storage {
    pub(super) ledger: Ledger,
    pub(super) fills: Fills,
    pub(super) outbox: Outbox,
    pub(super) pinned: PinnedObjects,
    /// The plan in force. It says which objects belong in L2.
    pub(super) plan: Option<Arc<Plan>>,
    /// The share of the capacity that L2 may have, if the cache tunes its split.
    pub tuned_l2_share: f64,
    /// The first sequence number of this ledger.
    pub(super) epoch: u64,
    /// Until this time the ledger may lack objects that the edge holds, so nothing is prefetched.
    pub(super) doubts_until: Time,
    /// Typical size of recent objects outside the catalogue. Used to reserve room when a size is
    /// unknown.
    pub(super) typical_size: Option<Bytes>,
    /// How many reconciles have begun.
    pub(super) listings: u32,
    /// The videos whose sizes were corrected by fills, and are yet to be saved.
    pub(super) measured_videos: BTreeSet<Arc<str>>,
    /// A planned object turned out to have another size than the plan assumed.
    pub(super) has_resized_plan: bool,
}

impl Storage {
    pub fn new(l1: Box<dyn Eviction>, epoch: u64, now: Time) -> Self {
        Self {
            ledger: Ledger::new(l1),
            fills: Fills::default(),
            outbox: Outbox::new(epoch),
            pinned: PinnedObjects::default(),
            plan: None,
            tuned_l2_share: 1.0 - FIRST_L1_SHARE,
            epoch,
            doubts_until: now,
            typical_size: None,
            listings: 0,
            measured_videos: BTreeSet::new(),
            has_resized_plan: false,
        }
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn fills(&self) -> &Fills {
        &self.fills
    }

    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    pub fn pinned(&self) -> &PinnedObjects {
        &self.pinned
    }

    pub fn is_pinned(&self, object: Fingerprint) -> bool {
        self.pinned.contains(object)
    }

    /// The share of the capacity that L2 may have, under a policy with a planner.
    pub fn l2_share(&self, settings: &Settings) -> f64 {
        if settings.tunes_split() {
            return self.tuned_l2_share;
        }
        1.0 - settings.l1_share.unwrap_or(FIRST_L1_SHARE)
    }

    /// The most that a plan may hold.
    pub fn l2_budget(&self, settings: &Settings) -> Bytes {
        if settings.planner().is_none() {
            return 0;
        }
        let room = settings.capacity.saturating_sub(self.pinned.bytes());
        room.min((room as f64 * self.l2_share(settings)) as Bytes)
    }

    pub fn plan(&self) -> Option<&Arc<Plan>> {
        self.plan.as_ref()
    }

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn doubts_until(&self) -> Time {
        self.doubts_until
    }

    pub fn holds(&self, object: Fingerprint) -> bool {
        self.ledger.holds(object)
    }

    /// Whether the object is neither held nor being filled.
    pub fn is_missing(&self, object: Fingerprint) -> bool {
        !self.ledger.holds(object) && self.fills.get(object).is_none()
    }

    /// The object's rank in the plan. A rendition that has left the catalogue no longer has ranks.
    pub fn planned(&self, object: Fingerprint, popularity: &Popularity) -> Option<(u32, &Part)> {
        let plan = self.plan.as_ref()?;
        let rank = plan.rank(object)?;
        let part = &plan.parts()[rank as usize];
        popularity.knows(&part.rendition).then_some((rank, part))
    }

    pub fn held_bytes(&self, level: Level) -> Bytes {
        self.ledger.bytes(level)
    }

    pub fn policy(&mut self) -> &mut dyn Eviction {
        self.ledger.policy()
    }

    /// See [`Ledger::clock`].
    pub fn restore_clock(&mut self, clock: u32) {
        self.ledger.clock = clock;
    }

    /// A number that no command or generation will have.
    pub fn draw_number(&mut self) -> u64 {
        self.outbox.draw_number()
    }

    pub fn take_measured_videos(&mut self) -> BTreeSet<Arc<str>> {
        mem::take(&mut self.measured_videos)
    }

    /// Whether a fill has changed the size of a planned object since the last call.
    pub fn take_resized_plan(&mut self) -> bool {
        mem::take(&mut self.has_resized_plan)
    }

    pub(super) fn was_drawn_here(&self, generation: u64) -> bool {
        (self.epoch..self.outbox.next_number()).contains(&generation)
    }

    pub(super) fn guess_size(&self, object: &Object, capacity: Bytes) -> Bytes {
        let first_guess = capacity.div_ceil(4).min(1 << 20);
        let known = object.expected_size().or(self.typical_size);
        known.unwrap_or(first_guess)
    }
}
