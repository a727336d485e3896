//! Turns forecasts and hints into prefetches, and checks each guess against what the viewer does.

use std::time::Duration;

use hashlink::LinkedHashMap;

use super::{
    failures::Failures,
    forecast::{Forecast, Tracks},
    habits::Habits,
    payoff::{GuessKind, Payoff},
};
use crate::{
    collections::{Keyed, LinkedTable},
    engine::{
        messages::{Access, Hint, Opening},
        playback::OriginLink,
        storage::{Purpose, Transaction},
    },
    model::{Bytes, Fingerprint, Object, Speculation, Time},
};

/// A guess that its viewer has not asked for within this time was wrong.
const PATIENCE: Duration = Duration::from_secs(30);
const VIEWER_IDLE_LIMIT: Duration = Duration::from_mins(30);
/// A viewer's further hints are ignored while it has not asked for this many earlier ones.
const OPEN_HINTS_PER_VIEWER: u8 = 4;
/// Guesses cover at most this many GOPs of a track, however long the window is.
const LONGEST_WINDOW: u32 = 8;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct GuessStats {
    /// Of the guesses that were fetched, for each [`GuessKind`].
    pub used_bytes: [Bytes; GuessKind::ALL.len()],
    pub unused_bytes: [Bytes; GuessKind::ALL.len()],
    /// How many guesses were not fetched, for each of four reasons.
    pub often_wrong: u64,
    pub often_failed: u64,
    pub link_full: u64,
    pub no_space: u64,
}

#[derive(Debug)]
struct Viewer {
    session: Fingerprint,
    seen_at: Time,
    tracks: Tracks,
    open_hints: u8,
    /// It is waiting to play, so it makes each request as soon as the one before has ended.
    is_waiting: bool,
}

impl Keyed for Viewer {
    fn key(&self) -> u64 {
        self.session.0
    }
}

#[derive(Debug, Clone, Copy)]
struct Guess {
    kind: GuessKind,
    /// An earlier guess of this object was withheld or failed. Its kind shares the outcome.
    earlier_kind: Option<GuessKind>,
    size: Bytes,
    /// A request that has been served by then began before the prefetch could help it.
    too_early_until: Time,
    overdue_at: Time,
    is_fetched: bool,
}

/// A session, and the object that it is expected to ask for.
type GuessId = (Fingerprint, Fingerprint);

#[derive(Debug, Default)]
pub struct Speculator {
    pub mode: Speculation,
    pub stats: GuessStats,
    pub failures: Failures,
    /// Ordered by when each was last seen.
    viewers: LinkedTable<Viewer>,
    habits: Habits,
    payoffs: [Payoff; GuessKind::ALL.len()],
    /// Guesses whose outcome is not known yet, oldest first.
    open: LinkedHashMap<GuessId, Guess>,
    /// The current operation's guesses. They are ordered at its end, so that the viewer's own miss
    /// gets its room first.
    new: Vec<(Fingerprint, GuessKind, Object)>,
}

impl Speculator {
    pub fn has_work(&self, now: Time) -> bool {
        !self.new.is_empty() || self.overdue(now).is_some() || self.has_idle_viewer(now)
    }

    pub fn open(&mut self, storage: &Transaction<'_>, opening: &Opening) {
        let Some(session) = opening.session.0 else {
            return;
        };
        let tracks = &mut renew(&mut self.viewers, storage, session).tracks;
        for forecast in tracks.open(opening, &self.habits, window(storage)) {
            self.propose(storage, session, forecast, false);
        }
    }

    /// Notes a viewer's request. `is_start` if playback begins with it.
    pub fn request(&mut self, storage: &Transaction<'_>, access: &Access, is_start: bool) {
        let Some(session) = access.session.0 else {
            return;
        };
        let object = access.object.fingerprint();
        if let Some(guess) = self.close((session, object)) {
            // Such an edge may fetch the object a second time, for the viewer.
            let was_in_vain = self.mode == Speculation::ExceptNext
                && access.player.has_object
                && !storage.holds(object)
                && storage.now < guess.too_early_until;
            self.score(guess, !was_in_vain);
        }
        let (viewer, window) = (renew(&mut self.viewers, storage, session), window(storage));
        let player = access.player;
        viewer.is_waiting = player.is_starting;
        let Some(part) = access.object.part() else {
            return;
        };
        let forecasts = if part.is_gop() {
            // A jump in its requests need not mean that the player has run dry.
            let has_buffer = (player.buffer())
                .is_some_and(|level| level >= part.rendition.duration_of(part.index) * window);
            viewer.is_waiting |= is_start && !has_buffer;
            (viewer.tracks).request(part, viewer.is_waiting, &mut self.habits, window)
        } else {
            let mut picked = viewer.tracks.pick(&part.rendition, &self.habits, window);
            if let Some(forecast) = &mut picked {
                forecast.parts.retain(|other| other.index != part.index);
                forecast.has_head_start = true;
            }
            Vec::from_iter(picked)
        };
        for forecast in forecasts {
            self.propose(storage, session, forecast, !player.has_object);
        }
    }

    pub fn hint(&mut self, storage: &Transaction<'_>, hint: Hint) {
        let Some(session) = hint.session.0 else {
            return;
        };
        let kind = if hint.is_from_origin {
            GuessKind::OriginHint
        } else {
            GuessKind::PlayerHint
        };
        let is_waiting = renew(&mut self.viewers, storage, session).is_waiting;
        if !(is_waiting && self.mode == Speculation::ExceptNext) {
            self.new.push((session, kind, hint.object));
        }
    }

