//! When each segment of a template or a list begins, and how long it lasts.

use std::{iter, time::Duration};

use anyhow::{Context, ensure};
use dash_mpd_core::SegmentTimeline;

/// Durations in manifests are rounded, so a remainder below this is no further segment.
pub const ROUNDING: Duration = Duration::from_millis(1);

pub struct Timing<'a> {
    /// Ticks a second.
    pub timescale: u64,
    /// The tick at which the period begins.
    pub offset: u64,
    pub timeline: Option<&'a SegmentTimeline>,
    /// In ticks.
    pub fixed_duration: Option<f64>,
    pub period: Option<Duration>,
}

pub struct Slot {
    pub number: u64,
    /// In ticks.
    pub time: u64,
    pub duration: Duration,
    pub is_past_period: bool,
}

pub fn to_duration(ticks: f64, timescale: f64) -> Duration {
    Duration::from_micros((ticks * 1e6 / timescale).round() as u64)
}

impl Timing<'_> {
    pub fn has_end(&self) -> bool {
        let is_counted = |timeline: &SegmentTimeline| {
            timeline
                .segments
                .last()
                .is_none_or(|last| last.r.unwrap_or(0) >= 0)
        };
        self.period.is_some() || self.timeline.is_some_and(is_counted)
    }

    /// With a fixed duration there is no last slot: the caller knows where to stop.
    pub fn slots(&self, first_number: u64) -> anyhow::Result<Box<dyn Iterator<Item = Slot> + '_>> {
        ensure!(self.timescale > 0, "its timescale is 0");
        match (self.timeline, self.fixed_duration) {
            (Some(timeline), _) => {
                ensure!(
                    timeline.segments.iter().all(|s| s.d > 0),
                    "its timeline has a duration of 0"
                );
                Ok(Box::new(self.timeline_slots(timeline, first_number)))
            }
            (None, Some(ticks)) => {
                ensure!(
                    ticks > 0.0 && ticks.is_finite(),
                    "its segment duration is {ticks}"
                );
                Ok(Box::new((0..).map(move |index| {
                    self.fixed_slot(first_number, index, ticks)
                })))
            }
            (None, None) => Ok(Box::new(iter::once(Slot {
                number: first_number,
                time: self.offset,
                duration: self
                    .period
                    .context("it has neither a duration nor a SegmentTimeline")?,
                is_past_period: false,
            }))),
        }
    }

    fn duration(&self, ticks: f64) -> Duration {
        to_duration(ticks, self.timescale as f64)
    }

    fn fixed_slot(&self, first_number: u64, index: u64, ticks: f64) -> Slot {
        let start = self.duration(index as f64 * ticks);
        let whole = self.duration((index + 1) as f64 * ticks) - start;
        let left = self
            .period
            .map_or(Duration::MAX, |period| period.saturating_sub(start));
        let is_past_period = left < ROUNDING;
        Slot {
            number: first_number.saturating_add(index),
            time: self.offset.saturating_add((index as f64 * ticks) as u64),
            duration: if is_past_period {
                whole
            } else {
                whole.min(left)
            },
            is_past_period,
        }
    }

    /// Leaves out the segments that end before the period begins.
    fn timeline_slots(
        &self,
        timeline: &SegmentTimeline,
        first_number: u64,
    ) -> impl Iterator<Item = Slot> {
        let ticks = |time: Duration| (time.as_secs_f64() * self.timescale as f64).round() as u64;
        let first_time = timeline.segments.first().and_then(|run| run.t).unwrap_or(0);
        let period_end = self.period.map(|period| {
            // A timeline that lies wholly past its period has lost its presentationTimeOffset.
            let end = self.offset.saturating_add(ticks(period));
            if first_time < end {
                end
            } else {
                first_time.saturating_add(ticks(period))
            }
        });
        let last_start =
            period_end.map_or(u64::MAX, |end| end.saturating_sub(ticks(ROUNDING).max(1)));
        let (mut next_time, mut next_number) = (0, first_number);
        timeline
            .segments
            .iter()
            .enumerate()
            .flat_map(move |(index, run)| {
                let (first, number) = (run.t.unwrap_or(next_time), run.n.unwrap_or(next_number));
                let count = match u64::try_from(run.r.unwrap_or(0)) {
                    Ok(repeats) => repeats + 1,
                    // A negative count repeats up to the next run, or to the end of the period.
                    Err(_) => {
                        let next_run = timeline.segments.get(index + 1).and_then(|next| next.t);
                        let until = next_run.or(period_end);
                        until.map_or(1, |until| until.saturating_sub(first).div_ceil(run.d))
                    }
                };
                let time_of = move |repeat: u64| first.saturating_add(repeat.saturating_mul(run.d));
                (next_time, next_number) = (time_of(count), number.saturating_add(count));
                (self.offset.saturating_sub(first) / run.d..count).map(move |repeat| Slot {
                    number: number.saturating_add(repeat),
                    time: time_of(repeat),
                    duration: self.duration(run.d as f64),
                    is_past_period: time_of(repeat) > last_start,
                })
            })
    }
}
