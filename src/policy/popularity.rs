//! A cache's curves of starts and plays: one for each rendition, and one for each family.

use std::{sync::Arc, time::Duration};

use super::{
    curve::{Counts, Curve, Profile, fade},
    fleet::Prior,
};
use crate::{
    collections::{Keyed, Paging, Slot, Table, preload},
    model::{Fingerprint, MediaKind, Part, Rendition, Retired, Time},
};

/// Viewers are taken to play a picture without separate sound once they have played this many GOPs
/// more than they would have with it.
const SILENT_PLAYS: f64 = 100.0;
/// A segment of sound lasts at most this many of the picture's GOPs.
const GOPS_PER_SOUND_SEGMENT: f64 = 5.0;

/// The starts and plays of all qualities of one video, added up GOP by GOP. See
/// [`Rendition::family`] for which renditions are added together.
#[derive(Debug)]
struct Family(Curve);

impl Keyed for Family {
    fn key(&self) -> u64 {
        self.0.rendition.family_key().0
    }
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
    families: Table<Family, 16>,
    drift: Drift,
    /// What the cache's fleet knows. `None` if it is in none, or its policy has no use for that.
    pub fleet: Option<Prior>,
}

impl Popularity {
    pub fn new(half_life: Duration) -> Self {
        Self {
            half_life,
            curves: Table::default(),
            families: Table::default(),
            drift: Drift::default(),
            fleet: None,
        }
    }

    pub fn restore(&mut self, curves: Vec<Curve>, drift: Drift) {
        let half_life = self.half_life;
        for curve in curves {
            if let Some(family) = self.family_mut(&curve.rendition, curve.landmark) {
                family.merge(&curve, half_life, 1.0);
            }
            self.curves.put(curve);
        }
        self.drift = drift;
    }

    pub fn drift(&self) -> Drift {
        self.drift
    }

    pub fn count_start(&mut self, now: Time, gop: &Part) {
        self.count(now, gop, Counts::START);
        if !gop.rendition.live {
            self.add_drift(now, 1.0);
        }
    }

    fn add_drift(&mut self, now: Time, starts: f64) {
        let worth = fade(now.since(self.drift.at), self.half_life);
        self.drift = Drift {
            at: now,
            all: self.drift.all * worth + starts,
            unplanned: self.drift.unplanned * worth + starts,
        };
    }

    pub fn count_play(&mut self, now: Time, gop: &Part, is_hit: bool) {
        self.count(now, gop, Counts::PLAY).hits += u64::from(is_hit);
    }

    fn count(&mut self, now: Time, gop: &Part, counts: Counts) -> &mut Curve {
        let (rendition, half_life) = (&gop.rendition, self.half_life);
        if let Some(family) = self.family_mut(rendition, now) {
            family.count(now, half_life, gop.index, counts);
        }
        let new = || Curve::new(rendition, now);
        let curve = self.curves.get_or_insert(rendition.content.0, new);
        curve.count(now, half_life, gop.index, counts);
        curve
    }

    fn family_mut(&mut self, rendition: &Arc<Rendition>, now: Time) -> Option<&mut Curve> {
        let new = || Family(Curve::new(rendition, now));
        Some(&mut self.families.get_or_insert(rendition.family?.0, new).0)
    }

    /// Shows a start to the fleet's prior, before it is counted here.
    pub fn judge_fleet(&mut self, now: Time, gop: &Part, is_arrival: bool) {
        if self.fleet.is_none() {
            return;
        }
        let own = self.profile(now, &gop.rendition);
        let own_chance = own.map_or(0.0, |own| own.starts_at(gop.index)) / self.all_starts(now);
        if let Some(fleet) = &mut self.fleet {
            fleet.observe_start(now, gop, own_chance, is_arrival);
        }
    }

    /// In all renditions that are not live. Never quite zero, so that it can divide.
    pub fn all_starts(&self, now: Time) -> f64 {
        let starts = self.drift.all * fade(now.since(self.drift.at), self.half_life);
        starts.max(f64::MIN_POSITIVE)
    }

