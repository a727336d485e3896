//! Finds the split between L1 and L2 from the cache's own traffic.
//!
//! A larger L2 means fewer waits, but it leaves less room for L1, and that can cost origin bytes. So
//! L2 gets the largest share at which the cache fetches hardly more than the baseline's plain LRU.
//! The cost is taken to grow in step with the share: a cache that has fetched twice the allowed
//! excess aims for half of the share that it has had.

use crate::{
    engine::{baseline::Compared, settings::FIRST_L1_SHARE},
    model::Bytes,
};

/// The excess over LRU's origin bytes that the cache aims for. The rest of one percent is for noise.
const ALLOWED_EXCESS: f64 = 0.005;
const FIRST_SHARE: f64 = 0.2;
/// L2 never vanishes, so that its cost can still be measured.
const LEAST_SHARE: f64 = 0.05;
const LARGEST_SHARE: f64 = 1.0 - FIRST_L1_SHARE;
/// The target is at most this many times the share so far, since little is known beyond that.
const LONGEST_STEP: f64 = 3.0;

// Time is counted in turnovers: how often a plain cache has fetched its own capacity.
const REMEMBERED_TURNOVERS: f64 = 100.0;
/// The cache begins as if it had had its first share for this long, at just the allowed cost.
const ASSUMED_TURNOVERS: f64 = 3.0;
/// The cost of a larger L2 shows late, so the share grows slowly.
const TURNOVERS_TO_GROW: f64 = 10.0;
/// Shrinking to the target takes this fraction of the turnovers so far. So an old cache rides out a
/// bad hour, and does not throw away an L2 that took long to collect.
const TIME_TO_SHRINK: f64 = 0.05;

/// A planned object is worth a prefetch once about three recent starts have needed it.
const STARTS_TO_PREFETCH: f64 = 2.5;

/// The sums fade over [`REMEMBERED_TURNOVERS`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Split {
    /// The share of the capacity that L2 should have.
    pub l2_share: f64,
    pub turnovers: f64,
    /// How much more than the plain cache this one has fetched, in capacities.
    pub excess: f64,
    /// The sum of L2's share over the turnovers.
    pub exposure: f64,
}

impl Default for Split {
    fn default() -> Self {
        Self {
            l2_share: FIRST_SHARE,
            turnovers: 0.0,
            excess: 0.0,
            exposure: 0.0,
        }
    }
}

impl Split {
    /// Takes the origin bytes of one request or prefetch.
    pub fn observe(&mut self, bytes: Compared, capacity: Bytes) {
        let (step, own) = (bytes.plain / capacity as f64, bytes.own / capacity as f64);
        if step + own == 0.0 {
            return;
        }
        let kept = (1.0 - step / REMEMBERED_TURNOVERS).max(0.0);
        self.turnovers = self.turnovers * kept + step;
        self.exposure = self.exposure * kept + step * self.l2_share;
        self.excess = self.excess * kept + own - step;

        let target = self.target();
        let time_to_reach = if target > self.l2_share {
            TURNOVERS_TO_GROW
        } else {
            TIME_TO_SHRINK * (self.turnovers + 1.0)
        };
        self.l2_share += (target - self.l2_share) * (step / time_to_reach).min(1.0);
    }

    /// Subtracts bytes that were prefetched for the fleet. [`Self::observe`] counts them when they
    /// arrive, but they have their own budget and must not make L2 shrink.
    pub fn excuse(&mut self, bytes: Bytes, capacity: Bytes) {
        self.excess -= bytes as f64 / capacity as f64;
    }

    fn target(&self) -> f64 {
        let turnovers = self.turnovers + ASSUMED_TURNOVERS;
        let mean_share = (self.exposure + FIRST_SHARE * ASSUMED_TURNOVERS) / turnovers;
        let cost = (self.excess / ALLOWED_EXCESS + ASSUMED_TURNOVERS) / turnovers;
        (mean_share / cost.max(LONGEST_STEP.recip())).clamp(LEAST_SHARE, LARGEST_SHARE)
    }

    /// Whether the cache has fetched more than it allows itself.
    pub fn is_over_budget(&self) -> bool {
        self.excess > ALLOWED_EXCESS * self.turnovers
    }

    /// How many starts must have needed a planned object before it is prefetched. Prefetches are paid
    /// for only out of what the cache has saved.
    pub fn starts_to_prefetch(&self) -> f64 {
        if self.excess <= 0.0 {
            STARTS_TO_PREFETCH
        } else {
            f64::INFINITY
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share after a long run in which L2 costs `cost_of` its share, and the excess then.
    fn settle(cost_of: fn(f64) -> f64) -> (f64, f64) {
        let mut split = Split::default();
        for _ in 0..100_000 {
            let own = 1.0 + cost_of(split.l2_share);
            split.observe(Compared { plain: 1.0, own }, 100);
        }
        (split.l2_share, split.excess / split.turnovers)
    }

    #[test]
    fn share_settles_where_it_costs_what_is_allowed() {
        for (cost_of, expected) in [
            ((|share| share * 0.01) as fn(f64) -> f64, 0.5),
            (|share| share * 0.05, 0.1),
            (|share| share * share * 0.03125, 0.4),
        ] {
            let (share, excess) = settle(cost_of);
            assert!((share - expected).abs() < 0.02, "{share}");
            assert!((excess - ALLOWED_EXCESS).abs() < 0.0005, "{excess}");
        }
    }

    #[test]
    fn share_stays_within_its_bounds() {
        assert!((settle(|_| -0.1).0 - LARGEST_SHARE).abs() < 1e-6);
        assert!((settle(|_| 0.5).0 - LEAST_SHARE).abs() < 1e-6);
    }
}
