//! Scores the next few candidates for eviction, and returns the two least valuable.

use smallvec::SmallVec;

use super::{Audience, Balanced, Use, playheads::Playheads};
use crate::{
    collections::{Slot, preload},
    model::{Object, Part},
    policy::{
        Curve, EvictionContext, Popularity, Profile,
        arrivals::{DecayedArrivals, Forecast},
        fleet::Pool,
    },
};

/// How many objects are compared for each eviction. Twice as many would gain about 1% in wait and
/// in origin bytes, for twice the work.
pub const CANDIDATES: usize = 16;

type Few<T> = SmallVec<[T; CANDIDATES]>;

/// What is the same for all candidates.
struct Appraiser<'a> {
    policy: &'a Balanced,
    popularity: &'a Popularity,
    forecast: Forecast,
    /// How much the cache's own arrivals count: 1 unless it is in a fleet.
    own_weight: f64,
    fleet: Option<FleetForecast<'a>>,
    starts_per_arrival: f64,
    /// The mean length of a play, in GOPs.
    length: f64,
    seek_weight: f64,
}

struct FleetForecast<'a> {
    pool: &'a Pool,
    forecast: Forecast,
    /// How much an arrival anywhere in the fleet counts here.
    weight: f64,
}

/// An object's expected hits a second, without the costly part that comes from the viewers who
/// are playing its rendition now.
#[derive(Default)]
struct Estimate<'a> {
    requests: f64,
    /// The hits that come from starts, when a viewer is waiting. A start waits for only its window
    /// but plays much more, so this is scaled by that ratio to be comparable with `requests`.
    awaited: f64,
    seek_weight: f64,
    /// Viewers who may be on their way to it or come back to it, and would add to both rates.
    viewers: Option<(&'a Part, &'a Playheads)>,
}

impl Estimate<'_> {
    fn worth(&self, (more_requests, more_awaited): (f64, f64)) -> f64 {
        (1.0 - self.seek_weight) * (self.requests + more_requests)
            + self.seek_weight * (self.awaited + more_awaited)
    }
}