    /// Gives up on the guesses that are overdue, and orders the new ones that are worth it.
    pub fn work(&mut self, storage: &mut Transaction<'_>, link: &OriginLink) {
        while let Some(id) = self.overdue(storage.now) {
            // The viewer may still be waiting for an earlier object on the same slow link.
            if storage.fills().get(id.1).is_some()
                && let Some(guess) = self.open.to_back(&id)
            {
                guess.overdue_at = storage.now + PATIENCE;
            } else if let Some(guess) = self.close(id) {
                self.score(guess, false);
                if guess.is_fetched {
                    storage.unstage(id.1);
                }
            }
        }
        while self.has_idle_viewer(storage.now) {
            self.viewers.pop_front();
        }
        for (session, kind, object) in std::mem::take(&mut self.new) {
            self.guess(storage, link, session, kind, object);
        }
    }

    /// `is_request_open` if the request that led to the forecast has not been served yet.
    fn propose(
        &mut self,
        storage: &Transaction<'_>,
        session: Fingerprint,
        forecast: Forecast,
        is_request_open: bool,
    ) {
        let has_time = forecast.has_head_start && is_request_open;
        let spares_next = self.mode == Speculation::ExceptNext && !has_time;
        let lacking = (forecast.parts.into_iter())
            .filter(|part| !storage.holds(part.fingerprint()) && !part.rendition.is_retired())
            .skip(spares_next.into());
        (self.new).extend(lacking.map(|part| (session, forecast.kind, Object::Listed(part))));
    }

    fn guess(
        &mut self,
        storage: &mut Transaction<'_>,
        link: &OriginLink,
        session: Fingerprint,
        kind: GuessKind,
        object: Object,
    ) {
        let id = (session, object.fingerprint());
        let earlier_kind = self.open.get(&id).map(|guess| guess.kind);
        if !storage.is_missing(id.1)
            || earlier_kind == Some(kind)
            || self.open.len() >= storage.settings.bounds.fills
        {
            return;
        }
        let Some(viewer) = self.viewers.get_mut(session.0) else {
            return;
        };
        if kind.is_hint() {
            if viewer.open_hints >= OPEN_HINTS_PER_VIEWER {
                return;
            }
            viewer.open_hints += 1;
        }
        self.close(id);

        let size = storage.size_or_guess(&object, None);
        let obstacle = if !self.payoffs[kind as usize].pays() {
            Some(&mut self.stats.often_wrong)
        } else if self.failures.is_paused(storage.now, kind) {
            Some(&mut self.stats.often_failed)
        } else if !link.has_room(storage, &object, 1) {
            Some(&mut self.stats.link_full)
        } else if !storage.can_stage(id.1, size) {
            Some(&mut self.stats.no_space)
        } else {
            None
        };
        let fetch_time = link.in_force(storage.settings).time_to_fetch(size);
        let guess = Guess {
            kind,
            earlier_kind,
            size,
            too_early_until: storage.now + fetch_time + fetch_time / 2,
            overdue_at: storage.now + PATIENCE,
            is_fetched: obstacle.is_none(),
        };
        self.open.insert(id, guess);
        if let Some(count) = obstacle {
            *count += 1;
        } else {
            self.failures.begin_fetch(id.1, kind);
            storage.order_prefetch(object, Purpose::Staged);
        }
    }

    fn close(&mut self, id: GuessId) -> Option<Guess> {
        let (guess, (session, _)) = (self.open.remove(&id)?, id);
        if let Some(viewer) = self
            .viewers
            .get_mut(session.0)
            .filter(|_| guess.kind.is_hint())
        {
            viewer.open_hints = viewer.open_hints.saturating_sub(1);
        }
        Some(guess)
    }

    fn score(&mut self, guess: Guess, was_used: bool) {
        for kind in [guess.kind].into_iter().chain(guess.earlier_kind) {
            self.payoffs[kind as usize].record(guess.size, was_used);
        }
        if guess.is_fetched {
            let bytes = if was_used {
                &mut self.stats.used_bytes
            } else {
                &mut self.stats.unused_bytes
            };
            bytes[guess.kind as usize] += guess.size;
        }
    }

    fn overdue(&self, now: Time) -> Option<GuessId> {
        let (&id, guess) = self.open.front()?;
        (now >= guess.overdue_at).then_some(id)
    }

    fn has_idle_viewer(&self, now: Time) -> bool {
        (self.viewers.front()).is_some_and(|viewer| now >= viewer.seen_at + VIEWER_IDLE_LIMIT)
    }
}

fn window(storage: &Transaction<'_>) -> u32 {
    storage.settings.rules.prefix_gops.min(LONGEST_WINDOW)
}

fn renew<'a>(
    viewers: &'a mut LinkedTable<Viewer>,
    storage: &Transaction<'_>,
    session: Fingerprint,
) -> &'a mut Viewer {
    let viewer = viewers.renew(session.0, storage.settings.bounds.viewers, || Viewer {
        session,
        seen_at: storage.now,
        tracks: Tracks::default(),
        open_hints: 0,
        is_waiting: false,
    });
    viewer.seen_at = storage.now;
    viewer
}
