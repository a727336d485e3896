//! How to serve a start or a seek: in which quality, from where, and from which GOP.

use std::{sync::Arc, time::Duration};

use super::{
    Cache, Route, Session, Settings, Stream,
    network::{Group, Member, Need, StreamId, Ticket},
    stream,
    viewers::Step,
};
use crate::model::{Fingerprint, Mode, Part, Rendition, Start, StartRules, Time};

/// A viewer wants playback to begin at a GOP.
#[derive(Debug, Clone)]
pub struct Seek {
    pub stream: Stream,
    pub session: Session,
    pub max_shift: Option<Duration>,
    /// The video's renditions if the viewer would take a lower quality, or else none.
    pub ladder: Vec<Arc<Rendition>>,
}

impl Seek {
    /// For a rendition that is no layer.
    pub fn new(gop: Part, session: Session) -> Self {
        Self {
            stream: Stream::new(gop, &[]),
            session,
            max_shift: None,
            ladder: Vec::new(),
        }
    }
}

#[derive(Debug)]
pub enum Served {
    Play(Offer),
    /// The links are full, and this is the viewer's place in the queue, from 1.
    Queued(u32),
    Refused,
}

#[derive(Debug)]
pub struct Offer {
    /// What to play, if not what was wanted.
    pub lower: Option<Stream>,
    pub start: Start,
    pub route: Route,
    /// False if the start was inferred already, from a request that came first.
    pub is_counted: bool,
}

impl Cache {
    /// Orders no prefetch, whose victims could be the very window that it offers.
    pub fn serve(&mut self, now: Time, seek: &Seek) -> Served {
        self.advance(now);
        let wanted = seek.stream.top();
        self.stats.serve_calls += 1;
        self.stop_following(seek.session, Some(&seek.stream));
        let step = self.viewers.announce(self.now, seek.session, &seek.stream);
        let is_counted = step != Step::Repeat && !wanted.rendition.is_retired();
        let ticket = self.ticket(seek);
        let asks_again = ticket.as_ref().is_some_and(Ticket::was_queued);
        if is_counted && !asks_again {
            seek.stream
                .layers()
                .iter()
                .for_each(|layer| self.count_start(layer, step));
        }

        let Some((lower, route)) = self.negotiate(seek, ticket.as_ref()) else {
            let place = ticket.and_then(|ticket| self.enqueue(seek, &ticket));
            self.stats.queued_starts += u64::from(place.is_some() && !asks_again);
            self.stats.refused_starts += u64::from(place.is_none());
            return place.map_or(Served::Refused, Served::Queued);
        };
        let stream = lower.as_ref().unwrap_or(&seek.stream);
        let (top, start) = (stream.top(), self.choose_start(stream, seek.max_shift));
        self.stats.lowered_starts += u64::from(lower.is_some());
        self.stats.lead_in_bytes += top.rendition.bytes(start.gop..top.index);
        if is_counted {
            self.stats.count_start(&start);
        }
        if self.settings.shadow {
            self.simulate_lead_in(top, &start);
        }
        Served::Play(Offer {
            lower,
            start,
            route,
            is_counted,
        })
    }

    /// What to fetch, in order, to play from `start` through the window of `stream`.
    pub fn parts_to_fetch(&self, stream: &Stream, start: &Start) -> Vec<Part> {
        let mut parts = Vec::new();
        for (first, wanted) in stream
            .at(start.gop)
            .layers()
            .iter()
            .zip(stream.layers())
            .rev()
        {
            let rendition = &wanted.rendition;
            let mut last_init = None;
            for gop in first.index
                ..rendition
                    .window(wanted.index, self.settings.rules.prefix_gops)
                    .end
            {
                let init = rendition.init_for(gop);
                let needed = init.filter(|_| init != last_init).into_iter().chain([gop]);
                let missing =
                    needed.filter(|&part| !self.ledger.holds(rendition.fingerprint(part)));
                parts.extend(
                    missing.map(|part| (rendition.micros_at(gop), Part::new(rendition, part))),
                );
                last_init = init;
            }
        }
        parts.sort_by_key(|&(needed_at, _)| needed_at);
        let in_order = parts.into_iter().map(|(_, part)| part);
        in_order
            .take(self.settings.bounds.commands_per_reply)
            .collect()
    }

    pub(super) fn choose_start(&self, stream: &Stream, max_shift: Option<Duration>) -> Start {
        let rules = self.rules();
        let max_shift = max_shift.map_or(rules.max_shift, |shift| shift.min(rules.max_shift));
        stream.start(&StartRules { max_shift, ..rules }, &self.ledger)
    }

