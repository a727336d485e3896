//! The Serve call: in which quality, from which source and from which GOP playback should begin.
//! `model/start.rs` chooses between starting at once, early, or after a wait.

use std::time::Duration;

use super::{Cache, Delivery};
use crate::{
    engine::{
        bandwidth::{Route, StreamId, Ticket},
        demand::Step,
        messages::{Offer, Seek, Served},
        playback::{FetchSchedule, Stream},
    },
    model::{Fingerprint, Mode, Part, Start, StartRules, Time},
};

impl Cache {
    /// Orders no prefetch, since making room for one could evict the very window that it offers.
    pub fn serve(&mut self, now: Time, seek: &Seek) -> Served {
        self.advance(now);
        self.stats.serve_calls += 1;
        let mut parts = self.parts();
        (parts.readahead).stop(&mut parts.storage, seek.session, Some(&seek.stream));

        let layers = seek.stream.layers();
        let step = self.demand.viewers.announce(self.now, seek.session, layers);
        let is_counted = step != Step::Repeat && !seek.stream.top().rendition.is_retired();
        let ticket = self.ticket(seek);
        let is_retry = ticket.as_ref().is_some_and(Ticket::was_queued);
        if is_counted && !is_retry {
            for layer in layers {
                (self.demand).count_start(self.now, layer, step, self.storage.policy());
            }
        }

        let Some((lower, route)) = self.choose_stream(seek, ticket.as_ref()) else {
            let place = ticket.and_then(|ticket| self.enqueue(seek, &ticket));
            self.stats.queued_starts += u64::from(place.is_some() && !is_retry);
            self.stats.refused_starts += u64::from(place.is_none());
            return place.map_or(Served::Refused, Served::Queued);
        };
        let stream = self.with_sound(lower.as_ref().unwrap_or(&seek.stream), seek);
        let (top, start) = (stream.top(), self.choose_start(&stream, seek.max_shift));
        self.stats.lowered_starts += u64::from(lower.is_some());
        self.stats.lead_in_bytes += top.rendition.bytes(start.gop..top.index);
        if is_counted {
            self.stats.count_start(&start);
            self.compare_start(&stream, seek.session, &start);
        }
        if self.delivery() == Delivery::Simulated {
            self.simulate_lead_in(top, seek.session, &start);
        }
        Served::Play(Offer {
            lower,
            start,
            route,
            is_counted,
        })
    }

    /// The stream, with the sound that the viewer will need in order to start it.
    pub fn with_sound(&self, stream: &Stream, seek: &Seek) -> Stream {
        let picture = &stream.top().rendition;
        let sound = (self.demand.popularity).usual_sound(self.now, picture, &seek.sounds);
        sound.map_or_else(|| stream.clone(), |sound| stream.with_sound(sound))
    }

    /// What the edge must fetch, in order, to play from `start` to the end of the wanted window.
    pub fn parts_to_fetch(&self, stream: &Stream, start: &Start) -> Vec<Part> {
        let prefix_gops = self.settings.rules.prefix_gops;
        let mut parts = stream.missing_from(start.gop, prefix_gops, self.storage.ledger());
        parts.truncate(self.settings.bounds.commands_per_reply);
        parts
    }

    /// When to fetch what the top layer lacks after the window of a start.
    pub fn fetch_schedule(&self, stream: &Stream, start: &Start) -> FetchSchedule {
        let first = Part::new(&stream.top().rendition, start.gop);
        let (settings, wait_s) = (&self.settings, start.wait_s);
        let window = settings.rules.prefix_gops;
        let missing = FetchSchedule::missing_after(&self.storage, settings, &first, window, wait_s);
        FetchSchedule::one_at_a_time(&first.rendition, missing, self.rules().link, wait_s)
    }

    pub(super) fn choose_start(&self, stream: &Stream, max_shift: Option<Duration>) -> Start {
        let rules = self.rules();
        let max_shift = max_shift.map_or(rules.max_shift, |shift| shift.min(rules.max_shift));
        let start_within =
            |max_shift| stream.start(&StartRules { max_shift, ..rules }, self.storage.ledger());
        let start = start_within(max_shift);
        // An early start plays GOPs that the viewer did not ask for. A cache that is fetching too
        // much offers one only if it holds them.
        let is_held = |gop| self.storage.holds(stream.top().rendition.fingerprint(gop));
        let is_too_costly = self.is_tuning()
            && self.split.is_over_budget()
            && !(start.gop..stream.top().index).all(is_held);
        if is_too_costly {
            return start_within(Duration::ZERO);
        }
        start
    }

    /// Returns a lower quality if that is to be played, and the route. `None` if the links are full.
    fn choose_stream(
        &self,
        seek: &Seek,
        ticket: Option<&Ticket>,
    ) -> Option<(Option<Stream>, Route)> {
        let lower = || seek.stream.lower(&seek.ladder).into_iter();
        let Some((reservations, ticket)) = self.reservations().zip(ticket) else {
            // With no limit on bandwidth, a lower quality can only save the wait.
            let waits = |stream: &Stream| {
                let stream = self.with_sound(stream, seek);
                self.choose_start(&stream, seek.max_shift).mode == Mode::Wait
            };
            let may_lower = !seek.ladder.is_empty() && waits(&seek.stream);
            let lower = may_lower.then(|| lower().find(|lower| !waits(lower)));
            return Some((lower.flatten(), Route::default()));
        };
        let book = |stream: &Stream| reservations.book(ticket, seek.session, stream);
        match book(&seek.stream) {
            Some(route) => Some((None, route)),
            None => lower().find_map(|lower| book(&lower).map(|route| (Some(lower), route))),
        }
    }

    /// `None` if the cache reserves no bandwidth.
    fn ticket(&mut self, seek: &Seek) -> Option<Ticket> {
        let member = self.member.as_ref()?;
        let stream = StreamId {
            session: (seek.session.0).unwrap_or_else(|| Fingerprint(self.storage.draw_number())),
            track: seek.stream.top().rendition.track,
        };
        Some(member.ticket(self.now, stream))
    }

    /// A viewer with no session cannot queue, since it would not be recognised when it asks again.
    fn enqueue(&self, seek: &Seek, ticket: &Ticket) -> Option<u32> {
        let reservations = seek.session.0.and(self.reservations())?;
        let enqueue = |stream: &Stream| reservations.enqueue(ticket, stream);
        // The wanted quality may be too much for the links even when they are idle.
        enqueue(&seek.stream).or_else(|| seek.stream.lower(&seek.ladder).iter().find_map(enqueue))
    }
}
