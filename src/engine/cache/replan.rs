//! Begins each round, copies out what a plan needs, and applies the finished plan.

use std::sync::Arc;

use super::{Cache, paged_lock::CacheAccess, plan_demand};
use crate::{
    collections::{PAGE_ROWS, Paging},
    engine::plan::{PlanJob, Schedule},
    model::{Bytes, Part, Time},
    policy::{Plan, PlanSummary},
};

/// A smaller change of L2's share is not worth a new plan.
const LEAST_RESIZE: f64 = 0.01;

impl PlanJob {
    /// Begins a new round if one is due. Returns a job unless the plan would hardly change.
    pub fn if_due(cache: &mut impl CacheAccess, now: Time) -> Option<Self> {
        cache.with_lock(|cache| cache.is_round_due(now).then(|| cache.advance(now)))?;
        cache.each_page(|cache, page| {
            let popularity = &mut cache.demand.popularity;
            let before = popularity.len();
            let paging = popularity.forget_faded(cache.now, page);
            cache.schedule.plan_is_stale |= popularity.len() < before;
            paging
        });
        cache.each_page(|cache, page| match cache.storage.policy().learner() {
            Some(learner) => learner.forget_faded(&cache.demand.popularity, page),
            None => Paging::Done,
        });
        let needs_plan = cache.with_lock(|cache| {
            cache.advance(now);
            // Another caller may have begun the round while the lock was free.
            cache.is_round_due(now) && cache.begin_round()
        });
        needs_plan.then(|| Self::to_apply(cache, now))?
    }

    /// A job whose plan will be applied. `None` if the policy has no L2.
    pub fn to_apply(cache: &mut impl CacheAccess, now: Time) -> Option<Self> {
        cache.with_lock(|cache| {
            cache.advance(now);
            cache.demand.popularity.mark_planned();
            cache.schedule.plan_is_stale = false;
        });
        Self::to_preview(cache, now)
    }

    /// A job that leaves the cache as it is. `None` if the policy has no L2.
    pub fn to_preview(cache: &mut impl CacheAccess, now: Time) -> Option<Self> {
        let mut job = cache.with_lock(|cache| {
            Some(Self {
                now: now.max(cache.now),
                planner: cache.settings.planner()?,
                rules: cache.rules(),
                budget: cache.storage.l2_budget(&cache.settings),
                demands: Vec::new(),
                previous: cache.storage.plan().cloned(),
            })
        })?;
        job.demands = plan_demand::of(cache, job.planner, job.now);
        Some(job)
    }
}

impl Plan {
    /// What applying the plan would do.
    pub fn preview(&self, cache: &mut impl CacheAccess) -> PlanSummary {
        let missing = self.parts().chunks(PAGE_ROWS).map(|parts| {
            let objects: Vec<_> = parts.iter().map(Part::fingerprint).collect();
            let is_held: Vec<bool> = cache.with_lock(|cache| {
                cache.storage.ledger().preload(&objects);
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

    /// Moves held objects between L1 and L2, and evicts nothing. Prefetching begins with the next
    /// request or tick.
    pub fn apply(mut self, cache: &mut impl CacheAccess, now: Time) -> PlanSummary {
        self.summary = self.preview(cache);
        let plan = Arc::new(self);
        let old = cache.with_lock(|cache| {
            cache.advance(now);
            // The policy may have been changed to one with no L2 while the job ran.
            cache.settings.planner()?;
            cache.schedule.await_plan();
            cache.storage_mut().replace_plan(Arc::clone(&plan))
        });
        let old_rows = old.as_ref().map_or(0, |old| old.parts().len());
        cache.unlocked(old_rows, || drop(old));
        plan.move_held_objects(cache);
        plan.summary
    }

    /// Stops as soon as another plan, or none, has taken this one's place.
    fn move_held_objects(self: &Arc<Self>, cache: &mut impl CacheAccess) {
        let mut cursor = Default::default();
        let mut demote = |cache: &mut Cache| cache.storage_mut().demote_unplanned(&mut cursor);
        loop {
            match cache.with_lock(|cache| cache.if_in_force(self, &mut demote)) {
                Some(Paging::More) => {}
                Some(Paging::Done) => break,
                None => return,
            }
        }
        for (first_rank, parts) in (0..).step_by(PAGE_ROWS).zip(self.parts().chunks(PAGE_ROWS)) {
            let objects: Vec<_> = parts.iter().map(Part::fingerprint).collect();
            let promote = |cache: &mut Cache| {
                cache.storage.ledger().preload(&objects);
                cache.storage_mut().promote(first_rank, parts);
            };
            if (cache.with_lock(|cache| cache.if_in_force(self, promote))).is_none() {
                return;
            }
        }
        let conclude = |cache: &mut Cache| {
            cache.storage_mut().make_room(0);
            cache.schedule.restart_prefetching();
            cache.stats.plans += 1;
            cache.stats.plan_added_bytes += self.summary.added_bytes;
            cache.stats.plan_removed_bytes += self.summary.removed_bytes;
        };
        cache.with_lock(|cache| cache.if_in_force(self, conclude));
    }
}

impl Cache {
    pub fn is_round_due(&self, now: Time) -> bool {
        now.max(self.now) >= self.schedule.next_round
    }

    /// Returns whether the new round needs a new plan.
    fn begin_round(&mut self) -> bool {
        let has_moved = (self.demand.popularity).has_moved_by(self.settings.replan_threshold);
        let is_resized = self.is_tuning()
            && (self.split.l2_share - self.storage.tuned_l2_share).abs() >= LEAST_RESIZE;
        if is_resized {
            self.storage.tuned_l2_share = self.split.l2_share;
            self.storage_mut().make_room(0);
        }
        let needs_plan = self.schedule.plan_is_stale || has_moved || is_resized;
        self.schedule = Schedule::new(self.now, &self.settings, self.rules().link);
        if self.settings.planner().is_none() {
            return false;
        }
        if needs_plan {
            self.schedule.await_plan();
        } else {
            self.stats.plans_skipped += 1;
        }
        needs_plan
    }

    /// Runs `step` only if `plan` is still the plan in force.
    fn if_in_force<T>(&mut self, plan: &Arc<Plan>, step: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.revision += 1;
        let is_in_force = (self.storage.plan()).is_some_and(|current| Arc::ptr_eq(current, plan));
        is_in_force.then(|| step(self))
    }
}
