//! Makes a plan from a copy of the cache's demand, with no lock held.

use std::sync::Arc;

use crate::{
    model::{Bytes, Part, StartRules, Time},
    policy::{Demand, Plan, PlanSummary, Planner},
};

/// A copy of all that planning needs.
#[derive(Debug)]
pub struct PlanJob {
    pub(in crate::engine) now: Time,
    pub(in crate::engine) planner: Planner,
    pub(in crate::engine) rules: StartRules,
    pub(in crate::engine) budget: Bytes,
    /// In the same order on every run, since planners break ties by position.
    pub(in crate::engine) demands: Vec<Demand>,
    pub(in crate::engine) previous: Option<Arc<Plan>>,
}

impl PlanJob {
    /// How many GOPs it goes through.
    pub fn rows(&self) -> usize {
        self.demands
            .iter()
            .map(|demand| demand.rendition.gops().len())
            .sum()
    }

    pub fn run(self) -> Plan {
        let demands = self.demands;
        let stretches = self.planner.plan(&demands, &|_| &self.rules, self.budget);
        let parts = stretches.into_iter().flat_map(|stretch| {
            let rendition = &demands[stretch.demand].rendition;
            let with_init = |gop| rendition.inits_for(gop).chain([gop]);
            stretch
                .gops
                .flat_map(with_init)
                .map(|part| Part::new(rendition, part))
        });
        let mut plan = Plan::within(self.budget, parts);

        let previous = self.previous.unwrap_or_default();
        plan.summary = PlanSummary {
            made_at: self.now,
            added_bytes: plan.bytes_not_in(&previous),
            removed_bytes: previous.bytes_not_in(&plan),
            ..plan.summary
        };
        plan
    }
}
