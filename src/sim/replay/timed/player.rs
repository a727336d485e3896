//! A player that asks for one GOP at a time, and keeps a window of them ahead of the picture.

use std::{ops::Range, time::Duration};

use crate::{
    engine::Stream,
    model::{Rendition, Time},
};

pub struct Player {
    pub stream: Stream,
    /// Of its top layer. Those before the stream's own first are the extras of an early start.
    pub gops: Range<u32>,
    pub next: u32,
    /// Its fetches share one connection.
    pub link_free_at: Time,
    /// When it will have played all that it has. `None` until it has begun.
    pub played_out_at: Option<Time>,
}

/// What a GOP's arrival meant to the viewer.
#[derive(Debug, PartialEq)]
pub enum Effect {
    None,
    Began,
    Stalled(Duration),
}

impl Player {
    pub fn new(stream: Stream, gops: Range<u32>, now: Time) -> Self {
        Self {
            next: gops.start,
            stream,
            gops,
            link_free_at: now,
            played_out_at: None,
        }
    }

    pub fn rendition(&self) -> &Rendition {
        &self.stream.top().rendition
    }

    pub fn is_done(&self) -> bool {
        self.next == self.gops.end
    }

    /// Takes the next GOP, which is whole at `arrives_at`.
    pub fn receive(&mut self, arrives_at: Time, prefix_gops: u32) -> Effect {
        self.next += 1;
        let (effect, resumes_at, first) = match self.played_out_at {
            Some(at) if arrives_at > at => (
                Effect::Stalled(arrives_at.since(at)),
                arrives_at,
                self.next - 1,
            ),
            Some(at) => (Effect::None, at, self.next - 1),
            None if self.next - self.gops.start < prefix_gops && !self.is_done() => {
                return Effect::None;
            }
            None => (Effect::Began, arrives_at, self.gops.start),
        };
        self.played_out_at = Some(resumes_at + self.time_since(first));
        effect
    }

    /// The earliest that it asks for another GOP or, if it is done, leaves.
    pub fn acts_at(&self, prefix_gops: u32) -> Time {
        let kept_ahead = if self.is_done() { 0 } else { prefix_gops };
        let ahead = |at| at - self.time_since(self.next.saturating_sub(kept_ahead));
        self.played_out_at.map_or(Time::ZERO, ahead)
    }

    fn time_since(&self, gop: u32) -> Duration {
        self.rendition().start_of(self.next) - self.rendition().start_of(gop)
    }
}