    /// `None` if no rendition of its family has been asked for.
    pub fn profile(&self, now: Time, rendition: &Rendition) -> Option<Profile<'_>> {
        let curve = self.family_curve(rendition)?;
        let worth = curve.worth(now, self.half_life);
        let share = match rendition.family {
            Some(_) => (self.of_rendition(now, rendition)).share_of(curve.total.scaled(worth)),
            None => Counts {
                starts: 1.0,
                plays: 1.0,
            },
        };
        Some(Profile {
            curve,
            worth,
            share,
        })
    }

    /// The curve of the rendition's family, or its own if it has no family.
    pub fn family_curve(&self, rendition: &Rendition) -> Option<&Curve> {
        match rendition.family {
            Some(family) => Some(&self.families.get(family.0)?.0),
            None => self.curve_of(rendition.content),
        }
    }

    /// The sound that viewers play with a picture: the most played of `video`'s, or else its first.
    pub fn usual_sound<'a>(
        &self,
        now: Time,
        picture: &Rendition,
        video: &'a [Arc<Rendition>],
    ) -> Option<&'a Arc<Rendition>> {
        let plays = |rendition: &Rendition| self.of_rendition(now, rendition).plays;
        let sounds = video.iter().filter(|one| one.kind == MediaKind::Audio);
        let sound = sounds.rev().max_by(|a, b| plays(a).total_cmp(&plays(b)))?;
        let is_played = plays(picture) < plays(sound) * GOPS_PER_SOUND_SEGMENT + SILENT_PLAYS;
        (picture.kind == MediaKind::Video && is_played).then_some(sound)
    }

    /// Whether a plan's ranks for this rendition still count. In a fleet, a plan can have renditions
    /// that no viewer has asked for here.
    pub fn knows(&self, rendition: &Rendition) -> bool {
        self.curve_of(rendition.content).is_some()
            || (self.fleet.is_some() && !rendition.is_retired())
    }

    /// Whether a rendition or a family with this key has demand.
    pub fn has_key(&self, key: Fingerprint) -> bool {
        self.curve_of(key).is_some() || self.families.get(key.0).is_some()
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
        self.read(now, rendition, |curve| curve.stored(gop))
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

    /// Hands the counts of the GOPs that stay to the successor, and forgets the rest. Says whether
    /// the rendition had any demand.
    pub fn retire(&mut self, now: Time, retired: &Retired) -> bool {
        let Some(slot) = self.curves.slot(retired.rendition.content.0) else {
            return false;
        };
        let (old, half_life) = (self.curves.remove(slot), self.half_life);
        if let Some(family) = self.family_mut(&old.rendition, old.landmark) {
            family.merge(&old, half_life, -1.0);
        }
        let Some(successor) = retired
            .successor
            .as_ref()
            .filter(|_| retired.kept_gops().next().is_some())
        else {
            return true;
        };
        let kept = old.moved_to(successor, retired.kept_gops());
        if let Some(family) = self.family_mut(successor, kept.landmark) {
            family.merge(&kept, half_life, 1.0);
        }
        // A request for the successor may have been counted already.
        let curve = self
            .curves
            .get_or_insert(successor.content.0, || Curve::new(successor, kept.landmark));
        curve.merge(&kept, half_life, 1.0);
        curve.hits += old.hits;
        if old.rendition.live && !successor.live {
            self.add_drift(now, kept.total_at(now, half_life).starts);
        }
        true
    }

    /// How many renditions have demand.
    pub fn len(&self) -> usize {
        self.curves.len()
    }

    /// Forgets the curves on one page whose demand has faded away.
    pub fn forget_faded(&mut self, now: Time, page: usize) -> Paging {
        let is_alive = |curve: &Curve| !curve.has_faded(now, self.half_life);
        let families = self.families.retain_on(page, |family| is_alive(&family.0));
        match self.curves.retain_on(page, |curve| is_alive(curve)) {
            Paging::More => Paging::More,
            Paging::Done => families,
        }
    }

    pub fn set_half_life(&mut self, now: Time, half_life: Duration) {
        if half_life != self.half_life {
            let slots: Vec<Slot> = self.curves.iter().map(|(slot, _)| slot).collect();
            for slot in slots {
                self.curves[slot].move_landmark(now, self.half_life);
            }
            let slots: Vec<Slot> = self.families.iter().map(|(slot, _)| slot).collect();
            for slot in slots {
                self.families[slot].0.move_landmark(now, self.half_life);
            }
            self.half_life = half_life;
        }
    }
}
