//! What a viewer plays: a rendition from some GOP on, with the layers under it.

use std::{ops::Range, sync::Arc};

use smallvec::{SmallVec, smallvec};

use crate::{
    engine::storage::Ledger,
    model::{Bytes, Fingerprint, MediaKind, Part, Rendition, Start, StartRules, limits},
};

/// Bit rates and what is held are estimated from a sample of this many GOPs.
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

    /// With a rendition of sound as one more layer, if that has the stream's moment.
    pub fn with_sound(&self, sound: &Arc<Rendition>) -> Self {
        let (top, mut stream) = (self.top(), self.clone());
        let first = same_moment(&top.rendition, top.index, sound);
        stream.0.extend(first.map(|gop| Part::new(sound, gop)));
        stream
    }

    pub fn top(&self) -> &Part {
        &self.0[0]
    }

    pub fn layers(&self) -> &[Part] {
        &self.0
    }

    /// The video streams at the same position that have a lower bit rate, best first. Sound and
    /// subtitles are never swapped, since another rendition of those is another language.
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

    /// What is not held, in the order of playing, from `first_gop` of the top layer to the end of
    /// this stream's window. Init objects are included.
    pub fn missing_from(&self, first_gop: u32, prefix_gops: u32, ledger: &Ledger) -> Vec<Part> {
        let (earlier, mut parts) = (self.at(first_gop), Vec::new());
        for (first, wanted) in earlier.layers().iter().zip(self.layers()).rev() {
            let rendition = &wanted.rendition;
            let gops = first.index..rendition.window(wanted.index, prefix_gops).end;
            for (gop, part) in rendition.parts_to_play(gops) {
                // A slice that has a file's index is listed among the init objects already.
                let is_repeat = part == gop && rendition.holds_index(gop);
                if !is_repeat && !ledger.holds(rendition.fingerprint(part)) {
                    parts.push((rendition.micros_at(gop), Part::new(rendition, part)));
                }
            }
        }
        parts.sort_by_key(|&(needed_at, _)| needed_at);
        parts.into_iter().map(|(_, part)| part).collect()
    }

    /// Chooses how to start. A window counts as held only if every layer has it.
    pub fn start(&self, rules: &StartRules, ledger: &Ledger) -> Start {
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

/// A lane is a set of renditions of which a viewer plays one at a time, such as the qualities of a
/// picture. Each enhancement layer is a lane of its own.
pub fn lane_of(rendition: &Rendition) -> Fingerprint {
    if rendition.depends_on.is_some() {
        rendition.content
    } else {
        rendition.track
    }
}

fn same_moment(rendition: &Rendition, gop: u32, other: &Rendition) -> Option<u32> {
    if other.kind == rendition.kind {
        other.gop_at(rendition.start_of(gop))
    } else {
        other.gop_along(rendition, gop)
    }
}

/// GOPs spread evenly from the last back to the first.
pub fn sample(gops: Range<u32>) -> impl Iterator<Item = u32> + Clone {
    let step = gops.len().div_ceil(SAMPLED_GOPS);
    gops.rev().step_by(step)
}

/// The mean bit rate of the whole rendition, so that a seek does not change what a stream needs.
pub fn rate_bps(rendition: &Rendition) -> u64 {
    let gops = sample(rendition.gops());
    let seconds: f64 = gops
        .clone()
        .map(|gop| rendition.seconds_between(gop, gop + 1))
        .sum();
    (rendition.bytes(gops) as f64 * 8.0 / seconds)
        .round()
        .clamp(1.0, limits::RATE_BPS as f64) as u64
}
