//! What a policy gains over a plain cache of its size.

use super::Sample;
use crate::{
    model::{Bytes, StartRules},
    sim::{
        logs::Workload,
        replay::{Cost, Figures, PlainCaches, Traffic},
    },
};

/// A smaller share is not worth a change to an edge.
const LEAST_GAIN: f64 = 0.02;

/// The plain caches that the replays of one workload are compared with.
pub struct Baseline<'a> {
    pub plain: PlainCaches,
    /// If the replays ran on a sample, the same caches on that sample.
    sampled: Option<(&'a Sample, PlainCaches)>,
}

#[derive(Debug, Clone)]
pub struct Gain {
    pub capacity: Bytes,
    pub plain: Cost,
    pub own: Cost,
}

impl<'a> Baseline<'a> {
    /// Only at the `traced` capacity can traffic be compared hour by hour.
    pub fn new(
        workload: &Workload,
        sample: Option<&'a Sample>,
        rules: StartRules,
        capacities: &[Bytes],
        traced: Bytes,
    ) -> anyhow::Result<Self> {
        let on_sample = |sample: &'a Sample| {
            let shrunk: Vec<_> = capacities.iter().map(|&it| sample.shrink(it)).collect();
            anyhow::Ok((
                sample,
                PlainCaches::replay(&sample.workload, rules, &shrunk, sample.shrink(traced))?,
            ))
        };
        Ok(Self {
            plain: PlainCaches::replay(workload, rules, capacities, traced)?,
            sampled: sample.map(on_sample).transpose()?,
        })
    }

    /// From a sample, only the ratio to its plain cache is taken. That errs far less than the
    /// sample's own figures do.
    pub fn gain(&self, capacity: Bytes, figures: &Figures) -> Gain {
        let (plain, beside) = (self.plain.cost(capacity), self.beside_replay(capacity));
        let own = Cost {
            origin_bytes: figures.origin_bytes as f64
                * ratio(plain.origin_bytes, beside.origin_bytes),
            wait_s: figures.wait_s * ratio(plain.wait_s, beside.wait_s),
        };
        Gain {
            capacity,
            plain,
            own,
        }
    }

    /// What the policy fetched over time, at the traced capacity.
    pub fn traffic(&self, figures: &Figures) -> Traffic {
        let Some((sample, beside)) = &self.sampled else {
            return figures.traffic.clone();
        };
        // One step of a sample has too few viewers, so its ratio is taken over the steps around it.
        let reach = 2 * sample.one_in;
        let own = |(step, plain): (usize, &f64)| {
            let around = step.saturating_sub(reach)..step + reach + 1;
            plain
                * ratio(
                    figures.traffic.rate_bps(around.clone()),
                    beside.fetched.rate_bps(around),
                )
        };
        Traffic {
            bytes: self
                .plain
                .fetched
                .bytes
                .iter()
                .enumerate()
                .map(own)
                .collect(),
            ..self.plain.fetched
        }
    }

    fn beside_replay(&self, capacity: Bytes) -> Cost {
        match &self.sampled {
            Some((sample, plain)) => plain.cost(sample.shrink(capacity)),
            None => self.plain.cost(capacity),
        }
    }
}

fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 1.0 }
}

impl Gain {
    /// The share of the plain cache's origin bytes that is saved. Below zero if more is fetched.
    pub fn origin_saved(&self) -> f64 {
        1.0 - ratio(self.own.origin_bytes, self.plain.origin_bytes)
    }

    pub fn wait_saved(&self) -> f64 {
        1.0 - ratio(self.own.wait_s, self.plain.wait_s)
    }

    /// A hundredth of the traffic counts as much as a hundredth of the wait.
    pub fn worth(&self) -> f64 {
        self.origin_saved() + self.wait_saved()
    }

    pub fn is_worth_it(&self) -> bool {
        self.worth() >= LEAST_GAIN
    }
}
