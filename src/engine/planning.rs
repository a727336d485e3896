//! When to plan, how a plan takes effect, and the prefetches that complete it.

use std::sync::Arc;

use super::{Action, Cache, Level, Plan, PlanJob, PlanSummary, Settings, fills::Fill};
use crate::model::{Bytes, Link, Object, Part, Time};

/// Each replan interval is a round, with one chance to plan and one prefetch budget.
#[derive(Debug, Clone, PartialEq)]
pub struct Schedule {
    pub next_round: Time,
    /// Something other than demand has changed since the last plan.
    pub plan_is_stale: bool,
    pub prefetch_allowance: Bytes,
    /// The rank of the next part to consider for prefetch.
    pub prefetch_cursor: usize,
}

impl Schedule {
    pub fn new(now: Time, settings: &Settings, link: Link) -> Self {
        Self {
            next_round: now + settings.replan_interval,
            plan_is_stale: false,
            prefetch_allowance: settings.prefetch_budget_on(link),
            prefetch_cursor: 0,
        }
    }

    pub fn replan_soon(&mut self, now: Time) {
        self.next_round = now;
        self.plan_is_stale = true;
        // The next round brings the new budget.
        self.prefetch_allowance = 0;
    }
}

impl Cache {
    pub fn is_round_due(&self, now: Time) -> bool {
        now.max(self.now) >= self.schedule.next_round
    }

    /// Begins a new round if one is due. Returns a job unless the plan would hardly change.
    pub fn plan_if_due(&mut self, now: Time) -> Option<PlanJob> {
        if !self.is_round_due(now) {
            return None;
        }
        self.advance(now);
        let has_faded = self.popularity.forget_faded(self.now);
        if let Some(learner) = self.ledger.policy().learner() {
            learner.forget_faded(&self.popularity);
        }
        let is_worth_it = self.schedule.plan_is_stale
            || has_faded
            || self.popularity.has_moved_by(self.settings.replan_threshold);
        self.schedule = Schedule::new(self.now, &self.settings, self.rules().link);

        self.settings.policy.planner()?;
        if is_worth_it {
            // The new budget is for the new plan, so the old one is not walked again.
            self.schedule.prefetch_cursor = usize::MAX;
            return self.plan_now(now);
        }
        self.stats.plans_skipped += 1;
        None
    }

    /// A job whose plan will be applied. `None` if the policy has no L2.
    pub fn plan_now(&mut self, now: Time) -> Option<PlanJob> {
        self.advance(now);
        self.popularity.mark_planned();
        self.schedule.plan_is_stale = false;
        self.plan_job(now)
    }

    /// A job that leaves the cache as it is. `None` if the policy has no L2.
    pub fn plan_job(&self, now: Time) -> Option<PlanJob> {
        let curves = self.popularity.curves();
        let wanted = curves.filter(|curve| curve.total.starts > 0.0 && !curve.rendition.live);
        Some(PlanJob {
            now: now.max(self.now),
            planner: self.settings.policy.planner()?,
            rules: self.rules(),
            budget: self.settings.l2_budget(),
            half_life: self.settings.half_life,
            curves: wanted.cloned().collect(),
            previous: self.plan.clone(),
        })
    }

    /// What applying the plan would do.
    pub fn preview(&self, plan: &Plan) -> PlanSummary {
        let missing = plan.parts().iter().filter(|part| !self.holds(part));
        PlanSummary {
            missing_bytes: missing.map(Part::size).sum(),
            ..plan.summary
        }
    }

    /// Moves what is held between the levels, and evicts nothing. Prefetching begins with the next
    /// request or tick.
    pub fn apply_plan(&mut self, now: Time, mut plan: Plan) -> PlanSummary {
        self.advance(now);
        plan.summary = self.preview(&plan);
        // The policy may have changed while the job ran.
        if self.settings.policy.planner().is_none() {
            return plan.summary;
        }
        let plan = Arc::clone(self.plan.insert(Arc::new(plan)));

        let in_l2 = self.ledger.l2().map(|held| held.object.fingerprint());
        let dropped: Vec<_> = in_l2
            .filter(|&object| self.planned(object).is_none())
            .collect();
        dropped
            .into_iter()
            .for_each(|object| self.ledger.demote(object));
        for (rank, part) in (0..).zip(plan.parts()) {
            if self.popularity.knows(&part.rendition) {
                self.ledger.promote(Object::Listed(part.clone()), rank);
            }
        }
        self.make_room(0);

        self.schedule.prefetch_cursor = 0;
        self.stats.plans += 1;
        self.stats.plan_added_bytes += plan.summary.added_bytes;
        self.stats.plan_removed_bytes += plan.summary.removed_bytes;
        plan.summary
    }

    /// The ledger may lack what the edge holds, so nothing is prefetched until the edge has
    /// reconciled. One that never does is given a round to heal the ledger with its hits.
    pub(super) fn await_reconcile(&mut self) {
        self.doubts_until = self.now + self.settings.replan_interval;
    }

    /// Orders the best planned parts that are missing, a few at a time.
    pub(super) fn order_prefetches(&mut self) {
        while let Some(part) = self.next_prefetch() {
            let (object, size) = (Object::Listed(part.clone()), part.size());
            self.make_room(size);
            self.schedule.prefetch_allowance =
                self.schedule.prefetch_allowance.saturating_sub(size);
            self.fills.insert(Fill {
                generation: self.outbox.issue(Action::Prefetch, object.clone(), size),
                object,
                size,
                asked_at: self.now,
                prefetch: true,
                spoiled: false,
            });
        }
    }

    fn next_prefetch(&mut self) -> Option<Part> {
        let plan = self.plan.as_ref()?;
        let hours = self.settings.prefetch_hours;
        if self.now < self.doubts_until
            || self.fills.prefetches() >= self.settings.bounds.prefetches
            || self.is_backlogged()
            || hours.is_some_and(|hours| !hours.contains(self.now))
        {
            return None;
        }
        loop {
            let part = plan.parts().get(self.schedule.prefetch_cursor)?;
            let object = part.fingerprint();
            // One that is being evicted may still be there, outdated. It waits for the next round.
            let is_needed = !self.ledger.holds(object)
                && self.fills.get(object).is_none()
                && !self.outbox.is_evicting(object)
                && self.popularity.knows(&part.rendition);
            let size = part.size();
            let is_affordable = size <= self.schedule.prefetch_allowance
                && self.ledger.bytes(Level::L2) + size <= self.settings.l2_budget()
                && self.can_fit(size);
            if is_needed && !is_affordable {
                return None;
            }
            self.schedule.prefetch_cursor += 1;
            if is_needed {
                return Some(part.clone());
            }
        }
    }
}
