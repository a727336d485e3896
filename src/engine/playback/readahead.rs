//! Follows each viewer, and prefetches by a [`FetchSchedule`] when the viewer would otherwise stall.
//!
//! What arrives is staged: it is held, but the policy sees it only once it is played or given up.
//! None of this state is in a checkpoint, since a viewer's next request restores it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{
    fetch_schedule::FetchSchedule,
    origin_link::OriginLink,
    player_buffer::PlayerBuffer,
    stream::{Stream, lane_of},
};
use crate::{
    engine::{
        demand::Session,
        messages::Access,
        storage::{Purpose, Storage, Transaction},
    },
    model::{Fingerprint, Object, Part, Time},
};

/// A prefetch is ordered this long before it is due, to allow for the server's tick and the way to
/// the edge.
const LEAD_S: f64 = 0.5;
/// How long to wait when there is no room for an object, in the cache or on the link.
const RETRY: Duration = Duration::from_secs(1);

/// How the edge carries out the prefetches for one viewer.
#[derive(Debug, Clone, Copy)]
pub enum Fetching {
    OneAtATime,
    /// As far as the link has room.
    SideBySide {
        /// The GOP right after the viewer's request is left to the viewer.
        spares_next: bool,
    },
}

/// A session, and the [lane](lane_of) that it plays.
type FollowerId = (Fingerprint, Fingerprint);

#[derive(Debug)]
struct Follower {
    /// The viewer's last request. The viewer is assumed to have played on from there.
    gop: Part,
    asked_at: Time,
    buffer: PlayerBuffer,
    /// When the fetches that were ordered for this viewer will have ended.
    link_free_at: Time,
    /// When to look at this viewer again.
    due: Time,
    ordered: Vec<Part>,
}

#[derive(Debug, Default)]
pub struct ReadAhead {
    followers: BTreeMap<FollowerId, Follower>,
    by_due: BTreeSet<(Time, FollowerId)>,
}

impl ReadAhead {
    pub fn is_due(&self, now: Time) -> bool {
        self.by_due.first().is_some_and(|&(due, _)| due <= now)
    }

    /// Notes a viewer's request, and gives up what was fetched for a place that it has left.
    pub fn follow(
        &mut self,
        storage: &mut Transaction<'_>,
        link: &OriginLink,
        access: &Access,
        is_start: bool,
    ) {
        let on_demand = access.object.part().filter(|gop| !gop.rendition.live);
        let Some((session, gop)) = access.session.0.zip(on_demand) else {
            return;
        };
        let (id, now) = ((session, lane_of(&gop.rendition)), storage.now);
        let before = self.remove(id);
        if self.followers.len() >= storage.settings.bounds.viewers {
            return;
        }
        let playing_on = before.as_ref().filter(|_| !is_start);
        let mut buffer = playing_on.map(|before| before.buffer).unwrap_or_else(|| {
            let window = storage.settings.rules.prefix_gops;
            PlayerBuffer::empty(now, gop.rendition.duration_of(gop.index) * window)
        });
        let (mut link_free_at, mut ordered) = match before {
            Some(before) => (before.link_free_at, before.ordered),
            None => (now, Vec::new()),
        };
        let horizon = gop.rendition.start_of(gop.index) + storage.settings.prefetch_ahead;
        let is_ahead = |part: &Part| {
            part.rendition.content == gop.rendition.content
                && part.index > gop.index
                && part.rendition.start_of(part.index) <= horizon
        };
        for part in ordered.extract_if(.., |part| !is_ahead(part)) {
            storage.unstage(part.fingerprint());
        }

        let fetch_time = link.in_force(storage.settings).time_to_fetch(gop.size());
        let arrives_at = match storage.fills().get(gop.fingerprint()) {
            _ if access.player.has_object => now,
            Some(fill) => now.max(fill.asked_at + fetch_time),
            None => {
                link_free_at = link_free_at.max(now) + fetch_time;
                now + fetch_time
            }
        };
        if let Some(level) = access.player.buffer() {
            buffer.set_level(now, level);
        }
        buffer.note_request(now, gop, arrives_at);
        let follower = Follower {
            gop: gop.clone(),
            asked_at: now,
            buffer,
            link_free_at,
            due: now,
            ordered,
        };
        self.insert(id, follower);
    }

    /// Gives up what was fetched for a viewer: for one stream, or with `None` for all.
    pub fn stop(
        &mut self,
        storage: &mut Transaction<'_>,
        session: Session,
        stream: Option<&Stream>,
    ) {
        let Some(session) = session.0.filter(|_| !self.followers.is_empty()) else {
            return;
        };
        let is_in_stream = |&(_, lane): &FollowerId| {
            stream.is_none_or(|stream| {
                let mut layers = stream.layers().iter();
                layers.any(|layer| lane_of(&layer.rendition) == lane)
            })
        };
        let of_session = (session, Fingerprint(0))..=(session, Fingerprint(u64::MAX));
        let ids = self.followers.range(of_session).map(|(&id, _)| id);
        for id in ids.filter(is_in_stream).collect::<Vec<_>>() {
            if let Some(follower) = self.remove(id) {
                follower.give_up(storage);
            }
        }
    }

