//! One cache's copy of its fleet's demand, and the weight that it gives that beside its own.
//!
//! The cache expects its next start to follow the fleet's counts with some chance, and otherwise its
//! own. That chance is the *trust*. It is fitted to the cache's own starts by online expectation
//! maximisation, so it falls towards zero at an edge whose audience wants other things.

use super::{
    pool::{HALF_LIFE, Pool},
    ranking::Ranking,
};
use crate::{
    model::{Part, Time},
    policy::curve::fade,
};

/// Each start multiplies the earlier evidence by this, so about the last 200 count.
const DECAY: f64 = 0.995;
/// A cache begins as if this many starts had shown the fleet to be right half of the time.
const FIRST_EVIDENCE: f64 = 2.0;
const LEAST_TRUST: f64 = 0.05;
const STARTS_TO_TEST: f64 = 20.0;

/// What a checkpoint keeps of a prior.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Trust {
    /// The recent starts at places that the fleet knew, and how many of those are credited to the
    /// fleet's counts rather than the cache's own.
    pub judged: f64,
    pub explained: f64,
    /// The cache's own starts and arrivals, fading as the pool's do, as they weighed at `at`.
    pub starts: f64,
    pub arrivals: f64,
    pub at: Time,
}

#[derive(Debug, Default)]
pub struct Prior {
    pub pool: Pool,
    pub ranking: Ranking,
    pub evidence: Trust,
}

impl Prior {
    /// From 0 to 1. It is 0 until the fleet has shared something, and when it would be too small to
    /// help. The cache then decides as it would alone.
    pub fn trust(&self) -> f64 {
        let trust = self.fitted_trust();
        if self.pool.is_empty() || trust < LEAST_TRUST {
            return 0.0;
        }
        trust
    }

    /// The trust, once some starts have tested it. Until then it is 0.
    pub fn tested_trust(&self) -> f64 {
        if self.evidence.judged < STARTS_TO_TEST {
            return 0.0;
        }
        self.trust()
    }

    fn fitted_trust(&self) -> f64 {
        (self.evidence.explained + FIRST_EVIDENCE / 2.0) / (self.evidence.judged + FIRST_EVIDENCE)
    }

    /// The share of the fleet's viewers who come to this cache. A new cache takes itself to be an
    /// average one.
    pub fn audience_share(&self, now: Time) -> f64 {
        let all = self.pool.all_starts(now) + self.pool.members as f64;
        ((self.own_starts(now) + 1.0) / all).min(1.0)
    }

    /// How many starts the cache may expect in a half-life: its own, or an average member's if
    /// that is more.
    pub fn expected_starts(&self, now: Time) -> f64 {
        let average = self.pool.all_starts(now) / self.pool.members.max(1) as f64;
        self.own_starts(now).max(average)
    }

    fn own_starts(&self, now: Time) -> f64 {
        self.evidence.starts * fade(now.since(self.evidence.at), HALF_LIFE)
    }

    /// `own_chance` is the share of the cache's earlier starts that were at this GOP.
    pub(in crate::policy) fn observe_start(
        &mut self,
        now: Time,
        gop: &Part,
        own_chance: f64,
        is_arrival: bool,
    ) {
        let pooled = self.pool.profile(now, &gop.rendition);
        let fleet_chance = pooled.map_or(0.0, |(profile, _)| profile.starts_at(gop.index))
            / self.pool.all_starts(now);
        let trust = self.fitted_trust();
        let (by_fleet, by_own) = (trust * fleet_chance, (1.0 - trust) * own_chance);
        let evidence = &mut self.evidence;
        // The pool has this cache's starts too. If it lacks this one, it is only not up to date.
        if by_fleet > 0.0 {
            evidence.judged = evidence.judged * DECAY + 1.0;
            evidence.explained = evidence.explained * DECAY + by_fleet / (by_fleet + by_own);
        }
        let left = fade(now.since(evidence.at), HALF_LIFE);
        evidence.starts = evidence.starts * left + 1.0;
        evidence.arrivals = evidence.arrivals * left + f64::from(is_arrival);
        evidence.at = now;
    }
}