/// The two least valuable candidates. Of two with equal worth, the one nearer the front is evicted
/// first.
pub fn least_two(policy: &Balanced, context: &EvictionContext<'_>) -> [Option<Slot>; 2] {
    let prior = context.popularity.fleet.as_ref();
    let appraiser = Appraiser {
        own_weight: 1.0 - prior.map_or(0.0, |prior| prior.trust()),
        fleet: prior.map(|prior| FleetForecast {
            pool: &prior.pool,
            forecast: prior.pool.arrivals().forecast(policy.now),
            weight: prior.trust() * prior.audience_share(policy.now),
        }),
        policy,
        popularity: context.popularity,
        forecast: policy.arrivals.forecast(policy.now),
        starts_per_arrival: policy.shape.starts_per_arrival(),
        length: policy.shape.plays_per_start(),
        seek_weight: policy.seek_weight(),
    };
    let slots: Few<Slot> = policy.ring.iter().take(CANDIDATES).collect();
    policy.ring.preload(&slots);
    let objects: Few<&Object> = slots
        .iter()
        .map(|&slot| (context.object_in)(slot))
        .collect();
    let estimates = appraiser.estimate_all(&slots, &objects);

    // Worth is never negative, so its bits sort as it does.
    let floor =
        |(place, estimate): (usize, &Estimate<'_>)| (estimate.worth((0.0, 0.0)).to_bits(), place);
    let mut floors: Few<_> = estimates.iter().enumerate().map(floor).collect();
    floors.sort_unstable();
    let mut least = [(u64::MAX, usize::MAX); 2];
    for (floor, place) in floors {
        // Present viewers only add to an object's worth, so the remaining candidates cannot be
        // lower.
        if (floor, place) > least[1] {
            break;
        }
        let estimate = &estimates[place];
        let rates = (estimate.viewers).map(|(gop, viewers)| appraiser.viewers_rates(gop, viewers));
        let worth = estimate.worth(rates.unwrap_or_default());
        let ranked = (worth.to_bits(), place);
        least = [least[0].min(ranked), least[1].min(least[0].max(ranked))];
    }
    least.map(|(_, place)| slots.get(place).copied())
}

impl<'a> Appraiser<'a> {
    /// Each step is done for all candidates before the next, so that their waits for memory
    /// overlap.
    fn estimate_all(&self, slots: &[Slot], objects: &[&'a Object]) -> Few<Estimate<'a>> {
        let parts = || objects.iter().map(|object| object.part());
        preload(parts().flatten().map(|part| part.rendition.content));
        let curve = |part: Option<&Part>| self.popularity.family_curve(&part?.rendition);
        let curves: Few<Option<&Curve>> = parts().map(curve).collect();
        preload(parts().zip(&curves).map(|(part, &curve)| {
            let (gop, curve) = (part?.index as usize, curve?);
            Some((*curve.plays.get(gop)?, *curve.starts.get(gop)?))
        }));
        let audience = |part: Option<&Part>| self.policy.audiences.get(part?.rendition.content.0);
        let audiences: Few<Option<&Audience>> = parts().map(audience).collect();
        preload(audiences.iter().flatten().map(|audience| {
            (
                audience.recent_arrivals,
                audience.playheads.0.first().copied(),
            )
        }));

        let estimate = |place: usize| match objects[place] {
            Object::Listed(part) => self.estimate(part, audiences[place]),
            Object::Unlisted(..) => {
                let Use { at, hits } = self.policy.uses[slots[place] as usize];
                let requests = self.forecast.rate(&DecayedArrivals::of(hits.into(), at));
                Estimate {
                    requests,
                    ..Estimate::default()
                }
            }
        };
        (0..slots.len()).map(estimate).collect()
    }

    /// What the rendition's present viewers add to a GOP's `requests`, and to its `awaited`.
    fn viewers_rates(&self, gop: &Part, viewers: &Playheads) -> (f64, f64) {
        let (now, prefix) = (self.policy.now, self.policy.config.prefix_gops);
        let (returning, awaited) = viewers.rewind_rates(gop, now, &self.policy.rewinds, prefix);
        (
            viewers.rate(gop, now, self.length) + returning,
            awaited * self.length / f64::from(prefix),
        )
    }

    fn estimate(&self, part: &'a Part, audience: Option<&'a Audience>) -> Estimate<'a> {
        let (rendition, now) = (&part.rendition, self.policy.now);
        let arriving = match rendition.family {
            Some(family) => self.policy.audiences.get(family.0),
            None => audience,
        };
        let own = self.popularity.profile(now, rendition).map(|profile| {
            let arrivals = arriving.map_or(0.0, |it| self.forecast.rate(&it.recent_arrivals));
            self.rates(part, profile, arrivals * self.own_weight)
        });
        let pooled = self.fleet.as_ref().and_then(|fleet| {
            let (profile, recent_arrivals) = fleet.pool.profile(now, rendition)?;
            let arrivals = fleet.forecast.rate(recent_arrivals) * fleet.weight;
            Some(self.rates(part, profile, arrivals))
        });
        let (own, pooled) = (own.unwrap_or_default(), pooled.unwrap_or_default());
        let (requests, awaited) = (own.0 + pooled.0, own.1 + pooled.1);
        if is_index(part) {
            return Estimate {
                requests,
                ..Estimate::default()
            };
        }
        Estimate {
            requests,
            awaited,
            seek_weight: self.seek_weight,
            viewers: audience.map(|audience| (part, &audience.playheads)),
        }
    }

    /// What new viewers add to a part's `requests` and `awaited`, at `arrivals` a second in its
    /// family.
    fn rates(&self, part: &Part, profile: Profile<'_>, arrivals: f64) -> (f64, f64) {
        let Profile {
            curve,
            worth,
            share,
        } = profile;
        let starts_per_second = arrivals * self.starts_per_arrival;
        if is_index(part) {
            let share = share.starts.max(share.plays);
            return (starts_per_second * self.length * share, 0.0);
        }
        let prefix = self.policy.config.prefix_gops;
        let (plays, starts) = (self.policy.shape).per_start(curve, worth, part.index, prefix);
        (
            starts_per_second * plays * share.plays,
            starts_per_second * starts * self.length / f64::from(prefix) * share.starts,
        )
    }
}

/// Whether it is an init object or a file's index, which every start needs.
fn is_index(part: &Part) -> bool {
    !part.is_gop() || part.rendition.holds_index(part.index)
}