    /// Orders the prefetches that are due, and calls `before_order` for each. With no `fetching`,
    /// read-ahead has been turned off, and it gives up on the viewers instead.
    pub fn order_due(
        &mut self,
        storage: &mut Transaction<'_>,
        link: &OriginLink,
        fetching: Option<Fetching>,
        before_order: &dyn Fn(&Storage, Session, &Part),
    ) {
        while let Some(&(_, id)) = self.by_due.first().filter(|_| self.is_due(storage.now))
            && let Some(mut follower) = self.remove(id)
        {
            let before_order = |storage: &Storage, part: &Part| {
                before_order(storage, Session(Some(id.0)), part);
            };
            match fetching.and_then(|how| follower.order_due(storage, link, how, &before_order)) {
                Some(due) => self.insert(id, Follower { due, ..follower }),
                None => follower.give_up(storage),
            }
        }
    }

    fn insert(&mut self, id: FollowerId, follower: Follower) {
        self.by_due.insert((follower.due, id));
        self.followers.insert(id, follower);
    }

    fn remove(&mut self, id: FollowerId) -> Option<Follower> {
        let follower = self.followers.remove(&id)?;
        self.by_due.remove(&(follower.due, id));
        Some(follower)
    }
}

impl Follower {
    /// Returns when to look again, or `None` if the viewer has been silent for too long.
    fn order_due(
        &mut self,
        storage: &mut Transaction<'_>,
        link: &OriginLink,
        fetching: Fetching,
        before_order: &dyn Fn(&Storage, &Part),
    ) -> Option<Time> {
        let (gop, now, settings) = (&self.gop, storage.now, storage.settings);
        let gone_at = self.asked_at
            + gop.rendition.duration_of(gop.index)
            + settings.prefetch_ahead
            + settings.reservation_timeout;
        if now >= gone_at || gop.rendition.is_retired() {
            return None;
        }
        for fetch in self.schedule(storage, link, fetching).0 {
            if fetch.fetch_in_s > LEAD_S {
                let wait_s = (fetch.fetch_in_s - LEAD_S).min(gone_at.seconds_since(now));
                return Some(now + Duration::from_secs_f64(wait_s) + Duration::from_micros(1));
            }
            // An object that the edge failed to fetch is left to the viewer's own request.
            if self.ordered.iter().any(|part| part.index == fetch.gop) {
                continue;
            }
            let part = Part::new(&gop.rendition, fetch.gop);
            let object = Object::Listed(part.clone());
            let is_link_full = matches!(fetching, Fetching::SideBySide { .. })
                && !link.has_room(storage, &object, 1);
            if is_link_full || !storage.can_stage(part.fingerprint(), part.size()) {
                return Some(now + RETRY);
            }
            let fetch_time = link.in_force(settings).time_to_fetch(part.size());
            self.link_free_at = self.link_free_at.max(now) + fetch_time;
            before_order(storage, &part);
            storage.order_prefetch(object, Purpose::Staged);
            self.ordered.push(part);
        }
        Some(gone_at)
    }

    /// Empty if the viewer's own requests would bring everything in time.
    fn schedule(
        &self,
        storage: &Transaction<'_>,
        origin: &OriginLink,
        fetching: Fetching,
    ) -> FetchSchedule {
        let (gop, now, settings) = (&self.gop, storage.now, storage.settings);
        let link = origin.in_force(settings);
        let missing = |skipped, plays_in_s| {
            FetchSchedule::missing_after(storage, settings, gop, skipped, plays_in_s)
        };
        let first_late = |link_free_at| {
            let gops = missing(1, 0.0).map(|(gop, _)| gop);
            self.buffer.first_late(gop, gops, link, link_free_at)
        };
        let schedule = match fetching {
            Fetching::SideBySide { spares_next }
                if origin.has_room(storage, &Object::Listed(gop.clone()), 2) =>
            {
                first_late(Time::ZERO).map(|first_late| {
                    let skipped = (first_late - gop.index).max(1 + u32::from(spares_next));
                    let plays_in_s = self.buffer.next_needed_in_s(now)
                        - gop.rendition.duration_of(gop.index).as_secs_f64();
                    FetchSchedule::side_by_side(&gop.rendition, missing(skipped, plays_in_s), link)
                })
            }
            _ => first_late(self.link_free_at).map(|_| {
                let missing = missing(1, -now.seconds_since(self.asked_at));
                let link_free_in_s = self.link_free_at.seconds_since(now);
                FetchSchedule::one_at_a_time(&gop.rendition, missing, link, link_free_in_s)
            }),
        };
        schedule.unwrap_or_default()
    }

    fn give_up(self, storage: &mut Transaction<'_>) {
        for part in self.ordered {
            storage.unstage(part.fingerprint());
        }
    }
}
