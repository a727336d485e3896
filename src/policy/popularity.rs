//! How often each GOP is started at and played, fading with a half-life.
//!
//! Old counts are not shrunk as time passes. New ones weigh more instead, relative to a landmark
//! time, and a reader divides by the weight of the present.

use std::{ops::AddAssign, sync::Arc, time::Duration};

use crate::{
    collections::{Keyed, Paging, Slot, Table, preload},
    model::{Fingerprint, Part, Rendition, Time},
};

/// Counts are rescaled once a new one weighs this much, to stay well inside an `f32`.
const MAX_WEIGHT: f64 = 256.0;
/// A rendition is forgotten below this count, which one request decays to in ten half-lives.
const FADED: f64 = 0.001;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Counts {
    pub starts: f64,
    pub plays: f64,
}

impl Counts {
    fn scaled(self, factor: f64) -> Self {
        Self {
            starts: self.starts * factor,
            plays: self.plays * factor,
        }
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.starts += other.starts;
        self.plays += other.plays;
    }
}

/// The counts of one rendition, as they weighed at `landmark`.
#[derive(Debug, Clone)]
pub struct Curve {
    pub rendition: Arc<Rendition>,
    pub landmark: Time,
    pub total: Counts,
    pub starts: Box<[f32]>,
    pub plays: Box<[f32]>,
}

impl Keyed for Curve {
    fn key(&self) -> u64 {
        self.rendition.content.0
    }
}

impl Curve {
    fn new(rendition: &Arc<Rendition>, now: Time) -> Self {
        let zeros = || rendition.gops().map(|_| 0.0).collect();
        Self {
            rendition: Arc::clone(rendition),
            landmark: now,
            total: Counts::default(),
            starts: zeros(),
            plays: zeros(),
        }
    }

    /// What a stored count of 1 is worth now.
    pub fn worth(&self, now: Time, half_life: Duration) -> f64 {
        fade(now.since(self.landmark), half_life)
    }

    fn move_landmark(&mut self, now: Time, half_life: Duration) {
        let worth = self.worth(now, half_life);
        for counts in [&mut self.starts, &mut self.plays] {
            counts.iter_mut().for_each(|count| *count *= worth as f32);
        }
        (self.total, self.landmark) = (self.total.scaled(worth), now);
    }
}

fn fade(age: Duration, half_life: Duration) -> f64 {
    (-age.div_duration_f64(half_life)).exp2()
}

/// All starts, and those since the last plan, as they weighed at `at`.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Drift {
    pub at: Time,
    pub all: f64,
    pub unplanned: f64,
}

#[derive(Debug)]
pub struct Popularity {
    half_life: Duration,
    curves: Table<Curve, 16>,
    drift: Drift,
}

impl Popularity {
    pub fn new(half_life: Duration) -> Self {
        Self {
            half_life,
            curves: Table::default(),
            drift: Drift::default(),
        }
    }

    pub fn restore(&mut self, curves: Vec<Curve>, drift: Drift) {
        curves.into_iter().for_each(|curve| self.curves.put(curve));
        self.drift = drift;
    }

    pub fn drift(&self) -> Drift {
        self.drift
    }

    pub fn count_start(&mut self, now: Time, gop: &Part) {
        let (curve, weight) = self.curve_and_weight(now, &gop.rendition);
        curve.starts[gop.index as usize] += weight as f32;
        curve.total.starts += weight;

        if !gop.rendition.live {
            let worth = fade(now.since(self.drift.at), self.half_life);
            self.drift = Drift {
                at: now,
                all: self.drift.all * worth + 1.0,
                unplanned: self.drift.unplanned * worth + 1.0,
            };
        }
    }

    pub fn count_play(&mut self, now: Time, gop: &Part) {
        let (curve, weight) = self.curve_and_weight(now, &gop.rendition);
        curve.plays[gop.index as usize] += weight as f32;
        curve.total.plays += weight;
    }

    fn curve_and_weight(&mut self, now: Time, rendition: &Arc<Rendition>) -> (&mut Curve, f64) {
        let curve = self
            .curves
            .get_or_insert(rendition.content.0, || Curve::new(rendition, now));
        let weight = curve.worth(now, self.half_life).recip();
        if weight <= MAX_WEIGHT {
            return (curve, weight);
        }
        curve.move_landmark(now, self.half_life);
        (curve, 1.0)
    }

    pub fn knows(&self, rendition: &Rendition) -> bool {
        self.curve_of(rendition.content).is_some()
    }

    pub fn half_life(&self) -> Duration {
        self.half_life
    }

    pub fn curve_of(&self, content: Fingerprint) -> Option<&Curve> {
        self.curves.get(content.0)
    }

    /// See [`Table::page`].
    pub fn page(&self, number: usize) -> Option<impl Iterator<Item = &Curve>> {
        Some(self.curves.page(number)?.map(|(_, curve)| curve))
    }

    /// Preloads the rows that counting a play of these GOPs will need.
    pub fn preload(&self, gops: &[&Part]) {
        self.curves
            .preload(gops.iter().map(|gop| gop.rendition.content.0));
        let count = |gop: &&Part| {
            self.curve_of(gop.rendition.content)?
                .plays
                .get(gop.index as usize)
        };
        let mut counts: Vec<&f32> = Vec::with_capacity(gops.len());
        counts.extend(gops.iter().filter_map(count));
        preload(counts.into_iter().copied());
    }

    pub fn of_rendition(&self, now: Time, rendition: &Rendition) -> Counts {
        self.read(now, rendition, |curve| curve.total)
    }

    pub fn of_gop(&self, now: Time, rendition: &Rendition, gop: u32) -> Counts {
        self.read(now, rendition, |curve| Counts {
            starts: curve.starts[gop as usize].into(),
            plays: curve.plays[gop as usize].into(),
        })
    }

    fn read(&self, now: Time, rendition: &Rendition, stored: impl Fn(&Curve) -> Counts) -> Counts {
        let curve = self.curve_of(rendition.content);
        let present = curve.map(|curve| stored(curve).scaled(curve.worth(now, self.half_life)));
        present.unwrap_or_default()
    }

    /// Whether the starts since the last plan are at least this share of all. Fading alone changes
    /// no proportion, so that share bounds how far demand can have moved.
    pub fn has_moved_by(&self, share: f64) -> bool {
        self.drift.unplanned > 0.0 && self.drift.unplanned >= self.drift.all * share
    }

    pub fn mark_planned(&mut self) {
        self.drift.unplanned = 0.0;
    }

    /// Says whether the rendition had any demand.
    pub fn forget(&mut self, rendition: &Rendition) -> bool {
        let slot = self.curves.slot(rendition.content.0);
        slot.map(|slot| self.curves.remove(slot)).is_some()
    }

    /// How many renditions have demand.
    pub fn len(&self) -> usize {
        self.curves.len()
    }

    /// Forgets the renditions on one page whose demand has faded away.
    pub fn forget_faded(&mut self, now: Time, page: usize) -> Paging {
        self.curves.retain_on(page, |curve| {
            (curve.total.starts + curve.total.plays) * curve.worth(now, self.half_life) >= FADED
        })
    }

    pub fn set_half_life(&mut self, now: Time, half_life: Duration) {
        if half_life != self.half_life {
            let slots: Vec<Slot> = self.curves.iter().map(|(slot, _)| slot).collect();
            for slot in slots {
                self.curves[slot].move_landmark(now, self.half_life);
            }
            self.half_life = half_life;
        }
    }
}
