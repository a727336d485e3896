//! Follows each viewer, and prefetches what lies ahead of it by a [`FetchSchedule`].
//!
//! What arrives is staged: it is held, but the policy sees it only once it is played or given up.
//! None of this state is in a checkpoint, since a viewer's next request restores it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{
    fetch_schedule::FetchSchedule,
    stream::{Stream, lane_of},
};
use crate::{
    engine::{
        demand::Session,
        storage::{Purpose, Storage, Transaction},
    },
    model::{Fingerprint, Link, Part, Time},
};

/// A prefetch is ordered this long before it is due, to allow for the server's tick and the way to
/// the edge.
const LEAD_S: f64 = 0.5;
/// How long to wait when there is no room to stage an object.
const RETRY: Duration = Duration::from_secs(1);

/// A session, and the [lane](lane_of) that it plays.
type FollowerId = (Fingerprint, Fingerprint);

#[derive(Debug)]
struct Follower {
    /// The viewer's last request. The viewer is assumed to have played on from there.
    gop: Part,
    asked_at: Time,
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
        link: Link,
        session: Session,
        gop: &Part,
    ) {
        let Some(session) = session.0.filter(|_| !gop.rendition.live) else {
            return;
        };
        let (id, now) = ((session, lane_of(&gop.rendition)), storage.now);
        let before = self.remove(id);
        if self.followers.len() >= storage.settings.bounds.viewers {
            return;
        }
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
        if storage.is_missing(gop.fingerprint()) {
            link_free_at = link_free_at.max(now) + link.time_to_fetch(gop.size());
        }
        let follower = Follower {
            gop: gop.clone(),
            asked_at: now,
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

    /// Orders the prefetches that are due, and calls `before_order` for each. If read-ahead is not
    /// `is_enabled` any more, it gives up on the viewers instead.
    pub fn order_due(
        &mut self,
        storage: &mut Transaction<'_>,
        link: Link,
        is_enabled: bool,
        before_order: &dyn Fn(&Storage, Session, &Part),
    ) {
        while let Some(&(_, id)) = self.by_due.first().filter(|_| self.is_due(storage.now))
            && let Some(mut follower) = self.remove(id)
        {
            let before_order = |storage: &Storage, part: &Part| {
                before_order(storage, Session(Some(id.0)), part);
            };
            let due = is_enabled.then(|| follower.order_due(storage, link, &before_order));
            match due.flatten() {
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
        link: Link,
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
        let plays_in_s = -now.seconds_since(self.asked_at);
        let missing = FetchSchedule::missing_after(storage, settings, gop, 1, plays_in_s);
        let link_free_in_s = self.link_free_at.seconds_since(now);
        for fetch in FetchSchedule::new(&gop.rendition, missing, link, link_free_in_s).0 {
            if fetch.fetch_in_s > LEAD_S {
                let wait_s = (fetch.fetch_in_s - LEAD_S).min(gone_at.seconds_since(now));
                return Some(now + Duration::from_secs_f64(wait_s) + Duration::from_micros(1));
            }
            // An object that the edge failed to fetch is left to the viewer's own request.
            if self.ordered.iter().any(|part| part.index == fetch.gop) {
                continue;
            }
            let part = Part::new(&gop.rendition, fetch.gop);
            if !storage.can_stage(&part) {
                return Some(now + RETRY);
            }
            self.link_free_at = self.link_free_at.max(now) + link.time_to_fetch(part.size());
            before_order(storage, &part);
            storage.order_prefetch(part.clone(), Purpose::Staged);
            self.ordered.push(part);
        }
        Some(gone_at)
    }

    fn give_up(self, storage: &mut Transaction<'_>) {
        for part in self.ordered {
            storage.unstage(part.fingerprint());
        }
    }
}
