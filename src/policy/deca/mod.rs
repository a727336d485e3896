//! DECA: hold short prefixes where playback starts, so that a seek lands on or just after one.
//!
//! The paper cuts every video into segments of one prefix each, then merges the cheapest pair of
//! neighbours until the prefixes fit. A merge changes costs only within its own rendition, so the
//! order of merges there does not depend on the others. Each rendition is therefore merged away on
//! its own small heap, and one sort interleaves them as a global heap would have.

mod merge;
#[cfg(test)]
mod tests;

use super::{Demand, Stretch};
use crate::model::{Bytes, StartRules};

pub fn plan(demands: &[Demand], rules: &StartRules, budget: Bytes) -> Vec<Stretch> {
    let prefixes = demands.iter().enumerate();
    let prefixes = prefixes.flat_map(|(index, demand)| priced_prefixes(index, demand, rules));
    best_within(prefixes, demands, budget)
}

/// One rendition's prefixes in the order of their merges, each with the price at which it goes.
fn priced_prefixes<'a>(
    index: usize,
    demand: &'a Demand,
    rules: &'a StartRules,
) -> impl Iterator<Item = (f64, Stretch)> {
    let mut price: f64 = 0.0;
    merge::Merges::new(demand, rules).filter_map(move |(gops, cost)| {
        // A merge cannot happen before the dearest of those that lead up to it.
        price = price.max(cost);
        // A prefix that no start gains from would only waste a fetch, and room that L1 can use.
        (price > 0.0).then_some((
            price,
            Stretch {
                demand: index,
                gops,
            },
        ))
    })
}

/// A prefix, with its price and its size.
type Offer = (f64, Bytes, Stretch);

/// The dearest prefixes, up to the first that does not fit. Of equal ones, the later merge wins.
fn best_within(
    prefixes: impl Iterator<Item = (f64, Stretch)>,
    demands: &[Demand],
    budget: Bytes,
) -> Vec<Stretch> {
    // Most will not make it, and are dropped as they come to save sorting and memory.
    let (mut offers, mut least_price, mut limit) = (Vec::<Offer>::new(), 0.0, 1);
    for (price, prefix) in prefixes {
        if price >= least_price {
            let size = demands[prefix.demand].rendition.bytes(prefix.gops.clone());
            offers.push((price, size, prefix));
        }
        if offers.len() >= limit {
            if let Some(misfit) = first_misfit(&mut offers, budget) {
                least_price = offers[misfit].0;
                offers.drain(..misfit);
            }
            limit = 2 * offers.len();
        }
    }
    let fitting = first_misfit(&mut offers, budget).map_or(0, |misfit| misfit + 1);
    offers
        .drain(fitting..)
        .rev()
        .map(|(.., prefix)| prefix)
        .collect()
}

/// Sorts the offers, the cheapest first, and finds the dearest that the dearer leave no room for.
fn first_misfit(offers: &mut [Offer], budget: Bytes) -> Option<usize> {
    // Stable, so that equal prices stay in the order of their merges.
    offers.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut total: Bytes = 0;
    offers.iter().rposition(|&(_, size, _)| {
        total = total.saturating_add(size);
        total > budget
    })
}
