//! The origin link, as learned from the fetches that the edge reports.

use std::{collections::VecDeque, time::Duration};

use super::contention::Contention;
use crate::{
    engine::{settings::Settings, storage::Transaction},
    model::{Bytes, Link, Object, Time},
};

/// The estimate is made from this many of the latest fetches.
const RECENT_FETCHES: usize = 48;
/// The first fetches are slowed by new connections, so there is no estimate before this many.
const ENOUGH_FETCHES: usize = 3;
/// Once that many are known, the estimate is renewed only every so many fetches, to save work.
const RENEWED_EVERY: usize = 8;
/// A fetch is left out if it was this many times slower than three quarters of the others.
const OUTLIER: f64 = 4.0;

#[derive(Debug, Clone, Copy)]
pub struct Fetch {
    pub size: Bytes,
    pub duration: Duration,
    pub first_byte: Option<Duration>,
}

/// Sums over the recent fetches that were no outliers. The rate is total bytes over total time, so
/// a tiny object cannot sway it.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct LinkEstimate {
    pub fetches: f64,
    pub bytes: f64,
    pub transfer_s: f64,
    pub first_bytes: f64,
    pub first_byte_s: f64,
}

#[derive(Debug, Default)]
pub struct OriginLink {
    /// Only this is in a checkpoint. It stands until enough new fetches are timed.
    pub estimate: LinkEstimate,
    recent: VecDeque<Fetch>,
    observed: usize,
    contention: Contention,
}

impl OriginLink {
    pub fn observe(&mut self, fetch: Fetch, settings: &Settings) {
        if self.recent.len() == RECENT_FETCHES {
            self.recent.pop_front();
        }
        self.recent.push_back(fetch);
        self.observed += 1;
        let is_due = self.observed < RECENT_FETCHES || self.observed.is_multiple_of(RENEWED_EVERY);
        if self.observed >= ENOUGH_FETCHES && is_due {
            let latency = self.in_force(settings).latency;
            self.estimate = LinkEstimate::of(self.recent.make_contiguous(), latency);
        }
    }

    /// Learns from a fetch that ended `now` how much fetches slow each other.
    pub fn observe_contention(&mut self, now: Time, fetch: Fetch) {
        self.contention.observe(now, fetch.size, fetch.duration);
    }

    /// The link's rate and latency. Each is the measured one if the settings say to learn it and
    /// there is an estimate, and otherwise the value in the settings.
    pub fn in_force(&self, settings: &Settings) -> Link {
        let given = settings.rules.link;
        let rate_bps = self.estimate.rate_bps().filter(|_| settings.learns_rate);
        let latency = self.estimate.latency().filter(|_| settings.learns_latency);
        Link {
            rate_bps: rate_bps.unwrap_or(given.rate_bps),
            latency: latency.unwrap_or(given.latency),
        }
    }

    /// Whether `more` fetches of objects like this one could begin without slowing the others.
    pub fn has_room(&self, storage: &Transaction<'_>, object: &Object, more: usize) -> bool {
        let link = self.in_force(storage.settings);
        let gop = object.part().filter(|part| part.is_gop());
        let keeps_up = gop.is_none_or(|gop| {
            link.time_to_fetch(gop.size()) < gop.rendition.duration_of(gop.index)
        });
        (self.contention).has_room(storage.now, storage.fills().len(), more, keeps_up)
    }
}

impl LinkEstimate {
    /// `latency` stands in for a first byte that was not timed.
    fn of(fetches: &[Fetch], latency: Duration) -> Self {
        let transfer = |fetch: &Fetch| {
            let waited = fetch.first_byte.unwrap_or(latency).min(fetch.duration);
            (fetch.size as f64, (fetch.duration - waited).as_secs_f64())
        };
        let mut transfers: Vec<(f64, f64)> = fetches.iter().map(transfer).collect();
        // The time for each byte of a small object says little, so the larger half sets the limit.
        transfers.sort_by(|a, b| a.0.total_cmp(&b.0));
        let pace = |&(bytes, seconds): &(f64, f64)| seconds / bytes.max(1.0);
        let slowest_pace = limit(transfers[transfers.len() / 2..].iter().map(pace).collect());
        transfers.retain(|transfer| pace(transfer) <= slowest_pace);

        let first_byte = |fetch: &Fetch| Some(fetch.first_byte?.min(fetch.duration).as_secs_f64());
        let mut waits: Vec<f64> = fetches.iter().filter_map(first_byte).collect();
        let timed_waits = waits.len();
        let longest_wait = limit(waits.clone());
        waits.retain(|&wait| wait <= longest_wait);
        let mean_wait = waits.iter().sum::<f64>() / waits.len().max(1) as f64;
        Self {
            fetches: fetches.len() as f64,
            bytes: transfers.iter().map(|(bytes, _)| bytes).sum(),
            transfer_s: transfers.iter().map(|(_, seconds)| seconds).sum(),
            first_bytes: timed_waits as f64,
            first_byte_s: mean_wait * timed_waits as f64,
        }
    }

    fn rate_bps(&self) -> Option<u64> {
        let rate_bps = self.bytes * 8.0 / self.transfer_s.max(1e-6);
        (self.fetches >= ENOUGH_FETCHES as f64).then(|| rate_bps.clamp(1.0, 1e15).round() as u64)
    }

    fn latency(&self) -> Option<Duration> {
        let mean = || Duration::from_secs_f64((self.first_byte_s / self.first_bytes).min(3600.0));
        (self.first_bytes >= ENOUGH_FETCHES as f64).then(mean)
    }
}

/// The value above which one of these counts as an outlier.
fn limit(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    let upper_quartile = values.get(values.len().saturating_sub(1) * 3 / 4);
    upper_quartile.map_or(0.0, |value| value * OUTLIER)
}
