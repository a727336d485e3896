//! From plays to GOP requests, in the order of time. Equal times keep the order of the file.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
};

use super::play::{Play, Request};
use crate::model::{Part, Time};

pub struct Requests<'a> {
    /// By time, then by line.
    plays: &'a [Play],
    /// The next request of each play under way, and the first of the next play to begin.
    due: BinaryHeap<Reverse<Due>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Due {
    time: Time,
    line: usize,
    play: usize,
    gop: u32,
}

impl<'a> Requests<'a> {
    pub fn new(plays: &'a [Play]) -> Self {
        let mut requests = Self {
            plays,
            due: BinaryHeap::new(),
        };
        requests.begin(0);
        requests
    }

    fn begin(&mut self, index: usize) {
        if let Some(play) = self.plays.get(index) {
            self.due.push(Reverse(Due {
                time: play.time,
                line: play.line,
                play: index,
                gop: play.gops.start,
            }));
        }
    }
}

impl Iterator for Requests<'_> {
    type Item = Request;

    fn next(&mut self) -> Option<Request> {
        let mut first = self.due.peek_mut()?;
        let due = first.0;
        let (play, Due { time, gop, .. }) = (&self.plays[due.play], due);
        if gop + 1 < play.gops.end {
            (first.0.time, first.0.gop) = (time + play.rendition.duration_of(gop), gop + 1);
            drop(first);
        } else {
            PeekMut::pop(first);
        }
        if gop == play.gops.start {
            self.begin(due.play + 1);
        }
        Some(Request {
            time,
            gop: Part::new(&play.rendition, gop),
            session: play.session,
            is_start: gop == play.gops.start,
        })
    }
}
