//! What a viewer plays: a rendition from some GOP on, with the layers under it.

use std::{ops::Range, sync::Arc};

use smallvec::{SmallVec, smallvec};

use super::{
    ledger::Ledger,
    network::{Need, Share},
};
use crate::model::{Bytes, Fingerprint, MediaKind, Part, Rendition, Start, StartRules, limits};

/// A rendition, or the rest of one, is judged by this many of its GOPs.
const SAMPLED_GOPS: usize = 64;
/// These bound the work of one start. Layers and renditions past them are left out.
pub const MAX_LAYERS: usize = 16;
const MAX_QUALITIES: usize = 32;

/// The first GOP of each layer, from the top one down.
#[derive(Debug, Clone)]
pub struct Stream(SmallVec<[Part; 1]>);

impl Stream {
    /// `video` has the renditions that may lie under `gop`.
    pub fn new(gop: Part, video: &[Arc<Rendition>]) -> Self {
        let mut layers: SmallVec<[Part; 1]> = smallvec![gop];
        // A layer comes after the one that it depends on.
        for rendition in video.iter().rev() {
            if layers.len() < MAX_LAYERS
                && layers[layers.len() - 1].rendition.depends_on.as_ref() == Some(&rendition.id)
            {
                layers.extend(
                    same_moment(&layers[0].rendition, layers[0].index, rendition)
                        .map(|gop| Part::new(rendition, gop)),
                );
            }
        }
        Self(layers)
    }

    pub fn top(&self) -> &Part {
        &self.0[0]
    }

    pub fn layers(&self) -> &[Part] {
        &self.0
    }

    /// The pictures of the same moment that have a lower bit rate, the best first. Other sound or
    /// subtitles would be another language.
    pub fn lower(&self, video: &[Arc<Rendition>]) -> Vec<Self> {
        let (top, own_rate) = (self.top(), self.rate_bps());
        let alike = video
            .iter()
            .filter(|other| [other.kind, top.rendition.kind] == [MediaKind::Video; 2])
            .take(MAX_QUALITIES);
        let stream = |other| {
            Some(Self::new(
                Part::new(other, same_moment(&top.rendition, top.index, other)?),
                video,
            ))
        };
        let mut lower: Vec<Self> = alike
            .filter_map(stream)
            .filter(|other| other.rate_bps() < own_rate)
            .collect();
        lower.sort_by_cached_key(|other| u64::MAX - other.rate_bps());
        lower
    }

    fn rate_bps(&self) -> u64 {
        self.0.iter().map(|layer| rate_bps(&layer.rendition)).sum()
    }

    /// A layer that is not held to its end needs its whole bit rate, since it will at some point.
    pub(super) fn need(&self, ledger: &Ledger, prefix_gops: u32) -> Need {
        let mut need = Need::default();
        for Part {
            rendition, index, ..
        } in &self.0
        {
            // The beginning is looked at more closely, since most policies evict it first or last.
            let window = rendition.window(*index, prefix_gops);
            let gops = [*index]
                .into_iter()
                .chain(sample(window))
                .chain(sample(*index..rendition.gop_count()));
            let (objects, before) = (
                gops.map(|gop| rendition.fingerprint(gop)),
                need.objects.len(),
            );
            need.objects
                .extend(objects.filter(|&object| !ledger.holds(object)));
            if need.objects.len() > before {
                need.shares.push(share(rendition));
            }
        }
        need
    }

    /// A window is held only if it is in every layer.
    pub(super) fn start(&self, rules: &StartRules, ledger: &Ledger) -> Start {
        let (top, holds) = (self.top(), |layer: &Part, gop| {
            ledger.holds(layer.rendition.fingerprint(gop))
        });
        let missing =
            |layer: &Part| rules.missing(&layer.rendition, layer.index, |gop| holds(layer, gop));
        let exact = rules.exact(top.index, self.0.iter().map(missing).sum::<Bytes>());
        let is_held = |gop| {
            let under = |layer: &Part| {
                same_moment(&top.rendition, gop, &layer.rendition)
                    .is_some_and(|gop| holds(layer, gop))
            };
            holds(top, gop) && self.0[1..].iter().all(under)
        };
        rules.improve(exact, &top.rendition, is_held)
    }

    /// The same layers, from another GOP of the top one.
    pub fn at(&self, gop: u32) -> Self {
        let top = &self.top().rendition;
        let moved = |layer: &Part| {
            Some(Part::new(
                &layer.rendition,
                same_moment(top, gop, &layer.rendition)?,
            ))
        };
        Self(self.0.iter().filter_map(moved).collect())
    }
}

/// A viewer plays one rendition of a lane at a time. Each upper layer is a lane of its own.
pub(super) fn lane_of(rendition: &Rendition) -> Fingerprint {
    if rendition.depends_on.is_some() {
        rendition.content
    } else {
        rendition.track
    }
}

pub(super) fn share(rendition: &Rendition) -> Share {
    Share {
        lane: lane_of(rendition),
        rendition: rendition.content,
        rate_bps: rate_bps(rendition),
    }
}

fn same_moment(rendition: &Rendition, gop: u32, other: &Rendition) -> Option<u32> {
    other.gop_at(rendition.start_of(gop))
}

/// GOPs spread evenly from the last back to the first.
fn sample(gops: Range<u32>) -> impl Iterator<Item = u32> + Clone {
    let step = gops.len().div_ceil(SAMPLED_GOPS);
    gops.rev().step_by(step)
}

/// Of the whole rendition, so that a seek does not change what a stream needs.
fn rate_bps(rendition: &Rendition) -> u64 {
    let gops = sample(rendition.gops());
    let seconds: f64 = gops
        .clone()
        .map(|gop| rendition.seconds_between(gop, gop + 1))
        .sum();
    (rendition.bytes(gops) as f64 * 8.0 / seconds)
        .round()
        .clamp(1.0, limits::RATE_BPS as f64) as u64
}
