//! Measures how long a segment plays. Once its buffer is full, a player fetches at that pace.

use std::time::Duration;

use smallvec::SmallVec;

use crate::model::Time;

const KEPT_LAPS: usize = 8;
/// A longer lap is ever more likely to have a pause in it.
const LONGEST_LAP: u32 = 32;
/// Faster than this, the player is filling its buffer. Slower, it was paused.
const PLAUSIBLE_S: std::ops::RangeInclusive<f64> = 0.4..=30.0;

/// The time for each of some segments in a row.
#[derive(Debug, Clone, Copy)]
pub struct Lap {
    seconds: f64,
    segments: u32,
}

/// Times one viewer's unbroken run of segments. Each lap is as long as all before it, so that the
/// long laps come after the buffer has filled.
#[derive(Debug, Clone, Copy)]
pub struct Stopwatch {
    pub segments: u32,
    lap_began: (u32, Time),
}

impl Stopwatch {
    pub fn start(now: Time) -> Self {
        Self {
            segments: 0,
            lap_began: (0, now),
        }
    }

    pub fn count_segment(&mut self, now: Time) -> Option<Lap> {
        self.segments = self.segments.saturating_add(1);
        let (before, began) = self.lap_began;
        let segments = self.segments - before;
        (segments >= before.min(LONGEST_LAP)).then(|| {
            self.lap_began = (self.segments, now);
            Lap {
                seconds: now.seconds_since(began) / f64::from(segments.max(1)),
                segments,
            }
        })
    }
}

/// The longest laps of a series.
#[derive(Debug, Default)]
pub struct Pace(SmallVec<[Lap; 2]>);

impl Pace {
    pub fn note(&mut self, lap: Lap) {
        let place = self.0.partition_point(|kept| kept.segments >= lap.segments);
        if PLAUSIBLE_S.contains(&lap.seconds) && place < KEPT_LAPS {
            self.0.truncate(KEPT_LAPS - 1);
            self.0.insert(place, lap);
        }
    }

    /// The median of these series' laps, if those add up to `least_segments`. A long lap counts for
    /// far more than a short one.
    pub fn of_all<'a>(
        paces: impl Iterator<Item = &'a Self>,
        least_segments: u32,
    ) -> Option<Duration> {
        let mut laps: Vec<Lap> = paces.flat_map(|pace| pace.0.iter().copied()).collect();
        laps.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        let weight = |lap: &Lap| u64::from(lap.segments).pow(2);
        let mut rest = laps.iter().map(weight).sum::<u64>().div_ceil(2);
        let median = laps.iter().find(|lap| {
            rest = rest.saturating_sub(weight(lap));
            rest == 0
        })?;
        let segments: u64 = laps.iter().map(|lap| u64::from(lap.segments)).sum();
        (segments >= least_segments.into()).then(|| rounded(median.seconds))
    }
}

/// Most logs have whole seconds, and most packagers cut at whole seconds.
fn rounded(seconds: f64) -> Duration {
    let is_whole = (seconds - seconds.round()).abs() <= seconds * 0.07;
    let tenths = if is_whole {
        seconds.round() * 10.0
    } else {
        (seconds * 10.0).round()
    };
    Duration::from_millis(tenths as u64 * 100)
}
