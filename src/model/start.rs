//! How playback starts, and the viewer's satisfaction with the wait or with a shifted start
//! position.
//!
//! Equation numbers are those of Tu, Steinbach, Muhammad and Li, "Proxy Caching for Video on
//! Demand Using Flexible Starting Point Selection".

use std::time::Duration;

use super::{Bytes, Rendition};

/// The four constants of equations 1 and 2.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Satisfaction {
    pub wait_score: f64,
    pub wait_penalty: f64,
    pub shift_score: f64,
    pub shift_penalty: f64,
}

impl Satisfaction {
    /// The fit to the paper's viewer tests.
    pub const PAPER: Self = Self {
        wait_score: 8.0,
        wait_penalty: 0.653,
        shift_score: 8.0,
        shift_penalty: 0.137,
    };

    /// Equation 1.
    pub fn of_wait(&self, wait_s: f64) -> f64 {
        (self.wait_score - self.wait_penalty * wait_s).max(0.0)
    }

    /// Equation 2.
    pub fn of_shift(&self, shift_s: f64) -> f64 {
        (self.shift_score - self.shift_penalty * shift_s).max(0.0)
    }

    /// A start that both waits and begins early. The paper has no such case: we add the penalties.
    pub fn of_both(&self, wait_s: f64, shift_s: f64) -> f64 {
        (self.of_wait(wait_s) - self.shift_penalty * shift_s).max(0.0)
    }

    /// Equation 5, with no wait and no shift.
    pub fn best(&self) -> f64 {
        self.wait_score.max(self.shift_score)
    }
}

/// The path from an edge to its origin.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Link {
    pub rate_bps: u64,
    pub latency: Duration,
}

impl Link {
    /// Equation 3, plus the latency.
    pub fn seconds_to_fetch(&self, size: Bytes) -> f64 {
        self.latency.as_secs_f64() + size as f64 * 8.0 / self.rate_bps as f64
    }

    pub fn time_to_fetch(&self, size: Bytes) -> Duration {
        Duration::try_from_secs_f64(self.seconds_to_fetch(size)).unwrap_or(Duration::MAX)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Immediate,
    Early,
    Wait,
}

/// One way to begin playback.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Start {
    pub mode: Mode,
    pub gop: u32,
    pub wait_s: f64,
    pub shift_s: f64,
    pub score: f64,
}

/// All that decides how a start is served and scored.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct StartRules {
    pub prefix_gops: u32,
    pub link: Link,
    pub max_shift: Duration,
    pub satisfaction: Satisfaction,
}

impl StartRules {
    /// The start exactly at `target`, when `missing` bytes of its window are not held.
    pub fn exact(&self, target: u32, missing: Bytes) -> Start {
        let (mode, wait_s, score) = if missing == 0 {
            (Mode::Immediate, 0.0, self.satisfaction.best())
        } else {
            let wait_s = self.link.seconds_to_fetch(missing);
            (Mode::Wait, wait_s, self.satisfaction.of_wait(wait_s))
        };
        Start {
            mode,
            gop: target,
            wait_s,
            shift_s: 0.0,
            score,
        }
    }

    /// The start at the cue point `cue` in place of `target`, unless that is too far back.
    pub fn early(&self, rendition: &Rendition, cue: u32, target: u32) -> Option<Start> {
        let shift_s = rendition.seconds_between(cue, target);
        (shift_s <= self.max_shift.as_secs_f64()).then(|| Start {
            mode: Mode::Early,
            gop: cue,
            wait_s: 0.0,
            shift_s,
            score: self.satisfaction.of_shift(shift_s),
        })
    }

    /// The bytes of the window at `first` that are not held.
    pub fn missing(&self, rendition: &Rendition, first: u32, held: impl Fn(u32) -> bool) -> Bytes {
        let window = rendition.window(first, self.prefix_gops);
        rendition.bytes(window.filter(|&gop| !held(gop)))
    }

    /// Equation 5: the better of waiting and the nearest earlier cue point. A tie waits.
    pub fn choose(&self, rendition: &Rendition, target: u32, held: impl Fn(u32) -> bool) -> Start {
        let exact = self.exact(target, self.missing(rendition, target, &held));
        self.improve(exact, rendition, held)
    }

    /// The nearest earlier cue point, if that scores above the exact start.
    pub fn improve(
        &self,
        exact: Start,
        rendition: &Rendition,
        held: impl Fn(u32) -> bool,
    ) -> Start {
        if exact.mode == Mode::Immediate {
            return exact;
        }
        let target = exact.gop;
        let window = rendition.window(target, self.prefix_gops);
        let mut held_in_a_row = window.take_while(|&gop| held(gop)).count() as u32;
        for cue in (0..target).rev() {
            let early = self.early(rendition, cue, target);
            let Some(early) = early.filter(|early| early.score > exact.score) else {
                break;
            };
            held_in_a_row = if held(cue) { held_in_a_row + 1 } else { 0 };
            if held_in_a_row >= self.prefix_gops && rendition.has_keyframe(cue) {
                return early;
            }
        }
        exact
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::fixtures::{rendition, rules};

    fn choose(rules: StartRules, held: &[u32], target: u32) -> Start {
        rules.choose(&rendition("a", &[100; 40]), target, |gop| {
            held.contains(&gop)
        })
    }

    #[test]
    fn worked_example_of_the_paper() {
        let before = choose(rules(1), &[0, 2], 2);
        let waiting = choose(rules(1), &[], 2);
        let after = choose(rules(1), &[0], 2);

        assert_eq!((waiting.mode, waiting.wait_s), (Mode::Wait, 1.0));
        assert_eq!(
            (after.mode, after.gop, after.shift_s),
            (Mode::Early, 0, 2.0)
        );
        assert!((waiting.score - 7.347).abs() < 1e-9);
        assert!((after.score - 7.726).abs() < 1e-9);
        assert!((before.score - after.score - 0.274).abs() < 1e-9);
    }

    #[test]
    fn one_second_of_waiting_beats_twelve_of_shift() {
        assert_eq!(choose(rules(1), &[0], 12).mode, Mode::Wait);
    }

    #[test]
    fn early_start_goes_to_the_nearest_whole_window() {
        assert_eq!(choose(rules(2), &[0, 1, 2, 4], 6).gop, 1);
        assert_eq!(choose(rules(2), &[5, 6], 6).gop, 5);
    }

    #[test]
    fn wait_counts_latency_and_only_the_missing_bytes() {
        let mut rules = rules(3);
        rules.link.latency = Duration::from_millis(250);
        assert_eq!(choose(rules, &[21], 20).wait_s, 2.25);
        assert_eq!(choose(rules, &[20, 21, 22], 20).wait_s, 0.0);
    }

    #[test]
    fn shift_can_be_capped_or_forbidden() {
        let mode = |seconds| {
            let max_shift = Duration::from_secs(seconds);
            choose(
                StartRules {
                    max_shift,
                    ..rules(1)
                },
                &[0],
                2,
            )
            .mode
        };
        assert_eq!([2, 1, 0].map(mode), [Mode::Early, Mode::Wait, Mode::Wait]);
    }

    #[test]
    fn last_window_is_as_short_as_the_video_makes_it() {
        assert_eq!(choose(rules(3), &[39], 39).mode, Mode::Immediate);
    }

    #[test]
    fn scores_stop_at_zero() {
        assert_eq!(Satisfaction::PAPER.of_wait(13.0), 0.0);
        assert_eq!(Satisfaction::PAPER.of_shift(59.0), 0.0);
    }
}
