//! WGOP, a comparison in DECA's paper: hold the GOPs at which playback starts most often.

use super::demand::best_within;
use crate::{
    model::Bytes,
    policy::{Demand, Stretch},
};

pub fn plan(demands: &[Demand], budget: Bytes) -> Vec<Stretch> {
    let gops = demands.iter().enumerate().flat_map(|(index, demand)| {
        demand.starts.iter().map(move |&(gop, count)| {
            let stretch = Stretch {
                demand: index,
                gops: gop..gop + 1,
            };
            (f64::from(count) * demand.worth, stretch)
        })
    });
    best_within(gops, demands, budget)
}
