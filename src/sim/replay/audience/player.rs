//! A player that knows nothing of Cuepoint. For its picture and for its sound it asks for one GOP at
//! a time, begins once it has a window of both, and buffers half a minute.

use std::{sync::Arc, time::Duration};

use crate::{
    model::{Part, Rendition, Time},
    sim::logs::workload::Play,
};

const BUFFER: Duration = Duration::from_secs(30);

struct Track {
    rendition: Arc<Rendition>,
    /// The first GOP that it does not have.
    next: u32,
    is_fetching: bool,
}

/// Its durations are positions in the video.
pub struct Player {
    tracks: Vec<Track>,
    begins: Duration,
    window_ends: Duration,
    /// Where the viewer seeks away or leaves.
    ends: Duration,
    asked_at: Time,
    /// When playback would have begun if it had never stalled. `None` until it begins.
    began_at: Option<Time>,
}

/// What a GOP's arrival meant to the viewer.
pub enum Effect {
    None,
    BeganAfter(Duration),
    Stalled(Duration),
}

impl Player {
    pub fn new(play: &Play, sound: Option<&Arc<Rendition>>, prefix_gops: u32, now: Time) -> Self {
        let picture = &play.rendition;
        let begins = picture.start_of(play.gops.start);
        let track = |rendition: &Arc<Rendition>| Track {
            rendition: Arc::clone(rendition),
            next: rendition.gop_at(begins).unwrap_or(rendition.gop_count()),
            is_fetching: false,
        };
        Self {
            tracks: [picture].into_iter().chain(sound).map(track).collect(),
            begins,
            window_ends: picture.start_of(picture.window(play.gops.start, prefix_gops).end),
            ends: picture.start_of(play.gops.end),
            asked_at: now,
            began_at: None,
        }
    }

    /// A request that it makes now, with the number of its track.
    pub fn request(&mut self, now: Time) -> Option<(usize, Part)> {
        let is_due = |track: &Track| self.asks_at(track).is_some_and(|time| time <= now);
        let number = self.tracks.iter().position(is_due)?;
        let track = &mut self.tracks[number];
        track.is_fetching = true;
        Some((number, Part::new(&track.rendition, track.next)))
    }

    pub fn receive(&mut self, now: Time, track: usize) -> Effect {
        let before = self.buffered_until();
        let track = &mut self.tracks[track];
        (track.next, track.is_fetching) = (track.next + 1, false);
        let buffered = self.buffered_until();
        let (Some(began_at), Some(ran_dry_at)) = (self.began_at, self.plays_at(before)) else {
            if buffered < self.window_ends {
                return Effect::None;
            }
            self.began_at = Some(now);
            return Effect::BeganAfter(now.since(self.asked_at));
        };
        if buffered == before || before >= self.ends || now <= ran_dry_at {
            return Effect::None;
        }
        self.began_at = Some(began_at + now.since(ran_dry_at));
        Effect::Stalled(now.since(ran_dry_at))
    }

    /// `None` while it cannot get there without another GOP.
    pub fn leaves_at(&self) -> Option<Time> {
        self.reaches(self.ends)
    }

    /// When it will next act if nothing arrives.
    pub fn wakes_at(&self) -> Option<Time> {
        let requests = self.tracks.iter().filter_map(|track| self.asks_at(track));
        requests.chain(self.leaves_at()).min()
    }

    fn asks_at(&self, track: &Track) -> Option<Time> {
        if track.is_fetching || track.next == track.rendition.gop_count() {
            return None;
        }
        let position = track.rendition.start_of(track.next);
        if position < self.window_ends.max(self.begins + BUFFER) {
            return Some(self.asked_at);
        }
        self.reaches(position - BUFFER)
    }

    fn reaches(&self, position: Duration) -> Option<Time> {
        (self.plays_at(position)).filter(|_| position <= self.buffered_until())
    }

    fn plays_at(&self, position: Duration) -> Option<Time> {
        Some(self.began_at? + position.saturating_sub(self.begins))
    }

    /// A track that has reached its end holds nothing up.
    fn buffered_until(&self) -> Duration {
        let unfinished = (self.tracks.iter()).filter(|it| it.next < it.rendition.gop_count());
        let ends = unfinished.map(|track| track.rendition.start_of(track.next));
        ends.min().unwrap_or(Duration::MAX)
    }
}
