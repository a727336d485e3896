//! All that a cache needs to go on after a restart. Its counters are not part of that.

use std::{collections::BTreeSet, mem, sync::Arc};

use foldhash::HashSet;

use super::{Action, Cache, CacheAccess, Command, Plan, Settings};
pub use super::{
    fills::Fill,
    ledger::Held,
    link::LinkEstimate,
    network::{Booking, Hop, Share, StreamId},
    planning::Schedule,
    stream::MAX_LAYERS,
    viewers::{LastRequest, Playhead, Viewer},
};
pub use crate::policy::popularity::{Curve, Drift};
use crate::{
    model::Time,
    policy::{InsertHint, SlotState},
};

#[derive(Debug)]
pub struct Snapshot {
    pub settings: Settings,
    pub now: Time,
    pub epoch: u64,
    pub next_number: u64,
    /// L1 from its cold end on, then L2, each with the policy's mark.
    pub held: Vec<(Held, u64)>,
    pub policy_memory: Vec<u64>,
    /// Held, but of a rendition that has changed since. Only a decoder finds any.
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
    /// With no request in the meantime, it is exact. Otherwise it has all that stood throughout,
    /// and some of what changed, which is as much as a crash allows anyway.
    pub fn take(cache: &mut impl CacheAccess) -> Self {
        let plans_before = cache.with_lock(|cache| cache.settled_plans());
        // An object goes from fill to ledger to outbox, so in this order none slips through.
        let fills = cache.pages_then(|cache, page| cache.fills.page(page), in_order);
        let held = held_in_order(cache);
        let commands = cache.pages_then(|cache, page| cache.outbox.page(page), in_order);
        let policy_memory =
            cache.pages_then(|cache, page| cache.ledger.policy().save(page), in_order);
        let viewers = cache.pages_then(|cache, page| cache.viewers.page(page), in_order);
        let curves = cache.curves(|curve| Some(curve.clone())).collect();
        let mut snapshot = cache.with_lock(|cache| Self {
            settings: cache.settings.clone(),
            now: cache.now,
            epoch: cache.mark.epoch,
            next_number: cache.outbox.next_number(),
            held,
            policy_memory,
            outdated: Vec::new(),
            fills,
            commands,
            curves,
            drift: cache.popularity.drift(),
            link: cache.link,
            plan: cache.plan.clone(),
            schedule: Schedule {
                // A plan that was being applied has not moved all that it should.
                plan_is_stale: cache.schedule.plan_is_stale
                    || plans_before.is_none()
                    || plans_before != cache.settled_plans(),
                ..cache.schedule
            },
            doubts_until: cache.doubts_until,
            viewers,
            bookings: cache.bookings(),
            batch_ids: cache.recent_batches.iter().copied().collect(),
        });
        cache.unlocked(snapshot.rows(), || snapshot.keep_one_state_each());
        snapshot
    }

    /// Roughly how much there is to go through.
    pub fn rows(&self) -> usize {
        self.held.len() + self.viewers.len() + self.curves.len()
    }

    /// An object that moved on while the snapshot was taken can be in it more than once. Ordering
    /// it out is always safe, so that comes first.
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
        let rows = cache.ledger.page(page)?;
        Some(
            rows.map(|(held, slot_state)| (held.clone(), slot_state))
                .collect(),
        )
    };
    cache.pages_then(read, |mut rows: Vec<(Held, SlotState)>| {
        rows.sort_unstable_by_key(|(held, slot_state)| (held.rank.is_some(), slot_state.order));
        let marked = rows
            .into_iter()
            .map(|(held, slot_state)| (held, slot_state.mark));
        marked.collect()
    })
}

impl Cache {
    /// The videos whose sizes were corrected since this was last called.
    pub fn take_measured_videos(&mut self) -> BTreeSet<Arc<str>> {
        mem::take(&mut self.measured_videos)
    }

    /// Restores a cache whose settings may have changed since the snapshot.
    pub fn resume(snapshot: Snapshot, restart: Restart, settings: Settings) -> Self {
        let mut cache = Self::restore(snapshot, restart);
        cache.reconfigure(cache.now, settings);
        cache
    }

    /// Orders nothing new, bar the eviction of what is outdated.
    pub fn restore(mut snapshot: Snapshot, restart: Restart) -> Self {
        let mut cache = Self::new(snapshot.settings, snapshot.epoch, snapshot.now);
        cache.outbox.outrank(snapshot.next_number.saturating_sub(1));
        cache.popularity.restore(snapshot.curves, snapshot.drift);
        cache.viewers.restore(snapshot.viewers);
        cache.recent_batches.extend(snapshot.batch_ids);
        (cache.plan, cache.schedule) = (snapshot.plan, snapshot.schedule);
        (cache.link, cache.doubts_until) = (snapshot.link, snapshot.doubts_until);
        if let Restart::Crashed { epoch } = restart {
            cache.outbox.outrank(epoch - 1);
            cache.mark.epoch = cache.outbox.next_number();
            cache.await_reconcile();
            // These have most likely ended unheard. Left in, they would time out and be evicted.
            snapshot
                .commands
                .retain(|command| command.action == Action::Evict);
            snapshot.fills.retain(|fill| fill.spoiled);
        }

        snapshot
            .commands
            .into_iter()
            .for_each(|command| cache.outbox.queue(command));
        for fill in snapshot.fills {
            cache.fills.insert(Fill {
                is_for_buffer: false,
                ..fill
            });
        }
        cache
            .ledger
            .member()
            .inspect(|member| member.restore(snapshot.bookings));
        cache
            .ledger
            .policy()
            .restore(&snapshot.policy_memory, &cache.popularity);
        for (mut held, mark) in snapshot.held {
            let planned = cache.planned(held.object.fingerprint());
            held.rank = held.rank.and(planned).map(|(rank, _)| rank);
            held.is_buffered = false;
            cache.ledger.insert(held, InsertHint::Restored(mark));
        }
        snapshot
            .outdated
            .into_iter()
            .for_each(|held| cache.issue_eviction(held));
        cache.make_room(0);
        cache
    }
}
