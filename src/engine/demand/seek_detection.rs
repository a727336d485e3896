//! Where each viewer is, so that starts can be inferred and nothing is counted twice.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use smallvec::SmallVec;

use crate::{
    collections::{Keyed, LinkedTable, preload},
    model::{Fingerprint, Part, Rendition, Time},
};

const IDLE_LIMIT: Duration = Duration::from_mins(30);
/// Enough for the picture, sound and subtitles of two videos at once.
const TRACKS_PER_VIEWER: usize = 6;

/// A viewer's session. Only its fingerprint is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Session(pub Option<Fingerprint>);

impl Session {
    /// The empty name stands for a viewer who cannot be told from others.
    pub fn named(name: &str) -> Self {
        Self((!name.is_empty()).then(|| Fingerprint::of(&[name.as_bytes()])))
    }
}

/// What a request for a GOP adds to popularity.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Playback begins here, at a seek or at the beginning. A viewer's first start in a track is
    /// also its arrival.
    Start {
        arrives: bool,
    },
    /// The first request after a Serve call, which counted the start.
    Announced,
    Play,
    /// The request was counted already through another call, or it only reads a file's index.
    Repeat,
}

#[derive(Debug, Clone)]
pub struct Playhead {
    pub track: Fingerprint,
    /// The viewer calls Serve for this track, so none of its starts is inferred.
    pub announces: bool,
    /// A bit for each rendition in which the viewer has been counted.
    pub renditions: u32,
    pub last: Option<LastRequest>,
    /// What it last played or announced. A checkpoint leaves it out.
    pub rendition: Weak<Rendition>,
}

impl Playhead {
    /// Says whether the viewer is new to this rendition.
    fn enter(&mut self, gop: &Part) -> bool {
        let (before, bit) = (self.renditions, 1 << (gop.rendition.ordinal % 32));
        self.renditions |= bit;
        before & bit == 0
    }

