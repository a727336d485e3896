//! The result of planning.

use crate::{
    collections::{Index, preload},
    model::{Bytes, Fingerprint, Part, Time},
};

/// The objects that L2 should hold. An object's place in the list is its rank, and 0 is the best.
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

    pub fn preload(&self, objects: &[Fingerprint]) {
        let ranks = self.ranks.preload(objects.iter().map(|object| object.0));
        preload(
            ranks
                .iter()
                .map(|&rank| self.parts[rank as usize].fingerprint()),
        );
    }

    pub fn bytes_not_in(&self, other: &Self) -> Bytes {
        let absent = |part: &&Part| other.rank(part.fingerprint()).is_none();
        self.parts.iter().filter(absent).map(Part::size).sum()
    }
}
