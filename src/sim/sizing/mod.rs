//! Blocking and revenue for a cache of whole layers behind a shared link, after Kangasharju,
//! Hartanto, Reisslein and Ross, "Distributing Layered Encoded Video through Caches".

mod blocking;

use std::{collections::BTreeMap, sync::Arc};

use anyhow::ensure;
use serde::Serialize;

use super::logs::Workload;
use crate::{
    engine::Stream,
    model::{Bytes, Catalog, Fingerprint, Part, Rendition},
    policy::{Demand, Utility, pack_layers},
};

/// A link is divided into this many units, and streams are rounded to those.
pub const LINK_UNITS: usize = 20_000;

/// The streams of one rendition, with the layers under it.
pub struct Class {
    pub rendition: Arc<Rendition>,
    pub per_hour: f64,
    /// How many would be running, on average, if none were blocked.
    pub erlangs: f64,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Forecast {
    pub blocking_ratio: f64,
    pub revenue_per_hour: f64,
    /// Of what it would be with no blocking.
    pub revenue_ratio: f64,
}

/// The load on a cache.
pub struct Offered {
    /// Each with its layers, as places in `layers`.
    classes: Vec<(Class, Vec<usize>)>,
    layers: Vec<Demand>,
    rates_bps: Vec<f64>,
}

impl Offered {
    /// Takes the workload's mean rates as steady, and each play as one stream.
    pub fn of(workload: &Workload) -> anyhow::Result<Self> {
        let plays = workload.plays()?;
        let span_s = plays
            .last()
            .zip(plays.first())
            .map_or(0.0, |(last, first)| last.time.seconds_since(first.time));
        ensure!(
            span_s > 0.0,
            "all plays begin at one moment, so they have no rate"
        );
        let mut classes = BTreeMap::<Fingerprint, Class>::new();
        for play in plays.iter() {
            let class = classes
                .entry(play.rendition.content)
                .or_insert_with(|| Class {
                    rendition: Arc::clone(&play.rendition),
                    per_hour: 0.0,
                    erlangs: 0.0,
                });
            class.per_hour += 3600.0 / span_s;
            class.erlangs += play.duration().as_secs_f64() / span_s;
        }
        Ok(Self::new(&workload.catalog, classes.into_values()))
    }

    pub fn new(catalog: &Catalog, classes: impl IntoIterator<Item = Class>) -> Self {
        let (mut layers, mut places) = (Vec::<Demand>::new(), BTreeMap::new());
        let with_layers = |class: Class| {
            let video = catalog
                .video(&class.rendition.video)
                .map_or(&[][..], |video| &video.renditions);
            let count_in = |layer: &Part| {
                let place = *places.entry(layer.rendition.content).or_insert_with(|| {
                    layers.push(Demand::new(Arc::clone(&layer.rendition), &[1.0], 0.0));
                    layers.len() - 1
                });
                layers[place].worth += class.per_hour;
                place
            };
            let own = Stream::new(Part::new(&class.rendition, 0), video)
                .layers()
                .iter()
                .map(count_in)
                .collect();
            (class, own)
        };
        let classes = classes.into_iter().map(with_layers).collect();
        let rate_bps = |Demand { rendition, .. }: &Demand| {
            rendition.bytes(rendition.gops()) as f64 * 8.0
                / rendition.seconds_between(0, rendition.gop_count())
        };
        Self {
            classes,
            rates_bps: layers.iter().map(rate_bps).collect(),
            layers,
        }
    }

    /// In the order in which a packing lists them.
    pub fn layers(&self) -> impl Iterator<Item = &Arc<Rendition>> {
        self.layers.iter().map(|layer| &layer.rendition)
    }

    /// Which layers the `layered` policy holds.
    pub fn packing(&self, utility: Utility, capacity: Bytes) -> Vec<bool> {
        let mut is_held = vec![false; self.layers.len()];
        let plan = pack_layers(&self.layers, utility, capacity);
        plan.iter()
            .for_each(|stretch| is_held[stretch.demand] = true);
        is_held
    }

    /// Equation 2 of the paper.
    pub fn forecast(&self, is_held: &[bool], link_bps: u64, link_units: usize) -> Forecast {
        let units = |layers: &[usize]| {
            let missing = layers.iter().filter(|&&layer| !is_held[layer]);
            let share = missing.map(|&layer| self.rates_bps[layer]).sum::<f64>() / link_bps as f64;
            ((share * link_units as f64).round() as usize).max((share > 0.0).into())
        };
        let mut erlangs = vec![0.0; link_units + 1];
        for (class, layers) in &self.classes {
            erlangs
                .get_mut(units(layers))
                .into_iter()
                .for_each(|load| *load += class.erlangs);
        }
        let blocking = blocking::blocking(&erlangs);

        let [mut asked, mut blocked, mut offered, mut earned] = [0.0; 4];
        for (class, layers) in &self.classes {
            let share = blocking.get(units(layers)).copied().unwrap_or(1.0);
            asked += class.per_hour;
            blocked += class.per_hour * share;
            offered += class.per_hour * class.rendition.revenue();
            earned += class.per_hour * class.rendition.revenue() * (1.0 - share);
        }
        Forecast {
            blocking_ratio: blocked / asked,
            revenue_per_hour: earned,
            revenue_ratio: if offered > 0.0 { earned / offered } else { 1.0 },
        }
    }
}
