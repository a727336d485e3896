//! How often each GOP of a rendition is started at and played, fading with a half-life.
//!
//! Old counts are not shrunk as time passes. New ones weigh more instead, relative to a landmark
//! time, and a reader divides by the weight of the present.

use std::{ops::AddAssign, sync::Arc, time::Duration};

use crate::{
    collections::Keyed,
    model::{Rendition, Time},
};

/// Counts are rescaled once a new one weighs this much, to stay well inside an `f32`.
const MAX_WEIGHT: f64 = 256.0;
/// A curve is forgotten below this count, which one request decays to in ten half-lives.
const FADED: f64 = 0.001;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Counts {
    pub starts: f64,
    pub plays: f64,
}

impl Counts {
    pub const START: Self = Self {
        starts: 1.0,
        plays: 0.0,
    };
    pub const PLAY: Self = Self {
        starts: 0.0,
        plays: 1.0,
    };

    pub fn scaled(self, factor: f64) -> Self {
        Self {
            starts: self.starts * factor,
            plays: self.plays * factor,
        }
    }

    /// Each count as a share of that in `whole`, from 0 to 1.
    pub fn share_of(self, whole: Self) -> Self {
        let share = |part: f64, whole: f64| (part / whole.max(f64::MIN_POSITIVE)).min(1.0);
        Self {
            starts: share(self.starts, whole.starts),
            plays: share(self.plays, whole.plays),
        }
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.starts += other.starts;
        self.plays += other.plays;
    }
}

/// The counts of one rendition, or of its whole family, as they weighed at `landmark`.
#[derive(Debug, Clone)]
pub struct Curve {
    pub rendition: Arc<Rendition>,
    pub landmark: Time,
    pub total: Counts,
    pub starts: Box<[f32]>,
    pub plays: Box<[f32]>,
    /// How many plays were hits since the server started. It does not fade.
    pub hits: u64,
}

impl Keyed for Curve {
    fn key(&self) -> u64 {
        self.rendition.content.0
    }
}

impl Curve {
    pub(super) fn new(rendition: &Arc<Rendition>, now: Time) -> Self {
        let zeros = || rendition.gops().map(|_| 0.0).collect();
        Self {
            rendition: Arc::clone(rendition),
            landmark: now,
            total: Counts::default(),
            starts: zeros(),
            plays: zeros(),
            hits: 0,
        }
    }

    /// The counts of some GOPs as those of another rendition. Each pair is a GOP here and there.
    pub(super) fn moved_to(
        &self,
        rendition: &Arc<Rendition>,
        gops: impl Iterator<Item = (u32, u32)>,
    ) -> Self {
        let mut moved = Self::new(rendition, self.landmark);
        for (from, to) in gops {
            moved.starts[to as usize] += self.starts[from as usize];
            moved.plays[to as usize] += self.plays[from as usize];
            moved.total += self.stored(from);
        }
        moved
    }

    /// What a stored count of 1 is worth now.
    pub fn worth(&self, now: Time, half_life: Duration) -> f64 {
        fade(now.since(self.landmark), half_life)
    }

    pub fn total_at(&self, now: Time, half_life: Duration) -> Counts {
        self.total.scaled(self.worth(now, half_life))
    }

    /// As stored: see [`Self::worth`].
    pub fn stored(&self, gop: u32) -> Counts {
        Counts {
            starts: self.starts[gop as usize].into(),
            plays: self.plays[gop as usize].into(),
        }
    }

    pub(super) fn has_faded(&self, now: Time, half_life: Duration) -> bool {
        let Counts { starts, plays } = self.total_at(now, half_life);
        starts + plays < FADED
    }

    pub(super) fn count(&mut self, now: Time, half_life: Duration, gop: u32, counts: Counts) {
        let mut weight = self.worth(now, half_life).recip();
        if weight > MAX_WEIGHT {
            self.move_landmark(now, half_life);
            weight = 1.0;
        }
        // Only the array that changes is touched, since each costs a wait for memory.
        let weighed = counts.scaled(weight);
        if counts.starts > 0.0 {
            self.starts[gop as usize] += weighed.starts as f32;
        }
        if counts.plays > 0.0 {
            self.plays[gop as usize] += weighed.plays as f32;
        }
        self.total += weighed;
    }

    /// Adds the counts of a curve with as many GOPs. A `sign` of -1 takes them out again.
    pub(super) fn merge(&mut self, other: &Self, half_life: Duration, sign: f64) {
        self.move_landmark(self.landmark.max(other.landmark), half_life);
        let factor = sign * other.worth(self.landmark, half_life);
        let own = self.starts.iter_mut().chain(&mut self.plays);
        for (count, &more) in own.zip(other.starts.iter().chain(&other.plays)) {
            *count = (*count + more * factor as f32).max(0.0);
        }
        self.total += other.total.scaled(factor);
        (self.total.starts, self.total.plays) =
            (self.total.starts.max(0.0), self.total.plays.max(0.0));
    }

    pub(super) fn move_landmark(&mut self, now: Time, half_life: Duration) {
        let worth = self.worth(now, half_life);
        for count in self.starts.iter_mut().chain(&mut self.plays) {
            *count *= worth as f32;
        }
        (self.total, self.landmark) = (self.total.scaled(worth), now);
    }
}

/// The demand for one rendition: the curve of its family, times its share of that family's counts.
#[derive(Debug, Clone, Copy)]
pub struct Profile<'a> {
    pub curve: &'a Curve,
    /// What a stored count of 1 is worth now.
    pub worth: f64,
    pub share: Counts,
}

impl Profile<'_> {
    /// What a stored start of the curve is worth now to this rendition.
    pub fn start_worth(&self) -> f64 {
        self.worth * self.share.starts
    }

    pub fn starts_at(&self, gop: u32) -> f64 {
        self.curve.stored(gop).starts * self.start_worth()
    }
}

/// What is left of a count after `age`.
pub fn fade(age: Duration, half_life: Duration) -> f64 {
    (-age.div_duration_f64(half_life)).exp2()
}
