//! Whole layers, after Kangasharju, Hartanto, Reisslein and Ross, "Distributing Layered Encoded
//! Video through Caches".
//!
//! Layers are packed by falling utility. One that does not fit is skipped, with all above it. A
//! rendition that depends on none and carries none is simply a video of one layer.

use std::cmp::Reverse;

use crate::{
    model::{Bytes, Map},
    policy::Utility,
    policy::{Demand, Stretch},
};

struct Layer {
    base: Option<usize>,
    size: Bytes,
    /// The streams that end with this layer.
    streams: f64,
    utility: f64,
    /// How many layers are under it.
    height: u32,
}

/// A start in a layer must have been counted in those under it too.
pub fn plan(demands: &[Demand], utility: Utility, mut budget: Bytes) -> Vec<Stretch> {
    let layers = layers(demands, utility);
    let mut best_first: Vec<usize> = (0..layers.len()).collect();
    // Utilities are not negative, so their bits sort as they do.
    best_first.sort_by_key(|&index| {
        (
            Reverse(layers[index].utility.to_bits()),
            layers[index].height,
        )
    });

    let (mut is_packed, mut plan) = (vec![false; layers.len()], Vec::new());
    for index in best_first {
        let (layer, rendition) = (&layers[index], &demands[index].rendition);
        let can_be_decoded = layer
            .base
            .map_or(rendition.depends_on.is_none(), |base| is_packed[base]);
        if can_be_decoded && layer.size <= budget {
            (is_packed[index], budget) = (true, budget - layer.size);
            plan.push(Stretch {
                demand: index,
                gops: rendition.gops(),
            });
        }
    }
    plan
}

fn layers(demands: &[Demand], utility: Utility) -> Vec<Layer> {
    let renditions = demands.iter().map(|demand| &demand.rendition);
    let by_name: Map<_, _> = renditions.map(|r| (&*r.video, &*r.id)).zip(0..).collect();
    let layer = |demand: &Demand| {
        let rendition = &demand.rendition;
        let base = rendition.depends_on.as_deref();
        Layer {
            base: base.and_then(|base| by_name.get(&(&*rendition.video, base)).copied()),
            size: rendition.bytes(rendition.parts()),
            streams: demand.weight_of(&demand.starts),
            utility: 0.0,
            height: 0,
        }
    };
    let mut layers: Vec<Layer> = demands.iter().map(layer).collect();
    for (index, demand) in demands.iter().enumerate() {
        if let Some(base) = layers[index].base {
            layers[base].streams -= demand.weight_of(&demand.starts);
        }
    }
    for (top, demand) in demands.iter().enumerate() {
        let each = utility.of_stream(demand.rendition.revenue(), layers[top].size);
        let gain = layers[top].streams.max(0.0) * each;
        let mut next = Some(top);
        // Layers of two versions of one video could form a circle.
        while let Some(index) = next.filter(|_| layers[top].height as usize <= demands.len()) {
            layers[index].utility += gain;
            next = layers[index].base;
            layers[top].height += u32::from(next.is_some());
        }
    }
    layers
}
