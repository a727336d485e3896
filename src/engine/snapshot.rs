//! All that a cache needs to go on after a restart. Its counters are not part of that.

use std::{collections::BTreeSet, mem, sync::Arc};

use super::{Action, Cache, Command, Plan, Settings};
pub use super::{
    fills::Fill,
    ledger::Held,
    link::LinkEstimate,
    planning::Schedule,
    viewers::{LastRequest, Playhead, Viewer},
};
pub use crate::policy::popularity::{Curve, Drift};
use crate::{
    model::{Fingerprint, Time},
    policy::Warmth,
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
    pub viewers: Vec<(Fingerprint, Viewer)>,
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

impl Cache {
    pub fn snapshot(&self) -> Snapshot {
        let held = self
            .ledger
            .l1_with_marks()
            .chain(self.ledger.l2().map(|held| (held, 0)));
        Snapshot {
            settings: self.settings.clone(),
            now: self.now,
            epoch: self.mark.epoch,
            next_number: self.outbox.next_number(),
            held: held.map(|(held, mark)| (held.clone(), mark)).collect(),
            policy_memory: self.ledger.policy_memory(),
            outdated: Vec::new(),
            fills: self.fills.oldest_first().cloned().collect(),
            commands: self.outbox.commands().cloned().collect(),
            curves: self.popularity.curves().cloned().collect(),
            drift: self.popularity.drift(),
            link: self.link,
            plan: self.plan.clone(),
            schedule: self.schedule.clone(),
            doubts_until: self.doubts_until,
            viewers: self.viewers.stalest_first().collect(),
            batch_ids: self.recent_batches.iter().copied().collect(),
        }
    }

    /// The videos whose sizes were corrected since this was last called.
    pub fn take_measured_videos(&mut self) -> BTreeSet<Arc<str>> {
        mem::take(&mut self.measured_videos)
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
            cache.fills.insert(fill);
        }
        cache.ledger.policy().recall(&snapshot.policy_memory);
        for (mut held, mark) in snapshot.held {
            let planned = cache.planned(held.object.fingerprint());
            held.rank = held.rank.and(planned).map(|(rank, _)| rank);
            cache.ledger.insert(held, Warmth::Restored(mark));
        }
        snapshot
            .outdated
            .into_iter()
            .for_each(|held| cache.order_out(held));
        cache.make_room(0);
        cache
    }
}
