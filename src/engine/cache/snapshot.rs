//! All that a cache needs to go on after a restart. Its counters are not part of that.

use std::{collections::BTreeSet, sync::Arc};

use foldhash::HashSet;

use super::{Cache, Parts, paged_lock::CacheAccess};
pub use crate::{
    engine::{
        bandwidth::{Booking, Hop, Share, StreamId},
        demand::{LastRequest, Playhead, Viewer},
        fleet::FillBudget,
        plan::{PrefetchCursor, Schedule, Split},
        playback::{LinkEstimate, MAX_LAYERS},
        storage::{Fill, Held, Place, Purpose},
    },
    policy::{Curve, Drift, fleet::Trust},
};
use crate::{
    engine::{
        pins::Pin,
        settings::Settings,
        stats::Level,
        storage::{Action, Command},
    },
    model::{Bytes, Fingerprint, Time},
    policy::{Plan, SlotState},
};

#[derive(Debug)]
pub struct Snapshot {
    pub settings: Settings,
    pub now: Time,
    pub epoch: u64,
    pub next_number: u64,
    pub ledger_clock: u32,
    /// L1 from its cold end on, then L2, each with the policy's mark.
    pub held: Vec<(Held, u64)>,
    pub policy_memory: Vec<u64>,
    /// Held objects of a rendition that was replaced after the snapshot. The decoder fills this in.
    pub outdated: Vec<Held>,
    pub fills: Vec<Fill>,
    pub commands: Vec<Command>,
    pub curves: Vec<Curve>,
    pub drift: Drift,
    pub link: LinkEstimate,
    pub plan: Option<Arc<Plan>>,
    pub schedule: Schedule,
    pub doubts_until: Time,
    pub viewers: Vec<Viewer>,
    pub bookings: Vec<Booking>,
    pub batch_ids: Vec<u64>,
    pub pins: Vec<Pin>,
    /// `None` in a checkpoint of a release that had no baseline.
    pub comparison: Option<Comparison>,
    pub fleet: Option<(Trust, FillBudget)>,
}

/// The simulated plain LRU, and the state from which `deca` chooses the size of L2.
#[derive(Debug)]
pub struct Comparison {
    pub thinning: u32,
    /// The stalest first.
    pub objects: Vec<(Fingerprint, Bytes)>,
    pub lead_ins: Vec<u64>,
    pub split: Split,
    /// L2's share when the last round began.
    pub l2_share: f64,
}

/// How the process that took a snapshot ended.
#[derive(Debug, Clone, Copy)]
pub enum Restart {
    /// Nothing happened after the snapshot.
    Clean,
    /// What happened after it is lost. `epoch` is above every number drawn by then.
    Crashed { epoch: u64 },
}

impl Snapshot {
    #[cfg(any(test, feature = "internals"))]
    pub fn take(cache: &mut impl CacheAccess) -> Self {
        let snapshot = Self::take_without_curves(cache);
        let curves = cache.curves(|curve| Some(curve.clone())).collect();
        Self { curves, ..snapshot }
    }

    /// The curves can be most of a cache's memory, so a checkpoint reads them a few at a time.
    ///
    /// The snapshot is exact if no request runs while it is taken. Otherwise it has everything that
    /// did not change meanwhile. That is enough, since the edge reconciles after a crash.
    pub fn take_without_curves(cache: &mut impl CacheAccess) -> Self {
        let (plans_before, viewer_count) =
            cache.with_lock(|cache| (cache.settled_plans(), cache.demand.viewers.len()));
        // An object moves from the fills to the ledger to the outbox. Read in that order, none is missed.
        let fills = cache.pages_then(|cache, page| cache.storage.fills().page(page), in_order);
        let held = held_in_order(cache);
        let commands = cache.pages_then(|cache, page| cache.storage.outbox().page(page), in_order);
        let policy_memory =
            cache.pages_then(|cache, page| cache.storage.policy().save(page), in_order);
        let read_viewers = |cache: &mut Cache, page| cache.demand.viewers.page(page);
        let viewers = cache.sized_pages_then(viewer_count, read_viewers, in_order);
        let mut snapshot = cache.with_lock(|cache| Self {
            settings: cache.settings.clone(),
            now: cache.now,
            epoch: cache.storage.epoch(),
            next_number: cache.storage.outbox().next_number(),
            ledger_clock: cache.storage.ledger().clock,
            held,
            policy_memory,
            outdated: Vec::new(),
            fills,
            commands,
            curves: Vec::new(),
            drift: cache.demand.popularity.drift(),
            link: cache.link.estimate,
            plan: cache.storage.plan().cloned(),
            schedule: Schedule {
                // A plan that was being applied has not moved all its objects yet, so it is made again.
                plan_is_stale: cache.schedule.plan_is_stale
                    || plans_before.is_none()
                    || plans_before != cache.settled_plans(),
                ..cache.schedule
            },
            doubts_until: cache.storage.doubts_until(),
            viewers,
            bookings: cache.bookings(),
            batch_ids: cache.recent_batches.iter().copied().collect(),
            pins: cache.pins().to_vec(),
            comparison: Some(Comparison {
                thinning: cache.baseline.lru.thinning(),
                objects: cache.baseline.lru.objects().collect(),
                lead_ins: cache.baseline.lead_ins.iter().copied().collect(),
                split: cache.split,
                l2_share: cache.storage.tuned_l2_share,
            }),
            fleet: (cache.fleet_prior()).map(|prior| (prior.evidence, cache.fleet_fill.budget)),
        });
        cache.unlocked(snapshot.rows(), || snapshot.keep_one_state_each());
        snapshot
    }

