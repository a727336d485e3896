//! What becomes of a rendition's objects when it leaves the catalogue.

use std::{collections::VecDeque, sync::Arc};

use super::{Fingerprint, Map, Part, Rendition, Size};

/// The most segments that are remembered behind the window of one live video, and of all.
const TRAIL_PER_VIDEO: usize = 200_000;
const TRAILS: usize = 10_000_000;

/// All that a cache must know of a video's replacement or removal.
#[derive(Debug, Default)]
pub struct Retirement {
    pub renditions: Vec<Retired>,
    /// Segments that slid out of a live window earlier, and that must go too.
    pub trail: Vec<Fingerprint>,
}

#[derive(Debug)]
pub struct Retired {
    pub rendition: Arc<Rendition>,
    /// The rendition that takes its place, unless the bytes are new.
    pub successor: Option<Arc<Rendition>>,
    /// One for each part.
    pub fates: Vec<Fate>,
}

#[derive(Debug, Clone)]
pub enum Fate {
    /// Its bytes have changed, or no video lists it any more.
    Outdated,
    /// It is unchanged, and now this part of the successor or of another video.
    Listed(Part),
    /// It has slid out of a live window. Viewers who are behind may still play it.
    Behind,
}

impl Retired {
    #[cfg(test)]
    pub fn wholly(rendition: &Arc<Rendition>, fate: Fate) -> Self {
        Self {
            rendition: Arc::clone(rendition),
            successor: None,
            fates: vec![fate; rendition.parts().len()],
        }
    }

    /// `renditions` are those of the video now. `listers` finds a key in the catalogue.
    pub(super) fn new<L: Iterator<Item = Part>>(
        old: Arc<Rendition>,
        renditions: &[Arc<Rendition>],
        is_same_encoding: bool,
        listers: impl Fn(Fingerprint) -> L,
    ) -> Self {
        let successor = renditions.iter().find(|new| new.id == old.id).cloned();
        let mut parts = Map::default();
        // A playlist may be renamed, and its segments stay.
        for new in successor.as_ref().map_or(renditions, std::slice::from_ref) {
            parts.extend(
                new.parts()
                    .rev()
                    .map(|part| (new.fingerprint(part), Part::new(new, part))),
            );
        }
        let has_changed = |part: u32| {
            parts
                .get(&old.fingerprint(part))
                .is_some_and(|new| differs(&old, part, new))
        };
        let has_changed_gop = old.gops().any(has_changed);
        // Ranges of two versions of a file must never be served together.
        let has_new_file = old
            .parts()
            .any(|part| has_changed(part) && old.key(part).range.is_some());
        // With estimated sizes, a new bit rate is the only sign of a new encoding. A rendition that
        // has only grown may have a new peak.
        let has_new_rate = successor.as_ref().is_some_and(|new| {
            let has_only_grown = new.gop_count() > old.gop_count() && !has_changed_gop;
            !old.live && new.bandwidth_bps != old.bandwidth_bps && !has_only_grown
        });
        let is_in_doubt = |part: u32, new: &Part| match new.rendition.size(new.index) {
            // An init object describes the encoding, and often keeps its size when that changes.
            _ if part >= old.gop_count() => has_new_rate || has_changed_gop,
            Size::Exact(_) => false,
            Size::Estimated(_) | Size::Measured(_) => has_new_rate,
        };
        let fate = |part: u32| {
            let key = old.fingerprint(part);
            let in_other_title = || listers(key).find(|it| it.rendition.video != old.video);
            match parts.get(&key) {
                Some(_) if has_new_file || has_changed(part) => Fate::Outdated,
                Some(new) if is_same_encoding && !is_in_doubt(part, new) => {
                    Fate::Listed(new.clone())
                }
                None if is_same_encoding => match listers(key).next() {
                    Some(other) => Fate::Listed(other),
                    None if old.live => Fate::Behind,
                    None => Fate::Outdated,
                },
                _ => in_other_title().map_or(Fate::Outdated, Fate::Listed),
            }
        };
        Self {
            fates: old.parts().map(fate).collect(),
            successor: successor.filter(|_| is_same_encoding),
            rendition: old,
        }
    }

    /// Each old GOP that the successor still has, with its number there.
    pub fn kept_gops(&self) -> impl Iterator<Item = (u32, u32)> + Clone {
        self.rendition
            .gops()
            .zip(&self.fates)
            .filter_map(|(gop, fate)| match (fate, &self.successor) {
                (Fate::Listed(part), Some(new))
                    if Arc::ptr_eq(&part.rendition, new) && part.is_gop() =>
                {
                    Some((gop, part.index))
                }
                _ => None,
            })
    }

    pub(super) fn behind(&self) -> impl Iterator<Item = Fingerprint> {
        let parts = self.rendition.parts().zip(&self.fates);
        parts
            .filter(|(_, fate)| matches!(fate, Fate::Behind))
            .map(|(part, _)| self.rendition.fingerprint(part))
    }
}

/// Whether the same key now stands for other bytes.
fn differs(old: &Rendition, part: u32, new: &Part) -> bool {
    // A live packager may correct a segment's duration afterwards.
    let is_retimed = !old.live
        && part < old.gop_count()
        && new.is_gop()
        && old.duration_of(part) != new.rendition.duration_of(new.index);
    match (old.size(part), new.rendition.size(new.index)) {
        (Size::Exact(before) | Size::Measured(before), Size::Exact(now)) => {
            is_retimed || before != now
        }
        _ => is_retimed,
    }
}

/// The segments that have slid out of each live video's window, the oldest first.
#[derive(Debug, Default)]
pub(super) struct Trails {
    by_video: Map<Arc<str>, VecDeque<Fingerprint>>,
    length: usize,
}

impl Trails {
    pub fn extend(&mut self, video: &Arc<str>, segments: impl Iterator<Item = Fingerprint>) {
        for segment in segments {
            let trail = self.by_video.entry(Arc::clone(video)).or_default();
            trail.push_back(segment);
            if trail.len() > TRAIL_PER_VIDEO || self.length >= TRAILS {
                trail.pop_front();
            } else {
                self.length += 1;
            }
        }
    }

    pub fn take(&mut self, video: &str) -> Vec<Fingerprint> {
        let trail = self.by_video.remove(video).unwrap_or_default();
        self.length -= trail.len();
        trail.into()
    }
}
