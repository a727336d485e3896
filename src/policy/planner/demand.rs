//! What every planner takes and returns, and the packing that several of them share.

use std::{ops::Range, sync::Arc};

use crate::model::{Bytes, Rendition};

/// How often playback starts in a rendition.
#[derive(Debug, Clone)]
pub struct Demand {
    pub rendition: Arc<Rendition>,
    /// GOPs by rising number, each with its count. Those with no starts are left out.
    pub starts: Vec<(u32, f32)>,
    /// The present weight of a stored count of 1, after decay.
    pub worth: f64,
}

impl Demand {
    /// From a count for every GOP.
    pub fn new(rendition: Arc<Rendition>, counts: &[f32], worth: f64) -> Self {
        let mut starts = Vec::with_capacity(counts.iter().filter(|&&count| count > 0.0).count());
        starts.extend(
            (0..)
                .zip(counts.iter().copied())
                .filter(|&(_, count)| count > 0.0),
        );
        Self {
            rendition,
            starts,
            worth,
        }
    }

    /// The total weight of some of its starts.
    pub fn weight_of(&self, starts: &[(u32, f32)]) -> f64 {
        starts
            .iter()
            .map(|&(_, count)| f64::from(count))
            .sum::<f64>()
            * self.worth
    }
}

/// Consecutive GOPs of the rendition at `demand` in the planner's input.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stretch {
    pub demand: usize,
    pub gops: Range<u32>,
}

/// A stretch, with its price and its size.
type Offer = (f64, Bytes, Stretch);

/// The stretches with the highest prices, up to the first that does not fit the budget. Of two with
/// equal prices, the later one wins.
pub fn best_within(
    stretches: impl Iterator<Item = (f64, Stretch)>,
    demands: &[Demand],
    budget: Bytes,
) -> Vec<Stretch> {
    // Most stretches will not fit. Dropping them early saves sorting and memory.
    let (mut offers, mut least_price, mut limit) = (Vec::<Offer>::new(), 0.0, 1);
    for (price, stretch) in stretches {
        if price >= least_price {
            let size = demands[stretch.demand]
                .rendition
                .bytes(stretch.gops.clone());
            offers.push((price, size, stretch));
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
        .map(|(.., stretch)| stretch)
        .collect()
}

/// Sorts the offers by rising price. Returns the index of the best one that does not fit beside all
/// better ones.
fn first_misfit(offers: &mut [Offer], budget: Bytes) -> Option<usize> {
    // Stable, so that equal prices stay in their order.
    offers.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut total: Bytes = 0;
    offers.iter().rposition(|&(_, size, _)| {
        total = total.saturating_add(size);
        total > budget
    })
}
