//! How soon a rendition's next viewer will come.
//!
//! Each viewer is taken to be followed by more: some within minutes, some within days. How many at
//! each pace differs between services, so it is learned from the cache's own traffic. This is a
//! Hawkes process, fitted by online expectation maximisation.

use std::{array, f64::consts::LN_2, time::Duration};

use crate::model::Time;

pub const PACES: usize = 5;
/// The time scales, or *paces*, on which one viewer predicts the next: three minutes to three
/// weeks.
const HALF_LIVES_S: [f64; PACES] = [180.0, 1800.0, 18_000.0, 180_000.0, 1_800_000.0];
/// Each arrival multiplies the earlier evidence by this, so about the last 500 arrivals count.
const DECAY: f64 = 0.998;
/// Before there is any evidence, each viewer is assumed to be followed by this many others at each
/// pace.
const FIRST_GUESS: f64 = 0.1;

/// Past arrivals, decayed at each pace up to the time `at`.
#[derive(Debug, Clone, Copy, Default)]
pub struct DecayedArrivals {
    pub at: Time,
    pub levels: [f64; PACES],
}

impl DecayedArrivals {
    pub fn of(arrivals: f64, at: Time) -> Self {
        Self {
            at,
            levels: [arrivals; PACES],
        }
    }

    /// Each half-life is ten times the one before, so one exponential gives all five decay factors.
    fn levels_at(&self, now: Time) -> [f64; PACES] {
        let mut left = (-now.seconds_since(self.at) / HALF_LIVES_S[PACES - 1]).exp2();
        let mut levels = self.levels;
        for level in levels.iter_mut().rev() {
            *level *= left;
            // Much smaller numbers become subnormal, and arithmetic on those is slow.
            left = if left > 1e-15 { left.powi(10) } else { 0.0 };
        }
        levels
    }

    /// Adds arrivals of the last days, whose times are not known.
    pub fn add_old(&mut self, arrivals: f64, now: Time) {
        (self.levels, self.at) = (self.levels_at(now), now);
        for level in &mut self.levels[PACES - 2..] {
            *level += arrivals;
        }
    }

    fn add_one(&mut self, now: Time) {
        *self = Self {
            at: now,
            levels: self.levels_at(now).map(|level| level + 1.0),
        };
    }
}

#[derive(Debug, Clone)]
pub struct Arrivals {
    /// Of all renditions together.
    pub all: DecayedArrivals,
    /// For each pace, how many arrivals it predicted.
    pub followers: [f64; PACES],
    /// For each pace, how many earlier arrivals could have been followed by another.
    pub chances: [f64; PACES],
}

impl Arrivals {
    pub fn new(now: Time) -> Self {
        Self {
            all: DecayedArrivals::of(0.0, now),
            followers: [0.0; PACES],
            chances: [0.0; PACES],
        }
    }

    pub fn forecast(&self, now: Time) -> Forecast {
        let strengths =
            array::from_fn(|pace| self.followers_each(pace) * LN_2 / HALF_LIVES_S[pace]);
        Forecast { now, strengths }
    }

    /// A function from recent arrivals to how many more they predict within `horizon`.
    pub fn followers_within(
        &self,
        horizon: Duration,
        now: Time,
    ) -> impl Fn(&DecayedArrivals) -> f64 + use<> {
        let come = |pace: usize| 1.0 - (-horizon.as_secs_f64() / HALF_LIVES_S[pace]).exp2();
        let strengths = array::from_fn(|pace| self.followers_each(pace) * come(pace));
        move |recent_arrivals| Forecast { now, strengths }.rate(recent_arrivals)
    }

    fn followers_each(&self, pace: usize) -> f64 {
        (self.followers[pace] + FIRST_GUESS) / (self.chances[pace] + 1.0)
    }

    pub fn observe(&mut self, recent_arrivals: &mut DecayedArrivals, now: Time) {
        let (rates, levels) = (
            self.forecast(now).rates(recent_arrivals),
            self.all.levels_at(now),
        );
        let total = rates.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        for pace in 0..PACES {
            self.followers[pace] = self.followers[pace] * DECAY + rates[pace] / total;
            self.chances[pace] =
                self.chances[pace] * DECAY + (self.all.levels[pace] - levels[pace]);
        }
        self.all.add_one(now);
        recent_arrivals.add_one(now);
    }
}

pub struct Forecast {
    now: Time,
    /// For each pace, the arrivals a second that one recent arrival predicts.
    strengths: [f64; PACES],
}

impl Forecast {
    /// Arrivals a second.
    pub fn rate(&self, recent_arrivals: &DecayedArrivals) -> f64 {
        self.rates(recent_arrivals).iter().sum()
    }

    fn rates(&self, recent_arrivals: &DecayedArrivals) -> [f64; PACES] {
        let levels = recent_arrivals.levels_at(self.now);
        array::from_fn(|pace| levels[pace] * self.strengths[pace])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rate a minute after one arrival over that a day after, when each video gets two viewers.
    fn steepness(apart: Duration) -> f64 {
        let (mut arrivals, mut now) = (Arrivals::new(Time::ZERO), Time::ZERO);
        for _ in 0..300 {
            let mut video = DecayedArrivals::default();
            for _ in 0..2 {
                arrivals.observe(&mut video, now);
                now = now + apart;
            }
        }
        let rate_after = |time| {
            arrivals
                .forecast(now + time)
                .rate(&DecayedArrivals::of(1.0, now))
        };
        rate_after(Duration::from_mins(1)) / rate_after(Duration::from_hours(24))
    }

    #[test]
    fn pace_of_returns_is_learned() {
        assert!(steepness(Duration::from_mins(2)) > 100.0 * steepness(Duration::from_hours(48)));
    }
}