    /// Roughly how many rows it has.
    pub fn rows(&self) -> usize {
        self.held.len() + self.viewers.len() + self.curves.len()
    }

    /// An object that changed state while the snapshot was taken can be in it more than once. Evicting
    /// it is always safe, so an eviction wins over the other states.
    fn keep_one_state_each(&mut self) {
        let mut seen = HashSet::default();
        seen.reserve(self.held.len());
        let is_eviction = |command: &Command| command.action == Action::Evict;
        self.commands
            .retain(|command| !is_eviction(command) || seen.insert(command.object.fingerprint()));
        self.held
            .retain(|(held, _)| seen.insert(held.object.fingerprint()));
        self.fills
            .retain(|fill| seen.insert(fill.object.fingerprint()));
        let filling: HashSet<u64> = self.fills.iter().map(|fill| fill.generation).collect();
        self.commands
            .retain(|command| is_eviction(command) || filling.contains(&command.sequence));
    }
}

fn in_order<T>(mut rows: Vec<(u64, T)>) -> Vec<T> {
    rows.sort_by_key(|&(order, _)| order);
    rows.into_iter().map(|(_, row)| row).collect()
}

/// L1 from its cold end on, then L2 best first, each with the policy's mark.
pub(super) fn held_in_order(cache: &mut impl CacheAccess) -> Vec<(Held, u64)> {
    let read = |cache: &mut Cache, page| {
        let rows = cache.storage.ledger().page(page)?;
        Some(
            rows.map(|(held, slot_state)| (held.clone(), slot_state))
                .collect(),
        )
    };
    let count = cache.with_lock(|cache| cache.storage.ledger().len());
    cache.sized_pages_then(count, read, |mut rows: Vec<(Held, SlotState)>| {
        rows.sort_unstable_by_key(|(held, slot_state)| {
            (held.level() == Level::L2, slot_state.order)
        });
        let marked = rows
            .into_iter()
            .map(|(held, slot_state)| (held, slot_state.mark));
        marked.collect()
    })
}

impl Cache {
    /// The videos whose sizes were corrected since this was last called.
    pub fn take_measured_videos(&mut self) -> BTreeSet<Arc<str>> {
        self.storage.take_measured_videos()
    }

    /// Restores a cache whose settings may have changed since the snapshot.
    pub fn resume(snapshot: Snapshot, restart: Restart, settings: Settings) -> Self {
        let mut cache = Self::restore(snapshot, restart);
        cache.reconfigure(cache.now, settings);
        cache
    }

    /// Issues no new command, except to evict what is outdated.
    pub fn restore(mut snapshot: Snapshot, restart: Restart) -> Self {
        let mut cache = Self::new(snapshot.settings, snapshot.epoch, snapshot.now);
        (cache.demand.popularity).restore(snapshot.curves, snapshot.drift);
        cache.storage.restore_clock(snapshot.ledger_clock);
        cache.demand.viewers.restore(snapshot.viewers);
        cache.recent_batches.extend(snapshot.batch_ids);
        (cache.schedule, cache.link.estimate) = (snapshot.schedule, snapshot.link);
        if let Some(member) = &cache.member {
            member.restore(snapshot.bookings);
        }
        (cache.storage.policy()).restore(&snapshot.policy_memory, &cache.demand.popularity);
        if let (Some(prior), Some(saved)) = (&mut cache.demand.popularity.fleet, snapshot.fleet) {
            (prior.evidence, cache.fleet_fill.budget) = saved;
        }
        match snapshot.comparison {
            Some(comparison) => cache.restore_comparison(comparison),
            None => {
                for (held, _) in &snapshot.held {
                    let (object, capacity) = (held.object.fingerprint(), cache.settings.capacity);
                    cache.baseline.adopt(object, held.size, capacity);
                }
            }
        }

        let Parts {
            mut storage, pins, ..
        } = cache.parts();
        for pin in snapshot.pins {
            pins.put(pin, &mut storage);
        }
        storage.outrank(snapshot.next_number.saturating_sub(1));
        storage.restore_plan(snapshot.plan, snapshot.doubts_until);
        if let Restart::Crashed { epoch } = restart {
            storage.outrank(epoch - 1);
            storage.begin_epoch();
            // Most fills have probably ended, and their reports were lost in the crash. If they
            // stayed, they would time out and good objects would be evicted. A prefetch that the
            // edge had not taken up is sent again, and the edge answers it either way.
            let pending: HashSet<u64> = snapshot.commands.iter().map(|it| it.sequence).collect();
            (snapshot.fills).retain(|fill| fill.spoiled || pending.contains(&fill.generation));
        }
        storage.restore_pending(snapshot.commands, snapshot.fills);
        for (held, mark) in snapshot.held {
            storage.restore_held(held, mark);
        }
        for held in snapshot.outdated {
            storage.issue_eviction(held);
        }
        storage.make_room(0);
        cache
    }

    fn restore_comparison(&mut self, saved: Comparison) {
        (self.baseline.lru).restore(saved.thinning.into(), saved.objects.into_iter());
        self.baseline.lead_ins.extend(saved.lead_ins);
        (self.split, self.storage.tuned_l2_share) = (saved.split, saved.l2_share);
    }

    /// How many plans have been applied. `None` while another is being made or applied.
    fn settled_plans(&self) -> Option<u64> {
        (!self.schedule.is_awaiting_plan()).then_some(self.stats.plans)
    }
}
