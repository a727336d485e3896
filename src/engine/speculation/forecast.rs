//! What one viewer is about to ask for, going by what it has opened and requested.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{
    habits::{Habits, Ladder},
    payoff::GuessKind,
};
use crate::{
    engine::{messages::Opening, playback::lane_of},
    model::{MediaKind, Part, Rendition},
};

/// Enough for the picture and sound of three videos at once.
const TRACKS_PER_VIEWER: usize = 6;
/// The most slices of a file's index that are guessed at once.
const INDEX_SLICES: usize = 4;

/// Objects of one track that the viewer is expected to ask for, in that order.
pub struct Forecast {
    pub kind: GuessKind,
    pub parts: SmallVec<[Part; 4]>,
    /// The viewer is still waiting for an earlier object of this track.
    pub has_head_start: bool,
}

/// One of the things that a viewer plays at once, such as its picture.
#[derive(Debug)]
struct Track {
    rendition: Arc<Rendition>,
    stage: Stage,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The viewer has shown no interest in this rendition, but most viewers pick it.
    Presumed,
    /// The viewer has fetched the rendition's playlist or its init object.
    Picked,
    /// With the GOP of its latest request.
    Playing(u32),
}

/// The tracks of one viewer.
#[derive(Debug, Default)]
pub struct Tracks {
    /// The most recently changed is last.
    tracks: SmallVec<[Track; 2]>,
    /// The video that the viewer opened last.
    opened: Option<(Arc<str>, Ladder)>,
}

impl Tracks {
    /// The viewer has fetched a manifest, or a rendition's playlist.
    pub fn open(&mut self, opening: &Opening, habits: &Habits, window: u32) -> Vec<Forecast> {
        let Some(any) = opening.renditions.first().filter(|any| !any.live) else {
            return Vec::new();
        };
        if opening.picked.is_none() {
            (self.tracks).retain(|track| track.rendition.video != any.video);
        }
        let ladder = Ladder::of(&opening.renditions);
        self.opened = Some((Arc::clone(&any.video), ladder));

        let picked = opening.picked.as_ref();
        let mut forecasts = Vec::from_iter(picked.and_then(|one| self.pick(one, habits, window)));
        for kind in [MediaKind::Video, MediaKind::Audio] {
            if let Some(usual) = habits.usual_rendition(&opening.renditions, kind)
                && self.stage_in(usual).is_none()
            {
                self.set(usual, Stage::Presumed);
                let first = habits.usual_gop(ladder, usual);
                forecasts.push(from_scratch(
                    GuessKind::UsualRendition,
                    usual,
                    first,
                    window,
                ));
            }
        }
        forecasts
    }

    /// Only the first rendition that a viewer picks in a track counts. Some players load every
    /// playlist at once, and a later one is for a switch of quality.
    pub fn pick(
        &mut self,
        rendition: &Arc<Rendition>,
        habits: &Habits,
        window: u32,
    ) -> Option<Forecast> {
        let ladder = self.ladder_of(rendition)?;
        let is_first = matches!(self.stage_in(rendition), None | Some(Stage::Presumed));
        (is_first && rendition.kind != MediaKind::Other).then(|| {
            self.set(rendition, Stage::Picked);
            let first = habits.usual_gop(ladder, rendition);
            from_scratch(GuessKind::UsualStart, rendition, first, window)
        })
    }

    /// The viewer has asked for a GOP. There is a forecast only if it `is_waiting` to play.
    pub fn request(
        &mut self,
        gop: &Part,
        is_waiting: bool,
        habits: &mut Habits,
        window: u32,
    ) -> Vec<Forecast> {
        let rendition = &gop.rendition;
        if rendition.kind == MediaKind::Other {
            return Vec::new();
        }
        let is_first = !matches!(self.stage_in(rendition), Some(Stage::Playing(_)));
        if let Some(ladder) = self.ladder_of(rendition).filter(|_| is_first) {
            habits.observe(ladder, gop);
        }
        self.set(rendition, Stage::Playing(gop.index));
        if !is_waiting {
            return Vec::new();
        }
        let rest = rendition.window(gop.index, window).skip(1);
        let own = if rendition.holds_index(gop.index) {
            // A browser reads a file's head and then the rest of its index, wherever it will play.
            let is_other = |&part: &u32| rendition.fingerprint(part) != gop.fingerprint();
            let index = rendition.inits_for(gop.index).filter(is_other);
            vec![
                following(GuessKind::Window, rendition, index.take(INDEX_SLICES)),
                following(GuessKind::UsualStart, rendition, rest),
            ]
        } else {
            vec![following(GuessKind::Window, rendition, rest)]
        };
        let others = self.tracks.iter().filter(|other| {
            other.rendition.video == rendition.video
                && lane_of(&other.rendition) != lane_of(rendition)
                && (is_first || matches!(other.stage, Stage::Playing(_)))
        });
        let others = others.filter_map(|other| other.follow(gop, window));
        own.into_iter().chain(others).collect()
    }

    fn ladder_of(&self, rendition: &Rendition) -> Option<Ladder> {
        let (video, ladder) = self.opened.as_ref()?;
        (*video == rendition.video).then_some(*ladder)
    }

    fn place_of(&self, rendition: &Rendition) -> Option<usize> {
        let mut tracks = self.tracks.iter();
        tracks.position(|track| lane_of(&track.rendition) == lane_of(rendition))
    }

    fn stage_in(&self, rendition: &Rendition) -> Option<Stage> {
        Some(self.tracks[self.place_of(rendition)?].stage)
    }

    fn set(&mut self, rendition: &Arc<Rendition>, stage: Stage) {
        let stalest = (self.tracks.len() == TRACKS_PER_VIEWER).then_some(0);
        if let Some(place) = self.place_of(rendition).or(stalest) {
            self.tracks.remove(place);
        }
        let rendition = Arc::clone(rendition);
        self.tracks.push(Track { rendition, stage });
    }
}

impl Track {
    /// What this track needs to play along with a start at `gop` of another. `None` if the viewer
    /// has already begun there.
    fn follow(&self, gop: &Part, window: u32) -> Option<Forecast> {
        let rendition = &self.rendition;
        let first = rendition.keyframe_for(rendition.gop_along(&gop.rendition, gop.index)?);
        let kind = match self.stage {
            Stage::Presumed => GuessKind::UsualRendition,
            Stage::Picked | Stage::Playing(_) => GuessKind::OtherTrack,
        };
        let mut forecast = from_scratch(kind, rendition, first, window);
        if let Stage::Playing(latest) = self.stage {
            if (first.saturating_sub(1)..first + window).contains(&latest) {
                return None;
            }
            let own_inits = rendition.inits_for(latest);
            (forecast.parts).retain(|part| !own_inits.contains(&part.index));
        }
        Some(forecast)
    }
}

/// Parts that follow the one for which the viewer is waiting.
fn following(
    kind: GuessKind,
    rendition: &Arc<Rendition>,
    parts: impl Iterator<Item = u32>,
) -> Forecast {
    Forecast {
        kind,
        parts: parts.map(|index| Part::new(rendition, index)).collect(),
        has_head_start: true,
    }
}

/// A window and its init object.
fn from_scratch(kind: GuessKind, rendition: &Arc<Rendition>, first: u32, window: u32) -> Forecast {
    let gops = rendition.window(first, window);
    let parts = (rendition.inits_for(first).take(INDEX_SLICES))
        .chain(gops.filter(|&gop| !rendition.holds_index(gop)));
    Forecast {
        kind,
        parts: parts.map(|index| Part::new(rendition, index)).collect(),
        has_head_start: false,
    }
}
