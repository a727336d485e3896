//! A cache's side of the exchange with its fleet.

use std::mem;

use super::{Cache, paged_lock::CacheAccess};
use crate::{
    engine::fleet::{Digest, DigestKind, Fleet, FleetFill, News},
    model::{Part, Time},
    policy::{
        Curve,
        fleet::{Prior, Tally},
    },
};

/// A history has the most started renditions, up to about this many GOPs.
const MAX_HISTORY_GOPS: usize = 1_000_000;

impl Digest {
    /// Takes what viewers have done since the last call.
    pub fn of_news(name: &str, cache: &mut impl CacheAccess) -> Self {
        let news = cache.with_lock(|cache| cache.demand.news.as_mut().map(mem::take));
        Self {
            cache: name.into(),
            kind: DigestKind::News,
            tallies: news.unwrap_or_default().into_tallies(),
        }
    }

    /// All that the cache has learned so far. That includes any news that has not been taken.
    pub fn of_history(name: &str, cache: &mut impl CacheAccess, number: u64) -> Self {
        Self {
            cache: name.into(),
            kind: DigestKind::History(number),
            tallies: history(cache),
        }
    }
}

fn history(cache: &mut impl CacheAccess) -> Vec<Tally> {
    let (now, half_life, arrivals_per_start) = cache.with_lock(|cache| {
        let evidence = cache.fleet_prior().map(|prior| prior.evidence);
        let known = evidence.filter(|evidence| evidence.starts > 0.0);
        let ratio = known.map_or(1.0, |evidence| evidence.arrivals / evidence.starts);
        (cache.now, cache.settings.half_life, ratio)
    });
    let starts = |curve: &Curve| {
        let starts = curve.total_at(now, half_life).starts;
        (!curve.rendition.live).then_some((starts, curve.rendition.content))
    };
    let mut renditions: Vec<_> = cache.curves(starts).collect();
    renditions.sort_by(|a, b| b.0.total_cmp(&a.0));

    let mut tallies = Vec::new();
    let most_started = renditions.into_iter().map(|(_, content)| content);
    for curve in cache.curves_of(most_started, |curve| Some(curve.clone())) {
        let worth = curve.worth(now, half_life);
        for gop in curve.rendition.gops() {
            let counts = curve.stored(gop).scaled(worth);
            if counts.starts + counts.plays > 0.0 {
                tallies.push(Tally {
                    gop: Part::new(&curve.rendition, gop),
                    counts,
                    arrivals: counts.starts * arrivals_per_start,
                });
            }
        }
        if tallies.len() >= MAX_HISTORY_GOPS {
            break;
        }
    }
    tallies
}

impl Cache {
    /// Takes a copy of what the fleet knows now.
    pub fn learn_from(&mut self, now: Time, fleet: &Fleet) {
        let Some(prior) = &mut self.demand.popularity.fleet else {
            return;
        };
        let (pool, ranking) = fleet.knowledge();
        prior.pool.clone_from(pool);
        if !prior.ranking.is_same(ranking) {
            prior.ranking.clone_from(ranking);
            self.fleet_fill.restart();
            self.schedule.plan_is_stale |= prior.tested_trust() > 0.0;
        }
        self.tick(now);
    }

    pub fn fleet_prior(&self) -> Option<&Prior> {
        self.demand.popularity.fleet.as_ref()
    }

    /// Begins afresh in the fleet that the settings name, or in none.
    pub(super) fn enter_fleet(&mut self) {
        self.demand.news = self.settings.fleet.as_ref().map(|_| News::default());
        self.demand.popularity.fleet = self.settings.learns_from_fleet().then(Prior::default);
        self.fleet_fill = FleetFill::default();
    }
}
