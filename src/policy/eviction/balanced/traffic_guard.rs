//! Keeps origin traffic below LRU's.
//!
//! Where demand is flat and the cache tiny, favouring starts can cost more bytes than the forecasts
//! save. So an LRU is run on a sample of the keys, and the weight of starts is eased off for as long
//! as the real cache misses more of them than that LRU does.

use crate::{
    model::{Bytes, Fingerprint},
    policy::SampledLru,
};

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
    pub credit: f64,
    pub lru: SampledLru,
}

impl Default for Guard {
    fn default() -> Self {
        Self {
            credit: 1.0,
            lru: SampledLru::new(MAX_SAMPLE),
        }
    }
}

impl Guard {
    /// The share of `seek_weight` that applies now, from 0 to 1.
    pub fn allowance(&self) -> f64 {
        self.credit.min(1.0)
    }

    pub fn observe(&mut self, object: Fingerprint, size: Bytes, is_hit: bool, capacity: Bytes) {
        if !self.lru.samples(object) {
            return;
        }
        let room = self.lru.room(capacity);
        let lru_misses = self.lru.request(object, size, capacity);
        let saved = (AIM * f64::from(lru_misses) - f64::from(!is_hit)) * size as f64;
        self.credit = (self.credit + GAIN * saved / room as f64).clamp(0.0, MAX_CREDIT);
    }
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
}