    fn is_new(&self, session: Session) -> bool {
        session.0.is_none() || (self.last.is_none() && !self.announces)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct LastRequest {
    pub at: Time,
    pub object: Fingerprint,
    pub position_micros: u64,
    pub duration_micros: u64,
    pub was_start: bool,
}

impl LastRequest {
    fn is_same(&self, now: Time, gop: &Part) -> bool {
        self.object == gop.fingerprint()
            && now.since(self.at) <= Duration::from_micros(self.duration_micros)
    }

    /// Compares positions in time, so a switch of rendition is no seek. One GOP of slack allows for
    /// players that fetch in parallel.
    fn leads_to(&self, position_micros: u64) -> bool {
        let earliest = self.position_micros.saturating_sub(self.duration_micros);
        let latest = self
            .position_micros
            .saturating_add(self.duration_micros.saturating_mul(2));
        (earliest..=latest).contains(&position_micros)
    }
}

#[derive(Debug, Clone)]
pub struct Viewer {
    pub session: Fingerprint,
    pub seen_at: Time,
    pub playheads: SmallVec<[Playhead; 1]>,
}

impl Keyed for Viewer {
    fn key(&self) -> u64 {
        self.session.0
    }
}

/// Ordered by when each viewer was last seen. If one is forgotten, its next request counts as a start.
#[derive(Debug)]
pub struct Viewers {
    viewers: LinkedTable<Viewer, 16>,
    limit: usize,
}

impl Viewers {
    pub fn new(limit: usize) -> Self {
        let viewers = LinkedTable::default();
        Self { viewers, limit }
    }

    pub fn len(&self) -> usize {
        self.viewers.len()
    }

    /// See [`LinkedTable::page`].
    pub fn page(&self, number: usize) -> Option<Vec<(u64, Viewer)>> {
        let viewers = self.viewers.page(number)?;
        Some(
            viewers
                .map(|(order, viewer)| (order, viewer.clone()))
                .collect(),
        )
    }

    pub fn restore(&mut self, stalest_first: Vec<Viewer>) {
        for viewer in stalest_first.into_iter().take(self.limit) {
            self.viewers.remove(viewer.key());
            self.viewers.push_back(viewer);
        }
    }

    pub fn preload(&self, sessions: impl Iterator<Item = Session>) {
        let keys: Vec<u64> = sessions.filter_map(|session| Some(session.0?.0)).collect();
        let viewers = self.viewers.preload(keys.into_iter());
        preload(viewers.map(|viewer| {
            (
                viewer.seen_at,
                viewer.playheads.first().map(|first| first.track),
            )
        }));
    }

    /// Notes a Serve call for these layers, the top one first. It is a repeat if the start was already
    /// inferred from a segment request that arrived before the call.
    pub fn announce(&mut self, now: Time, session: Session, layers: &[Part]) -> Step {
        let gop = &layers[0];
        let playhead = self.playhead(now, session, gop);
        let arrives = playhead.is_new(session);
        if arrives {
            for layer in layers {
                playhead.enter(layer);
            }
        }
        playhead.announces = true;
        let last = playhead.last.take();
        if last.is_some_and(|last| last.was_start && last.is_same(now, gop)) {
            Step::Repeat
        } else {
            Step::Start { arrives }
        }
    }

    /// Also says whether the viewer has switched to a rendition that it had not played.
    pub fn request(&mut self, now: Time, session: Session, gop: &Part) -> (Step, bool) {
        let playhead = self.playhead(now, session, gop);
        let position_micros = gop.rendition.micros_at(gop.index);
        let jumped = match (session.0, playhead.last) {
            (None, _) => gop.index == 0,
            (_, Some(last)) if last.is_same(now, gop) => return (Step::Repeat, false),
            (_, last) => !last.is_some_and(|last| last.leads_to(position_micros)),
        };
        // A browser goes back to a file's head and tail for the index, wherever it plays. Only the
        // first request for the head is a start, and playing on from the index is no seek.
        let is_opening = gop.index == 0 && playhead.last.is_none();
        if jumped && !is_opening && gop.rendition.holds_index(gop.index) {
            return (Step::Repeat, false);
        }
        let follows_index = || {
            let before = gop.index.checked_sub(1).filter(|_| playhead.last.is_some());
            before.is_some_and(|before| gop.rendition.holds_index(before))
        };
        let jumped = jumped && !follows_index();
        let step = match playhead.last {
            _ if jumped && !playhead.announces => Step::Start {
                arrives: playhead.is_new(session),
            },
            None if playhead.announces => Step::Announced,
            _ => Step::Play,
        };
        let switches = playhead.enter(gop) && !playhead.is_new(session);
        playhead.last = Some(LastRequest {
            at: now,
            object: gop.fingerprint(),
            position_micros,
            duration_micros: gop.rendition.micros_at(gop.index + 1) - position_micros,
            was_start: matches!(step, Step::Start { .. }),
        });
        (step, switches)
    }

    /// The same object in the rendition that the viewer is playing, if it comes next there. Anywhere
    /// else it could as well be the beginning of another title.
    pub fn find_in_playing(&self, session: Fingerprint, gop: &Part) -> Option<Part> {
        self.viewers
            .get(session.0)?
            .playheads
            .iter()
            .find_map(|playhead| {
                let rendition = playhead.rendition.upgrade().filter(|it| !it.is_retired())?;
                let mut nearby = match playhead.last {
                    Some(last) => {
                        let here = rendition.gop_at(Duration::from_micros(last.position_micros))?;
                        rendition.window(here.saturating_sub(1), 4)
                    }
                    // It has only called Serve so far.
                    None => rendition.gops(),
                };
                let index =
                    nearby.find(|&index| rendition.fingerprint(index) == gop.fingerprint())?;
                Some(Part::new(&rendition, index))
            })
    }

    pub fn leave(&mut self, session: Session) {
        if let Some(session) = session.0 {
            self.viewers.remove(session.0);
        }
    }

    pub fn forget_idle(&mut self, now: Time) {
        while let Some(viewer) = self.viewers.front()
            && now.since(viewer.seen_at) > IDLE_LIMIT
        {
            self.viewers.pop_front();
        }
    }

    fn playhead(&mut self, now: Time, session: Session, gop: &Part) -> &mut Playhead {
        let track = gop.rendition.track;
        // Viewers with no session share one entry for each track, which records whether they call Serve.
        let session = session.0.unwrap_or(track);
        let viewer = self.viewers.renew(session.0, self.limit, || Viewer {
            session,
            seen_at: now,
            playheads: SmallVec::new(),
        });
        viewer.seen_at = now;

        let playheads = &mut viewer.playheads;
        let known = playheads
            .iter()
            .position(|playhead| playhead.track == track);
        let index = known.unwrap_or_else(|| {
            playheads.truncate(TRACKS_PER_VIEWER - 1);
            playheads.reserve_exact(1);
            playheads.push(Playhead {
                track,
                announces: false,
                renditions: 0,
                last: None,
                rendition: Weak::new(),
            });
            playheads.len() - 1
        });
        // The newest first, so that truncating drops the stalest.
        if index > 0 {
            playheads[..=index].rotate_right(1);
        }
        if playheads[0].rendition.as_ptr() != Arc::as_ptr(&gop.rendition) {
            playheads[0].rendition = Arc::downgrade(&gop.rendition);
        }
        &mut playheads[0]
    }
}
