//! When to plan, and how a plan takes effect.

use std::sync::Arc;

use super::{Cache, CacheAccess, Plan, PlanJob, PlanSummary, Settings};
use crate::{
    collections::PAGE_ROWS,
    model::{Bytes, Link, Object, Part, Time},
    policy::{Demand, popularity::Curve},
};

/// A prefetch cursor past the end of any plan.
const AWAITING_PLAN: usize = usize::MAX;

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

impl PlanJob {
    /// Begins a new round if one is due. Returns a job unless the plan would hardly change.
    pub fn if_due(cache: &mut impl CacheAccess, now: Time) -> Option<Self> {
        cache.with_lock(|cache| cache.is_round_due(now).then(|| cache.advance(now)))?;
        cache.each_page(|cache, page| {
            cache.schedule.plan_is_stale |= cache.popularity.forget_faded(cache.now, page)?;
            Some(())
        });
        cache.each_page(|cache, page| {
            let learner = cache.ledger.policy().learner()?;
            learner.forget_faded(&cache.popularity, page)
        });
        let is_worth_it = cache.with_lock(|cache| {
            cache.advance(now);
            // Another caller may have begun it in the meantime.
            cache.is_round_due(now) && cache.begin_round()
        });
        is_worth_it.then(|| Self::to_apply(cache, now))?
    }

    /// A job whose plan will be applied. `None` if the policy has no L2.
    pub fn to_apply(cache: &mut impl CacheAccess, now: Time) -> Option<Self> {
        cache.with_lock(|cache| {
            cache.advance(now);
            cache.popularity.mark_planned();
            cache.schedule.plan_is_stale = false;
        });
        Self::to_preview(cache, now)
    }

    /// A job that leaves the cache as it is. `None` if the policy has no L2.
    pub fn to_preview(cache: &mut impl CacheAccess, now: Time) -> Option<Self> {
        let (mut job, half_life) = cache.with_lock(|cache| {
            let job = Self {
                now: now.max(cache.now),
                planner: cache.settings.planner()?,
                rules: cache.rules(),
                budget: cache.settings.l2_budget(),
                demands: Vec::new(),
                previous: cache.plan.clone(),
            };
            Some((job, cache.settings.half_life))
        })?;
        let copy = |curve: &Curve| {
            (curve.total.starts > 0.0 && !curve.rendition.live).then(|| {
                let worth = curve.worth(job.now, half_life);
                (Arc::clone(&curve.rendition), curve.starts.clone(), worth)
            })
        };
        let demands = cache
            .curves(copy)
            .map(|(rendition, starts, worth)| Demand::new(rendition, &starts, worth));
        job.demands = demands.collect();
        Some(job)
    }
}

impl Plan {
    /// What applying it would do.
    pub fn preview(&self, cache: &mut impl CacheAccess) -> PlanSummary {
        let missing = self.parts().chunks(PAGE_ROWS).map(|parts| {
            let objects: Vec<_> = parts.iter().map(Part::fingerprint).collect();
            let is_held: Vec<bool> = cache.with_lock(|cache| {
                cache.ledger.preload(&objects);
                parts.iter().map(|part| cache.holds(part)).collect()
            });
            let missing = parts.iter().zip(is_held).filter(|(_, is_held)| !is_held);
            missing.map(|(part, _)| part.size()).sum::<Bytes>()
        });
        PlanSummary {
            missing_bytes: missing.sum(),
            ..self.summary
        }
    }

    /// Moves what is held between the levels, and evicts nothing. Prefetching begins with the next
    /// request or tick.
    pub fn apply(mut self, cache: &mut impl CacheAccess, now: Time) -> PlanSummary {
        self.summary = self.preview(cache);
        let plan = Arc::new(self);
        let old = cache.with_lock(|cache| {
            cache.advance(now);
            // The policy may have changed while the job ran.
            cache.settings.planner()?;
            cache.schedule.prefetch_cursor = AWAITING_PLAN;
            cache.plan.replace(Arc::clone(&plan))
        });
        cache.unlocked(old.as_ref().map_or(0, |old| old.parts().len()), || {
            drop(old)
        });
        plan.sort_the_held(cache);
        plan.summary
    }

    fn sort_the_held(self: &Arc<Self>, cache: &mut impl CacheAccess) -> Option<()> {
        let mut cursor = Default::default();
        let mut demote_a_page = |cache: &mut Cache| {
            let objects = cache.ledger.l2_page(&mut cursor);
            self.preload(&objects);
            for &object in &objects {
                if cache.planned(object).is_none() {
                    cache.ledger.demote(object);
                }
            }
            objects.len()
        };
        while cache.with_lock(|cache| cache.while_planned(self, &mut demote_a_page))? > 0 {}

        for (first_rank, parts) in (0..).step_by(PAGE_ROWS).zip(self.parts().chunks(PAGE_ROWS)) {
            let objects: Vec<_> = parts.iter().map(Part::fingerprint).collect();
            cache.with_lock(|cache| {
                cache.ledger.preload(&objects);
                cache.while_planned(self, |cache| cache.promote(first_rank, parts))
            })?;
        }
        cache.with_lock(|cache| {
            cache.while_planned(self, |cache| {
                cache.make_room(0);
                cache.schedule.prefetch_cursor = 0;
                cache.stats.plans += 1;
                cache.stats.plan_added_bytes += self.summary.added_bytes;
                cache.stats.plan_removed_bytes += self.summary.removed_bytes;
            })
        })
    }
}

impl Cache {
    pub fn is_round_due(&self, now: Time) -> bool {
        now.max(self.now) >= self.schedule.next_round
    }

    /// How many plans have been applied, unless one is on its way.
    pub(super) fn settled_plans(&self) -> Option<u64> {
        (self.schedule.prefetch_cursor != AWAITING_PLAN).then_some(self.stats.plans)
    }

    /// Says whether the new round needs a new plan.
    fn begin_round(&mut self) -> bool {
        let is_worth_it = self.schedule.plan_is_stale
            || self.popularity.has_moved_by(self.settings.replan_threshold);
        self.schedule = Schedule::new(self.now, &self.settings, self.rules().link);
        if self.settings.planner().is_none() {
            return false;
        }
        if is_worth_it {
            // The new budget is for the new plan, so the old one is not walked again.
            self.schedule.prefetch_cursor = AWAITING_PLAN;
        } else {
            self.stats.plans_skipped += 1;
        }
        is_worth_it
    }

    /// `None` once another plan, or none, has taken its place.
    fn while_planned<T>(
        &mut self,
        plan: &Arc<Plan>,
        step: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        self.revision += 1;
        let is_current = self
            .plan
            .as_ref()
            .is_some_and(|current| Arc::ptr_eq(current, plan));
        is_current.then(|| step(self))
    }

    fn promote(&mut self, first_rank: u32, parts: &[Part]) {
        for (rank, part) in (first_rank..).zip(parts) {
            if self.popularity.knows(&part.rendition) {
                self.ledger.promote(Object::Listed(part.clone()), rank);
            }
        }
    }
}
