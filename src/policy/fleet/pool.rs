//! The demand at all caches of a fleet, added up.
//!
//! A pool is a persistent map: a copy costs nothing, and later changes do not show in it. So each
//! cache reads a copy of its own, and no lock is shared.

use std::{sync::Arc, time::Duration};

use smallvec::SmallVec;

use crate::{
    model::{Fingerprint, Part, Rendition, Time},
    policy::{
        arrivals::{Arrivals, DecayedArrivals},
        curve::{Counts, Curve, Profile, fade},
    },
};

/// The same for every fleet, since its caches may each have another `half_life`.
pub(super) const HALF_LIFE: Duration = Duration::from_hours(7 * 24);
/// Each arrival is fitted singly, so a tally with more than this many is cut short.
const MAX_ARRIVALS: f64 = 10_000.0;

/// What viewers did at one GOP.
#[derive(Debug, Clone)]
pub struct Tally {
    pub gop: Part,
    pub counts: Counts,
    /// How many of the starts were a viewer's first in the video.
    pub arrivals: f64,
}

/// The demand for a family of renditions, or for a rendition that has none.
#[derive(Debug, Clone)]
pub(super) struct Title {
    pub curve: Curve,
    pub recent_arrivals: DecayedArrivals,
    /// Each rendition's counts, as they weighed at `counted_at`.
    pub renditions: SmallVec<[(Arc<Rendition>, Counts); 1]>,
    counted_at: Time,
}

impl Title {
    fn count(&mut self, now: Time, Tally { gop, counts, .. }: &Tally) {
        self.curve.count(now, HALF_LIFE, gop.index, *counts);
        let left = fade(now.since(self.counted_at), HALF_LIFE);
        self.counted_at = now;
        let mut is_known = false;
        for (rendition, own) in &mut self.renditions {
            *own = own.scaled(left);
            if rendition.content == gop.rendition.content {
                *own += *counts;
                is_known = true;
            }
        }
        if !is_known {
            self.renditions.push((Arc::clone(&gop.rendition), *counts));
        }
    }

    pub fn share_of(&self, rendition: &Rendition) -> Counts {
        let (mut own, mut all) = (Counts::default(), Counts::default());
        for (member, counts) in &self.renditions {
            all += *counts;
            if member.content == rendition.content {
                own = *counts;
            }
        }
        own.share_of(all)
    }
}

#[derive(Debug, Clone)]
pub struct Pool {
    pub(super) titles: imbl::HashMap<Fingerprint, Arc<Title>>,
    pub(super) arrivals: Arrivals,
    /// All starts, and the bytes of all plays, as they weighed at `at`.
    starts: f64,
    played_bytes: f64,
    at: Time,
    /// How many caches the fleet has.
    pub members: usize,
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            titles: imbl::HashMap::new(),
            arrivals: Arrivals::new(Time::ZERO),
            starts: 0.0,
            played_bytes: 0.0,
            at: Time::ZERO,
            members: 0,
        }
    }
}

impl Pool {
    /// Adds what viewers have just done.
    pub fn add_news(&mut self, now: Time, tally: &Tally) {
        let (title, arrivals) = self.add(now, tally);
        for _ in 0..tally.arrivals.min(MAX_ARRIVALS) as u32 {
            arrivals.observe(&mut title.recent_arrivals, now);
        }
    }

    /// Adds what a cache had learned before, which says nothing of the last hours.
    pub fn add_history(&mut self, now: Time, tally: &Tally) {
        let (title, arrivals) = self.add(now, tally);
        title.recent_arrivals.add_old(tally.arrivals, now);
        arrivals.all.add_old(tally.arrivals, now);
    }

    fn add(&mut self, now: Time, tally: &Tally) -> (&mut Title, &mut Arrivals) {
        let (rendition, left) = (&tally.gop.rendition, fade(now.since(self.at), HALF_LIFE));
        self.starts = self.starts * left + tally.counts.starts;
        self.played_bytes = self.played_bytes * left + tally.counts.plays * tally.gop.size() as f64;
        self.at = now;

        let title = self
            .titles
            .entry(rendition.family_key())
            .or_insert_with(|| {
                Arc::new(Title {
                    curve: Curve::new(rendition, now),
                    recent_arrivals: DecayedArrivals::default(),
                    renditions: SmallVec::new(),
                    counted_at: now,
                })
            });
        let title = Arc::make_mut(title);
        title.count(now, tally);
        (title, &mut self.arrivals)
    }

    /// Forgets the titles that have faded away, or have left the catalogue.
    pub fn forget_faded(&mut self, now: Time) {
        let is_gone = |title: &Title| {
            title.curve.has_faded(now, HALF_LIFE)
                || title.renditions.iter().all(|(one, _)| one.is_retired())
        };
        let gone = self.titles.iter().filter(|(_, title)| is_gone(title));
        for key in gone.map(|(&key, _)| key).collect::<Vec<_>>() {
            self.titles.remove(&key);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.titles.is_empty()
    }

    /// Never quite zero, so that it can divide.
    pub fn all_starts(&self, now: Time) -> f64 {
        (self.starts * fade(now.since(self.at), HALF_LIFE)).max(f64::MIN_POSITIVE)
    }

    /// How many bytes viewers play after a start, on average.
    pub fn bytes_per_start(&self) -> f64 {
        self.played_bytes / self.starts.max(f64::MIN_POSITIVE)
    }

    /// A rendition's demand, and its family's recent arrivals.
    pub fn profile(
        &self,
        now: Time,
        rendition: &Rendition,
    ) -> Option<(Profile<'_>, &DecayedArrivals)> {
        let title = self.titles.get(&rendition.family_key())?;
        let profile = Profile {
            curve: &title.curve,
            worth: title.curve.worth(now, HALF_LIFE),
            share: title.share_of(rendition),
        };
        Some((profile, &title.recent_arrivals))
    }

    pub fn arrivals(&self) -> &Arrivals {
        &self.arrivals
    }
}
