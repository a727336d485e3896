//! The origin link, as learned from the fetches that the edge reports.

use std::time::Duration;

use crate::{
    engine::settings::Settings,
    model::{Bytes, Link},
};

/// Each new fetch multiplies the earlier sums by this, so about the last fifty fetches count.
const DECAY: f64 = 0.98;
/// The first fetches are slowed by new connections, so there is no estimate before this many.
const ENOUGH_FETCHES: f64 = 3.0;

#[derive(Debug, Clone, Copy)]
pub struct Fetch {
    pub size: Bytes,
    pub duration: Duration,
    pub first_byte: Option<Duration>,
}

/// Exponentially decaying sums. The rate is total bytes over total time, so a tiny object cannot
/// sway it.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct LinkEstimate {
    pub fetches: f64,
    pub bytes: f64,
    pub transfer_s: f64,
    pub first_bytes: f64,
    pub first_byte_s: f64,
}

impl LinkEstimate {
    /// `latency` stands in for a first byte that was not timed.
    pub fn observe(&mut self, fetch: Fetch, latency: Duration) {
        let add = |sum: &mut f64, value: f64| *sum = *sum * DECAY + value;
        let waited = fetch.first_byte.unwrap_or(latency).min(fetch.duration);
        add(&mut self.fetches, 1.0);
        add(&mut self.bytes, fetch.size as f64);
        add(
            &mut self.transfer_s,
            (fetch.duration - waited).as_secs_f64(),
        );
        if fetch.first_byte.is_some() {
            add(&mut self.first_bytes, 1.0);
            add(&mut self.first_byte_s, waited.as_secs_f64());
        }
    }

    fn rate_bps(&self) -> Option<u64> {
        let rate_bps = self.bytes * 8.0 / self.transfer_s.max(1e-6);
        (self.fetches >= ENOUGH_FETCHES).then(|| rate_bps.clamp(1.0, 1e15).round() as u64)
    }

    fn latency(&self) -> Option<Duration> {
        let mean = || Duration::from_secs_f64((self.first_byte_s / self.first_bytes).min(3600.0));
        (self.first_bytes >= ENOUGH_FETCHES).then(mean)
    }

    /// The link to go by: the settings, and the estimate wherever they leave a value open.
    pub fn in_force(&self, settings: &Settings) -> Link {
        let given = settings.rules.link;
        let rate_bps = self.rate_bps().filter(|_| settings.learns_rate);
        let latency = self.latency().filter(|_| settings.learns_latency);
        Link {
            rate_bps: rate_bps.unwrap_or(given.rate_bps),
            latency: latency.unwrap_or(given.latency),
        }
    }
}
