//! How often a viewer goes back to a GOP shortly before its latest request.
//!
//! Such a jump is a rewind, or a short skip in a player that drops its buffer and asks again. Where
//! these are common, as in lectures, what a viewer has just fetched is the likeliest to be hit.

use std::iter;

/// A jump of this many GOPs or more is an ordinary seek, which the viewing profile covers.
const REACH: usize = 48;
/// The counts start out as if nobody had gone back in this many seconds of viewing.
const PRIOR_S: f64 = 600.0;
/// All counts are halved after this many seconds of viewing, so that habits can change.
const REMEMBERED_S: f64 = 1e6;

#[derive(Debug, Clone)]
pub struct Rewinds {
    viewing_s: f64,
    /// For each distance in GOPs, how many jumps went at least that far back.
    at_least: [f64; REACH],
}

impl Default for Rewinds {
    fn default() -> Self {
        Self {
            viewing_s: 0.0,
            at_least: [0.0; REACH],
        }
    }
}

impl Rewinds {
    /// A viewer has asked for GOP `to`, `seconds` after it asked for GOP `from`.
    pub fn observe(&mut self, from: u32, to: u32, seconds: f64) {
        self.viewing_s += seconds;
        let distance = from.checked_sub(to).map(|gops| gops as usize);
        if let Some(passed) = distance.and_then(|gops| self.at_least.get_mut(..=gops)) {
            for count in passed {
                *count += 1.0;
            }
        }
        if self.viewing_s >= REMEMBERED_S {
            for count in self.counts() {
                *count /= 2.0;
            }
        }
    }

    pub fn counts(&mut self) -> impl Iterator<Item = &mut f64> {
        iter::once(&mut self.viewing_s).chain(&mut self.at_least)
    }

    /// For the GOP at this distance behind a viewer: how often a second it is asked for again, and
    /// how often it is then in the window of `prefix` GOPs that the viewer waits for.
    pub fn rates(&self, distance: u32, prefix: u32) -> (f64, f64) {
        let at_least = |gops: u32| self.at_least.get(gops as usize).copied().unwrap_or(0.0);
        let (requests, seconds) = (at_least(distance), self.viewing_s + PRIOR_S);
        let awaited = (requests - at_least(distance + prefix)).max(0.0);
        (requests / seconds, awaited / seconds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jump_back_counts_for_each_gop_that_is_fetched_again_and_a_far_one_for_none() {
        let mut rewinds = Rewinds::default();
        for (from, to) in [(10, 11), (11, 7), (500, 7), (7, 500)] {
            rewinds.observe(from, to, 100.0);
        }
        assert_eq!(
            [0, 2, 3, 4, 5].map(|distance| rewinds.rates(distance, 2)),
            [
                (0.001, 0.0),
                (0.001, 0.0),
                (0.001, 0.001),
                (0.001, 0.001),
                (0.0, 0.0)
            ]
        );
    }
}
