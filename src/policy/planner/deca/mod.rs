//! DECA: hold short prefixes where playback starts, so that a seek lands on or just after one.
//!
//! The paper cuts every video into segments of one prefix each, then merges the cheapest pair of
//! neighbours until the prefixes fit. A merge changes costs only within its own rendition, so the
//! order of merges there does not depend on the others. Each rendition is therefore merged away on
//! its own small heap, and one sort interleaves them as a global heap would have.

mod merge;
#[cfg(test)]
mod tests;

use super::demand::best_within;
use crate::{
    model::{Bytes, StartRules},
    policy::{Demand, Stretch},
};

pub fn plan<'a>(
    demands: &'a [Demand],
    rules: &dyn Fn(usize) -> &'a StartRules,
    budget: Bytes,
) -> Vec<Stretch> {
    let prefixes = demands.iter().enumerate();
    let prefixes =
        prefixes.flat_map(|(index, demand)| priced_prefixes(index, demand, rules(index)));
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
