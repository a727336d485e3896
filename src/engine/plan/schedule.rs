//! Each replan interval is a *round*. A round has one chance to make a plan, and one budget of
//! bytes for prefetching what the plan lacks.

use crate::{
    engine::{
        settings::Settings,
        stats::Level,
        storage::{Purpose, Transaction},
    },
    model::{Bytes, Link, Object, Part, Time},
};

/// One operation skips no more than this many planned objects, so that it never holds the lock for long.
const STEPS_PER_OPERATION: usize = 1024;

/// How far this round's prefetching has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PrefetchCursor {
    /// The rank of the next planned object to consider.
    At(usize),
    /// A new plan is being made or applied, so the old one is not worth prefetching for.
    AwaitingPlan,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Schedule {
    pub next_round: Time,
    /// Something other than demand has changed since the last plan, such as a setting or a size.
    pub plan_is_stale: bool,
    /// What is left of this round's prefetch budget.
    pub prefetch_allowance: Bytes,
    pub prefetch_cursor: PrefetchCursor,
}

impl Schedule {
    /// A round that begins now.
    pub fn new(now: Time, settings: &Settings, link: Link) -> Self {
        Self {
            next_round: now + settings.replan_interval,
            plan_is_stale: false,
            prefetch_allowance: settings.prefetch_budget_on(link),
            prefetch_cursor: PrefetchCursor::At(0),
        }
    }

    /// Ends the round at once. The next one brings a new plan and a new budget.
    pub fn replan_soon(&mut self, now: Time) {
        self.next_round = now;
        self.plan_is_stale = true;
        self.prefetch_allowance = 0;
    }

    pub fn await_plan(&mut self) {
        self.prefetch_cursor = PrefetchCursor::AwaitingPlan;
    }

    pub fn is_awaiting_plan(&self) -> bool {
        self.prefetch_cursor == PrefetchCursor::AwaitingPlan
    }

    /// Goes through the plan again from its first rank.
    pub fn restart_prefetching(&mut self) {
        self.prefetch_cursor = PrefetchCursor::At(0);
    }

    /// Orders the most valuable planned objects that are missing, a few at a time. An object is
    /// skipped unless `least_starts` starts at this cache have needed it.
    pub fn order_prefetches(&mut self, storage: &mut Transaction<'_>, least_starts: f64) {
        while let Some(part) = self.next_prefetch(storage, least_starts) {
            self.prefetch_allowance = self.prefetch_allowance.saturating_sub(part.size());
            storage.order_prefetch(Object::Listed(part), Purpose::Prefetch);
        }
    }

    fn next_prefetch(&mut self, storage: &Transaction<'_>, least_starts: f64) -> Option<Part> {
        let plan = storage.plan()?;
        let PrefetchCursor::At(rank) = &mut self.prefetch_cursor else {
            return None;
        };
        if least_starts.is_infinite() || !storage.can_prefetch() || !storage.is_in_prefetch_hours()
        {
            return None;
        }
        for _ in 0..STEPS_PER_OPERATION {
            *rank = storage.ledger().first_rank_missing(*rank);
            let part = plan.parts().get(*rank)?;
            let (object, size) = (part.fingerprint(), part.size());
            let is_needed = storage.is_fetchable(object)
                && storage.popularity.knows(&part.rendition)
                && (least_starts <= 0.0 || starts_that_need(part, storage) >= least_starts);
            let is_affordable = size <= self.prefetch_allowance
                && storage.held_bytes(Level::L2) + size <= storage.l2_budget()
                && storage.can_fit(size);
            if is_needed && !is_affordable {
                return None;
            }
            *rank += 1;
            if is_needed {
                return Some(part.clone());
            }
        }
        None
    }
}

/// The recent starts at this cache whose window has the part.
fn starts_that_need(part: &Part, storage: &Transaction<'_>) -> f64 {
    let Some(profile) = storage.popularity.profile(storage.now, &part.rendition) else {
        return 0.0;
    };
    if !part.is_gop() {
        return profile.curve.total.starts * profile.start_worth();
    }
    let first = (part.index + 1).saturating_sub(storage.settings.rules.prefix_gops);
    (first..=part.index).map(|gop| profile.starts_at(gop)).sum()
}
