//! What the two timed replays share: a queue of future events, and the chains of a viewer's plays.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    model::{Map, Time},
    sim::logs::workload::Play,
};

/// The same interval as the server's timer.
pub const TICK: Duration = Duration::from_millis(200);
/// A viewer's next play is a seek if it begins within this time of the last one's end.
const SEEK_GAP: Duration = Duration::from_mins(1);

/// A play, by its place in the workload.
pub type PlayId = usize;

pub struct Agenda<T> {
    pub now: Time,
    /// By time, then in the order of scheduling.
    events: BTreeMap<(Time, u64), T>,
    scheduled: u64,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self {
            now: Time::ZERO,
            events: BTreeMap::new(),
            scheduled: 0,
        }
    }
}

impl<T> Agenda<T> {
    pub fn schedule(&mut self, at: Time, event: T) {
        self.scheduled += 1;
        self.events
            .insert((at.max(self.now), self.scheduled), event);
    }

    /// Moves the clock on to the next event, unless that comes after `end`.
    pub fn next_until(&mut self, end: Time) -> Option<T> {
        let first = (self.events.first_entry()).filter(|first| first.key().0 <= end)?;
        self.now = first.key().0;
        Some(first.remove())
    }
}

/// Links each play to the one that its viewer seeks to next. The later one begins only when the
/// earlier has ended, however long that stalls.
pub struct Seeks {
    pub next: Vec<Option<PlayId>>,
    /// The plays that are no seek, in order.
    pub arrivals: Vec<PlayId>,
}

impl Seeks {
    pub fn of(plays: &[Play]) -> Self {
        let (mut next, mut arrivals) = (vec![None; plays.len()], Vec::new());
        let mut latest = Map::<_, PlayId>::default();
        for (id, play) in plays.iter().enumerate() {
            let before = (play.session.0)
                .and_then(|session| latest.insert((session, play.rendition.track), id));
            let is_recent = |&before: &PlayId| {
                play.time <= plays[before].time + plays[before].duration() + SEEK_GAP
            };
            match before.filter(is_recent) {
                Some(before) => next[before] = Some(id),
                None => arrivals.push(id),
            }
        }
        Self { next, arrivals }
    }
}
