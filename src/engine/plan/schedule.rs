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

    /// Orders the most valuable planned objects that are missing, a few at a time.
    pub fn order_prefetches(&mut self, storage: &mut Transaction<'_>) {
        while let Some(part) = self.next_prefetch(storage) {
            self.prefetch_allowance = self.prefetch_allowance.saturating_sub(part.size());
            storage.order_prefetch(Object::Listed(part), Purpose::Prefetch);
        }
    }

    fn next_prefetch(&mut self, storage: &Transaction<'_>) -> Option<Part> {
        let (plan, settings) = (storage.plan()?, storage.settings);
        let PrefetchCursor::At(rank) = &mut self.prefetch_cursor else {
            return None;
        };
        if storage.is_in_doubt()
            || storage.fills().prefetches() >= settings.bounds.prefetches
            || storage.is_backlogged()
            || (settings.prefetch_hours).is_some_and(|hours| !hours.contains(storage.now))
        {
            return None;
        }
        loop {
            *rank = storage.ledger().first_rank_missing(*rank);
            let part = plan.parts().get(*rank)?;
            let (object, size) = (part.fingerprint(), part.size());
            // An object that is being evicted may still be on the disk in an outdated version. It
            // waits for the next round.
            let is_needed = storage.is_missing(object)
                && !storage.outbox().is_evicting(object)
                && storage.popularity.knows(&part.rendition);
            let is_affordable = size <= self.prefetch_allowance
                && storage.held_bytes(Level::L2) + size <= settings.l2_budget()
                && storage.can_fit(size);
            if is_needed && !is_affordable {
                return None;
            }
            *rank += 1;
            if is_needed {
                return Some(part.clone());
            }
        }
    }
}
