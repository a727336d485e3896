//! Picks the policy to recommend, and runs the further replays that its answer needs.

use std::time::Duration;

use super::trial::{Contender, Runner, Trial};
use crate::{
    model::Bytes,
    policy::Policy,
    sim::report::{Answer, Baseline},
};

/// The capacity that the answer is about.
pub fn middle(capacities: &[Bytes]) -> Bytes {
    capacities[capacities.len() / 2]
}

/// `None` if there is no policy to recommend.
pub fn find(
    runner: &Runner<'_>,
    baseline: Baseline<'_>,
    policies: &[Policy],
    capacities: &[Bytes],
) -> anyhow::Result<Option<Answer>> {
    let both_players = |policy, capacity| {
        [false, true].map(|early_start| Trial {
            contender: Contender::Live(policy),
            capacity,
            prefetch_ahead: Duration::ZERO,
            early_start,
        })
    };
    let capacity = middle(capacities);
    let outcomes = runner.run_all(&Vec::from_iter(
        policies.iter().flat_map(|&it| both_players(it, capacity)),
    ))?;
    let (pairs, _) = outcomes.as_chunks::<2>();
    // What unchanged players gain decides. The script's gain counts only where they gain nothing.
    let ranked = policies.iter().zip(pairs).map(|(&policy, pair)| {
        let [unchanged, snapping] = pair
            .each_ref()
            .map(|it| baseline.gain(capacity, &it.figures));
        let worth = if unchanged.is_worth_it() {
            unchanged.worth()
        } else {
            snapping.worth()
        };
        (
            (unchanged.is_worth_it(), worth),
            policy,
            pair,
            [unchanged, snapping],
        )
    });
    let Some((_, policy, pair, gains)) =
        ranked.reduce(|best, next| if next.0 > best.0 { next } else { best })
    else {
        return Ok(None);
    };

    let mut sizes = capacities.to_vec();
    sizes.sort_unstable();
    sizes.dedup();
    let at_sizes = runner.run_all(&Vec::from_iter(
        sizes.iter().flat_map(|&it| both_players(policy, it)),
    ))?;
    let by_capacity = (at_sizes.as_chunks::<2>().0.iter()).map(|pair| {
        pair.each_ref()
            .map(|it| baseline.gain(it.capacity_bytes, &it.figures))
    });
    Ok(Some(Answer {
        policy: policy.name(),
        gains,
        traffic: pair.each_ref().map(|it| baseline.traffic(&it.figures)),
        by_capacity: by_capacity.collect(),
        plain: baseline.plain,
        is_estimate: runner.sample.is_some(),
        span: runner.whole.span,
        config: runner.settings.config(policy, capacity),
    }))
}
