//! Where in a rendition viewers play and start.
//!
//! A few viewers say little about a rendition, so its counts are mixed with what is usual at that
//! distance from the beginning, over the whole catalogue.

use crate::{
    model::Part,
    policy::{Curve, DemandEvent},
};

pub const BANDS: usize = 44;
/// The catalogue's shape counts as much as this many starts in the rendition itself.
const CATALOG_STARTS: f64 = 20.0;
/// All counts are halved after this many starts, so that the shape can change.
const STARTS_REMEMBERED: f64 = 100_000.0;

/// Counts over all renditions, for a stretch of GOP numbers.
#[derive(Debug, Clone, Copy, Default)]
pub struct Band {
    pub plays: f64,
    pub starts: f64,
    /// How many GOPs in this band the started renditions had, summed over the starts.
    pub gops: f64,
}

#[derive(Debug, Clone)]
pub struct Shape {
    pub bands: [Band; BANDS],
    pub arrivals: f64,
    pub starts: f64,
    pub plays: f64,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            bands: [Band::default(); BANDS],
            arrivals: 0.0,
            starts: 0.0,
            plays: 0.0,
        }
    }
}

/// GOPs 0 to 3 have a band each. After that, each doubling has two.
fn band(gop: u32) -> usize {
    match gop {
        0..4 => gop as usize,
        _ => (2 * gop.ilog2() + ((gop >> (gop.ilog2() - 1)) & 1)) as usize,
    }
}

fn first_gop(band: usize) -> u32 {
    match band {
        0..4 => band as u32,
        _ => (2 + band as u32 % 2) << (band / 2 - 1),
    }
}

impl Shape {
    pub fn observe(&mut self, gop: &Part, event: DemandEvent) {
        if let DemandEvent::Play { .. } = event {
            self.bands[band(gop.index)].plays += 1.0;
            self.plays += 1.0;
            return;
        }
        self.bands[band(gop.index)].starts += 1.0;
        self.starts += 1.0;
        self.arrivals += f64::from(matches!(event, DemandEvent::Arrival));
        let count = gop.rendition.gop_count();
        for index in 0..=band(count - 1) {
            self.bands[index].gops += f64::from(first_gop(index + 1).min(count) - first_gop(index));
        }
        if self.starts >= STARTS_REMEMBERED {
            self.counts().for_each(|count| *count /= 2.0);
        }
    }

    pub fn counts(&mut self) -> impl Iterator<Item = &mut f64> {
        let bands = self
            .bands
            .iter_mut()
            .flat_map(|band| [&mut band.plays, &mut band.starts, &mut band.gops]);
        bands.chain([&mut self.arrivals, &mut self.starts, &mut self.plays])
    }

    pub fn starts_per_arrival(&self) -> f64 {
        (self.starts + 1.0) / (self.arrivals + 1.0)
    }

    pub fn plays_per_start(&self) -> f64 {
        (self.plays + 1.0) / (self.starts + 1.0)
    }

    /// For each start in the rendition: how often `gop` is played, and how often it is in the
    /// window of `prefix` GOPs that the viewer waits for. A stored count is worth `scale`.
    pub fn per_start(&self, curve: &Curve, scale: f64, gop: u32, prefix: u32) -> (f64, f64) {
        let mixed = |gop: u32, own: &[f32], usual: fn(&Band) -> f64| {
            let band = &self.bands[band(gop)];
            f64::from(own[gop as usize]) * scale + CATALOG_STARTS * usual(band) / band.gops.max(1.0)
        };
        let window_starts = (gop + 1).saturating_sub(prefix)..=gop;
        let starts: f64 = window_starts
            .map(|gop| mixed(gop, &curve.starts, |band| band.starts))
            .sum();
        let share = (curve.total.starts * scale + CATALOG_STARTS).recip();
        (
            mixed(gop, &curve.plays, |band| band.plays) * share,
            starts * share,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::limits::GOPS_PER_VIDEO;

    #[test]
    fn bands_tile_every_gop_number() {
        for gop in (0..2000).chain([GOPS_PER_VIDEO as u32]) {
            assert!(
                (first_gop(band(gop))..first_gop(band(gop) + 1)).contains(&gop)
                    && band(gop) < BANDS
            );
        }
    }
}
