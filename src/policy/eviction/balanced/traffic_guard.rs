//! Keeps origin traffic below LRU's.
//!
//! Where demand is flat and the cache tiny, favouring starts can cost more bytes than the forecasts
//! save. So an LRU is run on a sample of the keys, and the weight of starts is eased off for as long
//! as the real cache misses more of them than that LRU does.

use crate::{
    model::{Bytes, Fingerprint},
    policy::eviction::ghost_list::GhostList,
};

/// The sample is thinned whenever its LRU holds more objects than this.
const MAX_SAMPLE: usize = 4096;
/// The target is a little below LRU's traffic, since early starts add requests that LRU would not
/// have had.
const AIM: f64 = 0.995;
/// Fetching a tenth of the cache's size more than LRU would have reduces the weight of starts to
/// zero.
const GAIN: f64 = 10.0;
/// Bytes saved against LRU build up credit to this limit, so that a short bad period changes
/// nothing.
const MAX_CREDIT: f64 = 3.0;

#[derive(Debug)]
pub struct Guard {
    /// One key in `2^thinning` is sampled.
    pub thinning: u32,
    pub credit: f64,
    pub lru: GhostList,
}

impl Default for Guard {
    fn default() -> Self {
        Self {
            thinning: 0,
            credit: 1.0,
            lru: GhostList::default(),
        }
    }
}

impl Guard {
    /// The share of `seek_weight` that applies now, from 0 to 1.
    pub fn allowance(&self) -> f64 {
        self.credit.min(1.0)
    }

    pub fn observe(&mut self, object: Fingerprint, size: Bytes, is_hit: bool, capacity: Bytes) {
        if !is_sampled(object, self.thinning) {
            return;
        }
        let capacity = (capacity >> self.thinning).max(1);
        let lru_misses = self.lru.keep(object, size);
        self.lru.trim(capacity, usize::MAX);
        if self.lru.len() > MAX_SAMPLE {
            self.thinning += 1;
            for (object, size) in std::mem::take(&mut self.lru).iter() {
                if is_sampled(object, self.thinning) {
                    self.lru.keep(object, size);
                }
            }
        }
        let saved = (AIM * f64::from(lru_misses) - f64::from(!is_hit)) * size as f64;
        self.credit = (self.credit + GAIN * saved / capacity as f64).clamp(0.0, MAX_CREDIT);
    }
}

fn is_sampled(object: Fingerprint, thinning: u32) -> bool {
    object.0.leading_zeros() >= thinning
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allowance_falls_while_lru_would_hit_and_returns_when_it_would_not() {
        let mut guard = Guard::default();
        let mut run = |keys: u64, is_hit| {
            (0..2000)
                .for_each(|n| guard.observe(Fingerprint(0).then(&[n % keys]), 1, is_hit, 1000));
            guard.allowance()
        };
        assert_eq!([run(10, false), run(2000, true)], [0.0, 1.0]);
    }

    #[test]
    fn sample_stays_small() {
        let mut guard = Guard::default();
        (0..100_000).for_each(|n| guard.observe(Fingerprint(0).then(&[n]), 1, false, Bytes::MAX));
        assert!((MAX_SAMPLE / 4..=MAX_SAMPLE).contains(&guard.lru.len()));
    }
}
