//! A plan, and the job that makes one away from the cache.

use std::{iter, sync::Arc};

use crate::{
    collections::{Index, preload},
    model::{Bytes, Fingerprint, Part, StartRules, Time},
    policy::{Demand, Planner},
};

/// The objects that L2 should hold, best first.
#[derive(Debug, Default)]
pub struct Plan {
    parts: Vec<Part>,
    ranks: Index<u32>,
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
            if plan.rank(part.fingerprint()).is_some() {
                continue;
            }
            let bytes = plan.summary.bytes + part.size();
            if bytes > budget {
                break;
            }
            let key_at = |rank: u32| plan.parts[rank as usize].fingerprint().0;
            plan.ranks
                .insert(part.fingerprint().0, plan.parts.len() as u32, key_at);
            plan.parts.push(part);
            (plan.summary.objects, plan.summary.bytes) = (plan.parts.len(), bytes);
        }
        plan.parts.shrink_to_fit();
        plan
    }

    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    pub fn rank(&self, object: Fingerprint) -> Option<u32> {
        self.ranks
            .get(object.0, |rank| self.parts[rank as usize].fingerprint().0)
    }

    pub(super) fn preload(&self, objects: &[Fingerprint]) {
        let ranks = self.ranks.preload(objects.iter().map(|object| object.0));
        preload(
            ranks
                .iter()
                .map(|&rank| self.parts[rank as usize].fingerprint()),
        );
    }

    fn bytes_not_in(&self, other: &Self) -> Bytes {
        let absent = |part: &&Part| other.rank(part.fingerprint()).is_none();
        self.parts.iter().filter(absent).map(Part::size).sum()
    }
}

/// A copy of all that planning needs.
#[derive(Debug)]
pub struct PlanJob {
    pub(super) now: Time,
    pub(super) planner: Planner,
    pub(super) rules: StartRules,
    pub(super) budget: Bytes,
    /// In the same order on every run, since planners break ties by position.
    pub(super) demands: Vec<Demand>,
    pub(super) previous: Option<Arc<Plan>>,
}

impl PlanJob {
    /// The GOPs that it goes through.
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
