//! A plan, and the job that makes one away from the cache.

use std::{collections::hash_map::Entry, iter, sync::Arc, time::Duration};

use crate::{
    model::{Bytes, Fingerprint, Map, Part, StartRules, Time},
    policy::{Demand, Planner, popularity::Curve},
};

/// The objects that L2 should hold, best first.
#[derive(Debug, Default)]
pub struct Plan {
    parts: Vec<Part>,
    ranks: Map<Fingerprint, u32>,
    pub summary: PlanSummary,
}

/// A plan's size, and how it differs from the one before.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct PlanSummary {
    pub made_at: Time,
    pub objects: usize,
    pub bytes: Bytes,
    pub added_bytes: Bytes,
    pub removed_bytes: Bytes,
    pub missing_bytes: Bytes,
}

impl Plan {
    /// The first of `parts` that fit `budget`. A key that comes twice is planned once.
    pub fn within(budget: Bytes, parts: impl IntoIterator<Item = Part>) -> Self {
        let mut plan = Self::default();
        for part in parts {
            if let Entry::Vacant(rank) = plan.ranks.entry(part.fingerprint()) {
                let bytes = plan.summary.bytes + part.size();
                if bytes > budget {
                    break;
                }
                rank.insert(plan.parts.len() as u32);
                plan.parts.push(part);
                (plan.summary.objects, plan.summary.bytes) = (plan.parts.len(), bytes);
            }
        }
        plan
    }

    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    pub fn rank(&self, object: Fingerprint) -> Option<u32> {
        self.ranks.get(&object).copied()
    }

    fn bytes_not_in(&self, other: &Self) -> Bytes {
        let absent = |part: &&Part| other.rank(part.fingerprint()).is_none();
        self.parts.iter().filter(absent).map(Part::size).sum()
    }
}

/// A snapshot of all that planning needs. Taking it copies no counts.
#[derive(Debug)]
pub struct PlanJob {
    pub(super) now: Time,
    pub(super) planner: Planner,
    pub(super) rules: StartRules,
    pub(super) budget: Bytes,
    pub(super) half_life: Duration,
    pub(super) curves: Vec<Curve>,
    pub(super) previous: Option<Arc<Plan>>,
}

impl PlanJob {
    pub fn run(mut self) -> Plan {
        // Planners break ties by position, and a table's order differs from run to run.
        self.curves
            .sort_unstable_by_key(|curve| curve.rendition.content);
        let demand = |curve: Curve| {
            let worth = curve.worth(self.now, self.half_life);
            let starts = (0..)
                .zip(curve.starts.iter())
                .filter(|(_, count)| **count > 0.0);
            Demand {
                starts: starts
                    .map(|(gop, &count)| (gop, f64::from(count) * worth))
                    .collect(),
                rendition: curve.rendition,
            }
        };
        let demands: Vec<Demand> = self.curves.into_iter().map(demand).collect();

        let stretches = (self.planner)(&demands, &self.rules, self.budget);
        let parts = stretches.into_iter().flat_map(|stretch| {
            let rendition = &demands[stretch.demand].rendition;
            let with_init = |gop| rendition.init_for(gop).into_iter().chain(iter::once(gop));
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
