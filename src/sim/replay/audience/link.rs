//! An origin link whose transfers share its capacity equally.

use std::{collections::BTreeMap, time::Duration};

use crate::model::{Bytes, Time};

/// All transfers move at one rate. So it is enough to count the bits that a transfer would have got
/// since the beginning, and to note for each the count at which it is complete.
pub struct SharedLink<T> {
    /// The most that one transfer gets.
    fetch_bps: f64,
    capacity_bps: f64,
    carried_bits: f64,
    counted_at: Time,
    /// By the count at which each is complete, then in the order of their beginnings.
    transfers: BTreeMap<(u64, u64), T>,
    begun: u64,
}

impl<T> SharedLink<T> {
    /// With no `capacity_bps`, transfers never slow each other.
    pub fn new(fetch_bps: u64, capacity_bps: Option<u64>) -> Self {
        Self {
            fetch_bps: fetch_bps as f64,
            capacity_bps: capacity_bps.map_or(f64::INFINITY, |rate| rate as f64),
            carried_bits: 0.0,
            counted_at: Time::ZERO,
            transfers: BTreeMap::new(),
            begun: 0,
        }
    }

    pub fn begin(&mut self, now: Time, size: Bytes, transfer: T) {
        self.advance(now);
        self.begun += 1;
        let complete_at = (self.carried_bits + size as f64 * 8.0) as u64;
        self.transfers.insert((complete_at, self.begun), transfer);
    }

    /// When the next transfer will be complete, unless another begins before then.
    pub fn next_end(&self) -> Option<Time> {
        let (&(complete_at, _), _) = self.transfers.first_key_value()?;
        let seconds = (complete_at as f64 - self.carried_bits).max(0.0) / self.rate_bps();
        Some(self.counted_at + Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
    }

    /// Takes a transfer that is complete by `now`.
    pub fn take_complete(&mut self, now: Time) -> Option<T> {
        self.next_end().filter(|&end| end <= now)?;
        self.advance(now);
        Some(self.transfers.pop_first()?.1)
    }

    fn rate_bps(&self) -> f64 {
        (self.fetch_bps).min(self.capacity_bps / self.transfers.len() as f64)
    }

    fn advance(&mut self, now: Time) {
        if self.transfers.is_empty() {
            self.carried_bits = 0.0;
        } else {
            self.carried_bits += self.rate_bps() * now.seconds_since(self.counted_at);
        }
        self.counted_at = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transfers_slow_each_other_only_past_the_capacity() {
        for (capacity_bps, expected) in [(None, [1, 3]), (Some(16), [1, 3]), (Some(8), [2, 4])] {
            let mut link = SharedLink::new(8, capacity_bps);
            link.begin(Time::ZERO, 3, "long");
            link.begin(Time::ZERO, 1, "short");
            let ends = ["short", "long"].map(|name| {
                let end = link.next_end().unwrap();
                assert_eq!(link.take_complete(end), Some(name));
                end.since(Time::ZERO).as_secs()
            });
            assert_eq!(ends, expected);
        }
    }
}