    /// Finds a route for the wanted stream or a lower one. `None` if the links are full.
    fn negotiate(&self, seek: &Seek, ticket: Option<&Ticket>) -> Option<(Option<Stream>, Route)> {
        let (Some(member), Some(ticket)) = (self.ledger.member(), ticket) else {
            // With no limit to bandwidth, all that a lower quality can save is the wait.
            let waits =
                |stream: &Stream| self.choose_start(stream, seek.max_shift).mode == Mode::Wait;
            let lower = (!seek.ladder.is_empty() && waits(&seek.stream))
                .then(|| seek.stream.lower(&seek.ladder));
            return Some((
                lower.into_iter().flatten().find(|lower| !waits(lower)),
                Route::default(),
            ));
        };
        let book = |stream: &Stream| {
            member.book(
                ticket,
                &self.need(stream),
                self.booked_until(seek.session, stream.top()),
            )
        };
        let lower = || {
            seek.stream
                .lower(&seek.ladder)
                .into_iter()
                .find_map(|lower| book(&lower).map(|route| (Some(lower), route)))
        };
        book(&seek.stream).map(|route| (None, route)).or_else(lower)
    }

    fn ticket(&mut self, seek: &Seek) -> Option<Ticket> {
        let member = self.ledger.member()?;
        let session = seek
            .session
            .0
            .unwrap_or_else(|| Fingerprint(self.outbox.draw_number()));
        Some(member.ticket(
            self.now,
            StreamId {
                session,
                track: seek.stream.top().rendition.track,
            },
        ))
    }

    /// A viewer with no session could not be recognised when it asks again.
    fn enqueue(&self, seek: &Seek, ticket: &Ticket) -> Option<u32> {
        let (member, until) = (
            seek.session.0.and(self.ledger.member())?,
            self.now + self.settings.reservation_timeout,
        );
        let limit = self.settings.queue_limit as usize;
        let enqueue = |stream: &Stream| member.enqueue(ticket, &self.need(stream), until, limit);
        // What is wanted may be too fast for the links even when they are idle.
        enqueue(&seek.stream).or_else(|| seek.stream.lower(&seek.ladder).iter().find_map(enqueue))
    }

    fn need(&self, stream: &Stream) -> Need {
        stream.need(&self.ledger, self.settings.rules.prefix_gops)
    }

    /// A player may be silent while it plays a window and a GOP. One with no session is never heard
    /// from again, and is taken to play to the end.
    fn booked_until(&self, session: Session, gop: &Part) -> Time {
        let rendition = &gop.rendition;
        match session.0 {
            Some(_) => {
                self.now
                    + rendition.duration_of(gop.index) * (self.settings.rules.prefix_gops + 1)
                    + self.settings.reservation_timeout
            }
            None => self.now + (rendition.end() - rendition.start_of(gop.index)),
        }
    }

    /// A miss is on the link whatever Serve said, so its stream is booked even if there is no room.
    /// That covers a viewer who has paused for long, changed its quality, lost its peer, or never
    /// asked. A hit changes the booking only if that is for a rendition which the viewer has left.
    pub(super) fn keep_booked(&self, viewer: Session, gop: &Part) {
        let (Some(member), Some(session)) = (self.ledger.member(), viewer.0) else {
            return;
        };
        let (stream, until) = (
            StreamId {
                session,
                track: gop.rendition.track,
            },
            self.booked_until(viewer, gop),
        );
        let (mut shares, is_supplied) = member
            .extend(self.now, stream, until, gop.fingerprint())
            .unwrap_or_default();
        let lane = stream::lane_of(&gop.rendition);
        let booked = shares.iter().find(|share| share.lane == lane);
        let is_same = booked.map(|share| share.rendition == gop.rendition.content);
        let mut need = match (self.holds(gop), is_same) {
            (true, Some(false)) => self.need(&Stream::new(gop.clone(), &[])),
            (true, _) => return,
            (false, Some(true)) if is_supplied => return,
            (false, _) => Need {
                shares: [stream::share(&gop.rendition)].into(),
                objects: vec![gop.fingerprint()],
            },
        };
        shares.retain(|share| share.lane != lane);
        need.shares
            .extend(shares.into_iter().take(stream::MAX_LAYERS - 1));
        member.overbook(&member.ticket(self.now, stream), &need, until);
    }

    /// Takes a seat in the group that the settings name. Says whether there was one.
    pub fn join(&mut self, group: &Group, name: &str) -> bool {
        if self
            .ledger
            .member()
            .is_some_and(|member| member.is_in(group))
        {
            return true;
        }
        let bookings = self.bookings();
        self.ledger.set_member(None);
        // The disk of a cache in shadow mode is imagined, so no peer may count on it.
        if !self.settings.shadow {
            self.ledger
                .set_member(Member::join(group, name, &self.settings));
        }
        self.ledger
            .member()
            .inspect(|member| member.restore(bookings));
        self.settings.shadow || self.ledger.member().is_some()
    }

    /// Keeps its seat if the group is the same as `before`.
    pub(super) fn rewire(&mut self, before: &Settings) {
        let stays = self.settings.group.is_some()
            && self.settings.group == before.group
            && !self.settings.shadow;
        match self.ledger.member().filter(|_| stays) {
            Some(member) => member.describe(&self.settings),
            None => self.stand_alone(),
        }
    }

    /// Leaves any group, and keeps the books on its own origin link.
    pub fn stand_alone(&mut self) {
        if self.settings.origin_capacity.is_some() || self.settings.group.is_some() {
            self.join(&Group::default(), "");
        } else {
            self.ledger.set_member(None);
        }
    }
}
