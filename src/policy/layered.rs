//! Whole layers, after Kangasharju, Hartanto, Reisslein and Ross, "Distributing Layered Encoded
//! Video through Caches".
//!
//! Layers are packed by falling utility. One that does not fit is skipped, with all above it. A
//! rendition that depends on none and carries none is simply a video of one layer.

use std::{cmp::Reverse, fmt, str::FromStr};

use super::{Demand, Stretch};
use crate::model::{Bytes, Map};

/// Table I of the paper.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Utility {
    Popularity,
    Revenue,
    #[default]
    RevenueDensity,
}

impl Utility {
    pub const ALL: [Self; 3] = [Self::Popularity, Self::Revenue, Self::RevenueDensity];

    pub fn name(self) -> &'static str {
        match self {
            Self::Popularity => "popularity",
            Self::Revenue => "revenue",
            Self::RevenueDensity => "revenue-density",
        }
    }

    /// What one stream adds to each of its layers, given the revenue and size of its top one.
    fn of_stream(self, revenue: f64, size: Bytes) -> f64 {
        match self {
            Self::Popularity => 1.0,
            Self::Revenue => revenue,
            Self::RevenueDensity => revenue / size as f64,
        }
    }
}

impl FromStr for Utility {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        super::named("a utility", name, &Self::ALL, Self::name)
    }
}

impl fmt::Display for Utility {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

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
