//! Copies out the starts that a plan is made from, taking the lock once for each rendition.

use std::sync::Arc;

use super::{Cache, paged_lock::CacheAccess};
use crate::{
    model::{Rendition, Time},
    policy::{Counts, Curve, Demand, Planner, Profile},
};

/// A tuning cache plans for a mix of two curves: this share of its plays, and the rest of its starts.
/// One seek says little about the next, and a window that is often played saves origin bytes too.
const SPREAD: f64 = 0.5;
const STARTS_TO_SPREAD: f64 = 1.5;

/// In the same order on every run.
pub fn of(cache: &mut impl CacheAccess, planner: Planner, now: Time) -> Vec<Demand> {
    if planner != Planner::Deca {
        return each_by_itself(cache, now);
    }
    let mut renditions = cache.pages(|cache, page| {
        let curves = cache.demand.popularity.page(page)?;
        Some(curves.map(|curve| Arc::clone(&curve.rendition)).collect())
    });
    renditions.extend(favoured_by_fleet(cache));
    renditions.retain(|rendition| !rendition.live && !rendition.is_retired());
    renditions.sort_unstable_by_key(|rendition| rendition.content);
    renditions.dedup_by_key(|rendition| rendition.content);

    let read = |rendition| cache.with_lock(|cache: &mut Cache| expected(cache, rendition, now));
    renditions.into_iter().filter_map(read).collect()
}

/// The renditions of the fleet's likeliest starts, as far as those could fit the cache.
fn favoured_by_fleet(cache: &mut impl CacheAccess) -> Vec<Arc<Rendition>> {
    let (ranking, mut room, prefix) = cache.with_lock(|cache| {
        let prior = cache
            .fleet_prior()
            .filter(|prior| prior.tested_trust() > 0.0);
        let ranking = prior.map(|prior| prior.ranking.clone());
        let room = cache.storage.l2_budget(&cache.settings);
        (ranking, room, cache.settings.rules.prefix_gops)
    });
    let starts = ranking.iter().flat_map(|ranking| ranking.starts());
    let fitting = starts.map_while(|start| {
        room = room.checked_sub(start.gop.size() * u64::from(prefix))?;
        Some(Arc::clone(&start.gop.rendition))
    });
    fitting.collect()
}

/// The published baselines know neither families nor fleets.
fn each_by_itself(cache: &mut impl CacheAccess, now: Time) -> Vec<Demand> {
    let half_life = cache.with_lock(|cache| cache.settings.half_life);
    let copy = |curve: &Curve| {
        (curve.total.starts > 0.0 && !curve.rendition.live).then(|| {
            let worth = curve.worth(now, half_life);
            Demand::new(Arc::clone(&curve.rendition), &curve.starts, worth)
        })
    };
    cache.curves(copy).collect()
}

/// The rendition's share of its family's starts. In a fleet, the cache's own and the fleet's are
/// each taken as shares of all starts, and mixed by the cache's trust. A plan's mistakes linger in the
/// tuned split, so it waits until that trust has been tested.
fn expected(cache: &Cache, rendition: Arc<Rendition>, now: Time) -> Option<Demand> {
    let popularity = &cache.demand.popularity;
    let own = popularity.profile(now, &rendition);
    let sources = match &popularity.fleet {
        None => [(own, 1.0), (None, 0.0)],
        Some(prior) => [
            (
                own,
                (1.0 - prior.tested_trust()) / popularity.all_starts(now),
            ),
            (
                (prior.pool.profile(now, &rendition)).map(|(profile, _)| profile),
                prior.tested_trust() / prior.pool.all_starts(now),
            ),
        ],
    };
    let spread = if cache.is_tuning() { SPREAD } else { 0.0 };
    let mut starts = vec![0.0; rendition.gops().len()];
    for (profile, weight) in sources {
        if let Some(profile) = profile.filter(|profile| profile.curve.total.starts > 0.0) {
            add_starts(&mut starts, profile, weight, spread);
        }
    }
    Some(Demand::new(rendition, &starts, 1.0)).filter(|demand| !demand.starts.is_empty())
}

/// Adds a rendition's expected starts to each GOP's sum. The share `spread` of them is placed in
/// proportion to where viewers play, and the rest where they have started.
fn add_starts(sums: &mut [f32], profile: Profile<'_>, weight: f64, spread: f64) {
    let (curve, weight) = (profile.curve, weight * profile.start_worth());
    let Counts { starts, plays } = curve.total;
    // One viewer's plays are too thinly spread to matter, and would only make planning slow.
    let is_spread = starts * profile.worth >= STARTS_TO_SPREAD && plays > 0.0;
    let per_start = weight * (1.0 - spread);
    let per_play = if is_spread {
        weight * spread * starts / plays
    } else {
        0.0
    };
    for (gop, sum) in (0..).zip(sums) {
        let counts = curve.stored(gop);
        *sum += (counts.starts * per_start + counts.plays * per_play) as f32;
    }
}
