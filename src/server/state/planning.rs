//! Makes and applies a cache's plans on a low-priority thread, while the cache serves requests.

use std::time::Instant;

use super::cache_handle::CacheHandle;
use crate::{
    engine::{Plan, PlanJob, PlanSummary},
    model::Time,
    server::runtime::background::{self, Priority},
};

impl CacheHandle {
    /// Plans if a round is due. Blocks for as long as that takes, with the cache unlocked.
    pub fn run_round(&self, now: Time) {
        if let Some(job) = PlanJob::if_due(&mut self.throttled(), now) {
            self.run_plan(now, job);
        }
    }

    pub fn run_plan(&self, now: Time, job: PlanJob) -> PlanSummary {
        let began = Instant::now();
        let plan = plan_in_background(job);
        let summary = plan.apply(&mut self.throttled(), now);
        self.histograms.record_plan(began.elapsed());
        tracing::debug!(
            cache = &*self.name,
            bytes = summary.bytes,
            added_bytes = summary.added_bytes,
            removed_bytes = summary.removed_bytes,
            seconds = began.elapsed().as_secs_f64(),
            "applied a plan"
        );
        summary
    }

    /// Makes a plan and says what it would change, without applying it.
    pub fn preview_plan(&self, job: PlanJob) -> PlanSummary {
        plan_in_background(job).preview(&mut self.throttled())
    }
}

fn plan_in_background(job: PlanJob) -> Plan {
    background::run(Priority::Idle, job.rows(), || job.run())
}
