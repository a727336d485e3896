//! PAPA, as DECA's paper describes it.
//!
//! Segments have one length, and each is a prefix and a suffix. Every suffix goes before any
//! prefix, each from its end. What is left of one makes more cue points, which is the improved form.

use super::demand::best_within;
use crate::{
    model::Bytes,
    policy::{Demand, Stretch},
};

pub fn plan(
    demands: &[Demand],
    prefix_gops: u32,
    segment_gops: u32,
    budget: Bytes,
) -> Vec<Stretch> {
    let segments = || segments(demands, segment_gops.max(prefix_gops));
    let prefix = |(weight, Stretch { demand, gops })| {
        let gops = demands[demand].rendition.window(gops.start, prefix_gops);
        (weight, Stretch { demand, gops })
    };
    let suffix_from_its_end = |(weight, Stretch { demand, gops })| {
        let suffix = (gops.start + prefix_gops..gops.end).rev();
        suffix.map(move |gop| {
            (
                weight,
                Stretch {
                    demand,
                    gops: gop..gop + 1,
                },
            )
        })
    };
    let size = |(_, Stretch { demand, gops })| demands[demand].rendition.bytes(gops);

    let mut plan = best_within(segments().map(prefix), demands, budget);
    let left = budget.saturating_sub(segments().map(prefix).map(size).sum());
    plan.extend(best_within(
        segments().flat_map(suffix_from_its_end),
        demands,
        left,
    ));
    plan
}

/// The segments in which playback starts, each with how often.
fn segments(demands: &[Demand], length: u32) -> impl Iterator<Item = (f64, Stretch)> {
    demands.iter().enumerate().flat_map(move |(index, demand)| {
        let by_segment = demand
            .starts
            .chunk_by(move |a, b| a.0 / length == b.0 / length);
        by_segment.map(move |starts| {
            let gops = demand
                .rendition
                .window(starts[0].0 / length * length, length);
            (
                demand.weight_of(starts),
                Stretch {
                    demand: index,
                    gops,
                },
            )
        })
    })
}
