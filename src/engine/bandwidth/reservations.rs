//! Works out what bandwidth a viewer's stream needs, and keeps that reserved while it plays.

use super::{
    bookings::{Share, StreamId},
    group::{Member, Need, Ticket},
    topology::Route,
};
use crate::{
    engine::{
        demand::Session,
        playback::{MAX_LAYERS, Stream, lane_of, rate_bps, sample},
        settings::Settings,
        storage::Storage,
    },
    model::{Part, Rendition, Time},
};

/// A cache's seat in its group, with all that a reservation depends on.
pub struct Reservations<'a> {
    pub member: &'a Member,
    pub storage: &'a Storage,
    pub settings: &'a Settings,
    pub now: Time,
}

impl Reservations<'_> {
    /// Reserves a route for the stream. `None` if the links are full.
    pub fn book(&self, ticket: &Ticket, session: Session, stream: &Stream) -> Option<Route> {
        let until = self.booked_until(session, stream.top());
        self.member.book(ticket, &self.need(stream), until)
    }

    /// Returns the viewer's place in the queue, or `None` if it cannot queue for this stream.
    pub fn enqueue(&self, ticket: &Ticket, stream: &Stream) -> Option<u32> {
        let until = self.now + self.settings.reservation_timeout;
        let limit = self.settings.queue_limit as usize;
        (self.member).enqueue(ticket, &self.need(stream), until, limit)
    }

    /// Renews the reservation of a viewer who has requested a GOP.
    ///
    /// A miss uses the link whatever Serve answered, so its stream is booked even if there is no
    /// room. That covers a viewer who paused for long, changed quality, lost its peer, or never
    /// called Serve. A hit changes the booking only if the viewer has changed rendition.
    pub fn renew(&self, viewer: Session, gop: &Part) {
        let Some(session) = viewer.0 else {
            return;
        };
        let stream = StreamId {
            session,
            track: gop.rendition.track,
        };
        let until = self.booked_until(viewer, gop);
        let booking = (self.member).extend(self.now, stream, until, gop.fingerprint());
        let (mut shares, is_supplied) = booking.unwrap_or_default();
        let lane = lane_of(&gop.rendition);
        let booked = shares.iter().find(|share| share.lane == lane);
        let is_same_rendition = booked.map(|share| share.rendition == gop.rendition.content);
        let mut need = match (self.storage.holds(gop.fingerprint()), is_same_rendition) {
            (true, Some(false)) => self.need(&Stream::new(gop.clone(), &[])),
            (true, _) => return,
            (false, Some(true)) if is_supplied => return,
            (false, _) => Need {
                shares: [share(&gop.rendition)].into(),
                objects: vec![gop.fingerprint()],
            },
        };
        shares.retain(|share| share.lane != lane);
        need.shares.extend(shares.into_iter().take(MAX_LAYERS - 1));
        let ticket = self.member.ticket(self.now, stream);
        self.member.overbook(&ticket, &need, until);
    }

    /// A layer that is not held to its end needs its whole bit rate, since it will at some point.
    fn need(&self, stream: &Stream) -> Need {
        let mut need = Need::default();
        for Part {
            rendition, index, ..
        } in stream.layers()
        {
            // The first GOPs are sampled more densely, since most policies treat them specially.
            let window = rendition.window(*index, self.settings.rules.prefix_gops);
            let rest = *index..rendition.gop_count();
            let gops = [*index]
                .into_iter()
                .chain(sample(window))
                .chain(sample(rest));
            let objects = gops.map(|gop| rendition.fingerprint(gop));
            let before = need.objects.len();
            (need.objects).extend(objects.filter(|&object| !self.storage.holds(object)));
            if need.objects.len() > before {
                need.shares.push(share(rendition));
            }
        }
        need
    }

    /// A player may make no request while it plays a window and one more GOP. A viewer with no
    /// session cannot be recognised again, and is assumed to play to the end.
    fn booked_until(&self, session: Session, gop: &Part) -> Time {
        let rendition = &gop.rendition;
        if session.0.is_none() {
            return self.now + (rendition.end() - rendition.start_of(gop.index));
        }
        let silence = rendition.duration_of(gop.index) * (self.settings.rules.prefix_gops + 1);
        self.now + silence + self.settings.reservation_timeout
    }
}

fn share(rendition: &Rendition) -> Share {
    Share {
        lane: lane_of(rendition),
        rendition: rendition.content,
        rate_bps: rate_bps(rendition),
    }
}
