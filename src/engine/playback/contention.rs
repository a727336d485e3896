//! Learns whether fetches slow each other down, which shows that the origin link is full.
//!
//! Each fetch is filed by how many ran beside it. If fetches in a crowd take much longer for each
//! byte than those in a smaller one did, another fetch would only take its share from the rest.

use std::{collections::VecDeque, time::Duration};

use crate::model::{Bytes, Time};

/// For about 1, 2, 4 and so on up to 128 or more fetches at once.
const BANDS: usize = 8;
const REMEMBERED_FETCHES: usize = 512;
/// A fetch is filed at most this long after its end. By then those beside it have been reported.
const FILED_WITHIN: Duration = Duration::from_secs(10);
/// A band's means follow about this many of its latest fetches.
const BAND_MEMORY: u32 = 24;
const ENOUGH_SAMPLES: u32 = 3;
/// One sample counts as at most this many times slower or faster than its band.
const LARGEST_STEP: f64 = 3.0;
/// Two bands are compared only if one has this many times as many fetches at once.
const LEAST_CONTRAST: f64 = 1.6;
/// The link is full if fetches are this many times slower than with fewer at once.
const FULL_SLOWDOWN: f64 = 1.4;
/// A full link stops the guesses that would measure it again, so that verdict must expire.
const VERDICT_LIFETIME: Duration = Duration::from_mins(30);
/// While nothing is known, this many fetches at once are tried even on a slow link.
const TRIAL_FETCHES: f64 = 6.0;

#[derive(Debug, Clone, Copy)]
struct Transfer {
    began: Time,
    ended: Time,
    size: Bytes,
}

/// The fetches that ran at about one concurrency. The means are of logarithms, so that they compare
/// as ratios.
#[derive(Debug, Clone, Copy, Default)]
struct Band {
    samples: u32,
    log_concurrency: f64,
    /// Of the seconds for each byte, with the wait for the first.
    log_pace: f64,
    sampled_at: Time,
}

#[derive(Debug, Default)]
pub struct Contention {
    /// In the order of their ends.
    transfers: VecDeque<Transfer>,
    /// How many of the oldest transfers are already in a band.
    filed: usize,
    bands: [Band; BANDS],
    /// How many fetches have lately run at once. An edge that reports a miss only after its fetch
    /// shows that in no other way.
    usual_concurrency: f64,
}

impl Contention {
    pub fn observe(&mut self, now: Time, size: Bytes, duration: Duration) {
        if duration.as_micros() == 0 {
            return;
        }
        self.transfers.push_back(Transfer {
            began: now - duration,
            ended: now,
            size: size.max(1),
        });
        while let Some(&next) = self.transfers.get(self.filed) {
            let patience = next.ended.since(next.began).saturating_mul(2);
            let is_crowded = self.transfers.len() - self.filed > REMEMBERED_FETCHES / 2;
            if now < next.ended + patience.min(FILED_WITHIN) && !is_crowded {
                break;
            }
            self.file(next);
            self.filed += 1;
        }
        if self.transfers.len() > REMEMBERED_FETCHES {
            self.transfers.pop_front();
            self.filed -= 1;
        }
    }

    /// Whether `more` fetches could join those that are known to be `under_way`. `keeps_up` says
    /// that one fetch is faster than its video plays, which is the only sign left when the link has
    /// never been seen less busy.
    pub fn has_room(&self, now: Time, under_way: usize, more: usize, keeps_up: bool) -> bool {
        let concurrency = (under_way as f64).max(self.usual_concurrency - 1.0) + more as f64;
        let mut known = self.bands[..=band_of(concurrency)]
            .iter()
            .rev()
            .filter(|band| band.samples >= ENOUGH_SAMPLES);
        let Some(busiest) = known.find(|band| now < band.sampled_at + VERDICT_LIFETIME) else {
            return true;
        };
        let quieter = known
            .filter(|band| busiest.log_concurrency - band.log_concurrency >= LEAST_CONTRAST.ln());
        match quieter.map(|band| band.log_pace).min_by(f64::total_cmp) {
            Some(best_pace) => busiest.log_pace - best_pace < FULL_SLOWDOWN.ln(),
            None => keeps_up || concurrency <= TRIAL_FETCHES,
        }
    }

    fn file(&mut self, transfer: Transfer) {
        let (mut overlap_s, mut sizes, mut squared_sizes) = (0.0, 0.0, 0.0);
        for other in &self.transfers {
            let shared_until = other.ended.min(transfer.ended);
            overlap_s += shared_until.seconds_since(other.began.max(transfer.began));
            sizes += other.size as f64;
            squared_sizes += (other.size as f64).powi(2);
        }
        // Sound and init objects are mostly latency, so their pace says nothing of the link.
        let (size, typical_size) = (transfer.size as f64, squared_sizes / sizes);
        let seconds = transfer.ended.seconds_since(transfer.began);
        if size < typical_size / 2.0 || seconds == 0.0 {
            return;
        }
        let concurrency = overlap_s / seconds;
        self.usual_concurrency += (concurrency - self.usual_concurrency) / 4.0;
        self.bands[band_of(concurrency)].add(transfer.ended, concurrency, seconds / size);
    }
}

impl Band {
    fn add(&mut self, at: Time, concurrency: f64, pace: f64) {
        if at >= self.sampled_at + VERDICT_LIFETIME {
            self.samples = self.samples.min(ENOUGH_SAMPLES - 1);
        }
        let mut step = pace.ln() - self.log_pace;
        if self.samples >= ENOUGH_SAMPLES {
            step = step.clamp(-LARGEST_STEP.ln(), LARGEST_STEP.ln());
        }
        self.samples = BAND_MEMORY.min(self.samples + 1);
        let weight = f64::from(self.samples).recip();
        self.log_pace += step * weight;
        self.log_concurrency += (concurrency.ln() - self.log_concurrency) * weight;
        self.sampled_at = at;
    }
}

fn band_of(concurrency: f64) -> usize {
    (concurrency.log2().round() as usize).min(BANDS - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs ten rounds at each concurrency, on a link that carries `lanes` fetches at full speed.
    fn after_rounds(concurrencies: &[u32], lanes: u32) -> (Contention, Time) {
        let (mut contention, mut now) = (Contention::default(), Time::ZERO);
        for &count in concurrencies.iter().flat_map(|count| [count; 10]) {
            let duration = Duration::from_secs(count.div_ceil(lanes).into());
            now = now + duration;
            for _ in 0..count {
                contention.observe(now, 1000, duration);
            }
        }
        (contention, now)
    }

    #[test]
    fn link_has_room_up_to_the_concurrency_at_which_fetches_slow_down() {
        for (lanes, expected) in [
            (1, [true, false, false]),
            (4, [true, true, false]),
            (16, [true, true, true]),
        ] {
            let (contention, now) = after_rounds(&[16, 4, 1], lanes);
            let has_room = |under_way| contention.has_room(now, under_way, 1, true);
            assert_eq!([0, 3, 15].map(has_room), expected, "{lanes} lanes");
        }
    }

    #[test]
    fn link_that_was_never_quiet_is_full_if_it_falls_behind_the_video() {
        let (contention, now) = after_rounds(&[16], 1);
        assert!(contention.has_room(now, 0, 1, true));
        assert!(!contention.has_room(now, 0, 1, false));
    }

    #[test]
    fn full_link_is_tried_again_later() {
        let (contention, now) = after_rounds(&[2, 1], 1);
        assert!(!contention.has_room(now, 1, 1, true));
        assert!(contention.has_room(now + VERDICT_LIFETIME, 1, 1, true));
    }
}
