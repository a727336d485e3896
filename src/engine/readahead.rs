//! Following viewers, to order what lies ahead of each by its [`FetchSchedule`].
//!
//! What arrives is *buffered*: it is held, and the policy sees it only once it is played or given
//! up. None of this is in a checkpoint, since a viewer's next request brings it back.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{Cache, FetchSchedule, Session, Stream, stream::lane_of};
use crate::model::{Fingerprint, Part, Start, Time};

/// Orders go out this long before their time, for the server's tick and the way to the edge.
const LEAD_S: f64 = 0.5;
/// How long to wait when there is no room for a buffer.
const RETRY: Duration = Duration::from_secs(1);

/// A session, and the track or the layer that it plays.
type Lane = (Fingerprint, Fingerprint);

#[derive(Debug)]
struct Follower {
    /// The viewer's last request. It is taken to play from then on.
    gop: Part,
    asked_at: Time,
    link_free_at: Time,
    due: Time,
    ordered: Vec<Part>,
}

#[derive(Debug, Default)]
pub struct Followers {
    lanes: BTreeMap<Lane, Follower>,
    by_due: BTreeSet<(Time, Lane)>,
}

impl Followers {
    fn insert(&mut self, lane: Lane, follower: Follower) {
        self.by_due.insert((follower.due, lane));
        self.lanes.insert(lane, follower);
    }

    fn remove(&mut self, lane: Lane) -> Option<Follower> {
        let follower = self.lanes.remove(&lane)?;
        self.by_due.remove(&(follower.due, lane));
        Some(follower)
    }

    fn remove_due(&mut self, now: Time) -> Option<(Lane, Follower)> {
        let &(_, lane) = self.by_due.first().filter(|&&(due, _)| due <= now)?;
        Some((lane, self.remove(lane)?))
    }
}

impl Cache {
    /// What is missing after the window of a start, in its top layer.
    pub fn fetch_schedule(&self, stream: &Stream, start: &Start) -> FetchSchedule {
        let first = Part::new(&stream.top().rendition, start.gop);
        self.fetch_schedule_from(
            &first,
            self.settings.rules.prefix_gops,
            start.wait_s,
            start.wait_s,
        )
    }

    /// `playing` plays in `plays_in_s` seconds. The first `skipped` GOPs from it on are on their way.
    fn fetch_schedule_from(
        &self,
        playing: &Part,
        skipped: u32,
        plays_in_s: f64,
        link_free_in_s: f64,
    ) -> FetchSchedule {
        let (rendition, horizon_s) = (
            &playing.rendition,
            self.settings.prefetch_ahead.as_secs_f64(),
        );
        let later = (playing.index + skipped..rendition.gop_count())
            .take(self.settings.bounds.commands_per_reply);
        let is_missing = |&(gop, _): &(u32, f64)| {
            let object = rendition.fingerprint(gop);
            !self.ledger.holds(object) && self.fills.get(object).is_none()
        };
        let missing = later
            .map(|gop| (gop, rendition.seconds_between(playing.index, gop)))
            .take_while(|&(_, ahead_s)| ahead_s <= horizon_s)
            .filter(is_missing)
            .map(|(gop, ahead_s)| (gop, plays_in_s + ahead_s));
        FetchSchedule::new(rendition, missing, self.rules().link, link_free_in_s)
    }

    pub(super) fn follow(&mut self, session: Session, gop: &Part) {
        let is_on = self.follows_viewers() && !gop.rendition.live;
        let Some(lane) = session
            .0
            .filter(|_| is_on)
            .map(|session| (session, lane_of(&gop.rendition)))
        else {
            return;
        };
        let before = self.followers.remove(lane);
        if self.followers.lanes.len() >= self.settings.bounds.viewers {
            return;
        }
        let (mut link_free_at, mut ordered) = before.map_or((self.now, Vec::new()), |before| {
            (before.link_free_at, before.ordered)
        });
        let horizon = gop.rendition.start_of(gop.index) + self.settings.prefetch_ahead;
        let is_ahead = |part: &Part| {
            part.rendition.content == gop.rendition.content
                && part.index > gop.index
                && part.rendition.start_of(part.index) <= horizon
        };
        ordered
            .extract_if(.., |part| !is_ahead(part))
            .for_each(|part| self.release(&part));
        if !self.holds(gop) && self.fills.get(gop.fingerprint()).is_none() {
            link_free_at = self.after_fetching(gop, link_free_at);
        }
        let follower = Follower {
            gop: gop.clone(),
            asked_at: self.now,
            link_free_at,
            due: self.now,
            ordered,
        };
        self.followers.insert(lane, follower);
    }

    /// Cancels what was ordered for the viewer: for one stream, or for all.
    pub(super) fn stop_following(&mut self, session: Session, stream: Option<&Stream>) {
        let Some(session) = session.0.filter(|_| !self.followers.lanes.is_empty()) else {
            return;
        };
        let is_meant = |lane: &Lane| {
            stream.is_none_or(|stream| {
                stream
                    .layers()
                    .iter()
                    .any(|layer| lane_of(&layer.rendition) == lane.1)
            })
        };
        let lanes = self
            .followers
            .lanes
            .range((session, Fingerprint(0))..=(session, Fingerprint(u64::MAX)));
        for lane in lanes
            .map(|(&lane, _)| lane)
            .filter(is_meant)
            .collect::<Vec<_>>()
        {
            let ordered = self
                .followers
                .remove(lane)
                .into_iter()
                .flat_map(|follower| follower.ordered);
            ordered.for_each(|part| self.release(&part));
        }
    }

    pub(super) fn order_ahead(&mut self) {
        while let Some((lane, mut follower)) = self.followers.remove_due(self.now) {
            match self.serve_follower(Session(Some(lane.0)), &mut follower) {
                Some(due) => self.followers.insert(lane, Follower { due, ..follower }),
                None => follower.ordered.iter().for_each(|part| self.release(part)),
            }
        }
    }

    fn follows_viewers(&self) -> bool {
        !self.settings.prefetch_ahead.is_zero() && self.watched && !self.settings.shadow
    }

    /// Orders what is due. Returns when to look again, or `None` if the viewer is gone.
    fn serve_follower(&mut self, session: Session, follower: &mut Follower) -> Option<Time> {
        let (gop, now) = (follower.gop.clone(), self.now);
        let gone_at = follower.asked_at
            + gop.rendition.duration_of(gop.index)
            + self.settings.prefetch_ahead
            + self.settings.reservation_timeout;
        if now >= gone_at || !self.follows_viewers() || gop.rendition.is_retired() {
            return None;
        }
        let fetch_schedule = self.fetch_schedule_from(
            &gop,
            1,
            -now.seconds_since(follower.asked_at),
            follower.link_free_at.seconds_since(now),
        );
        for fetch in fetch_schedule.0 {
            if fetch.fetch_in_s > LEAD_S {
                let wait_s = (fetch.fetch_in_s - LEAD_S).min(gone_at.seconds_since(now));
                return Some(now + Duration::from_secs_f64(wait_s) + Duration::from_micros(1));
            }
            let part = Part::new(&gop.rendition, fetch.gop);
            // One that the edge failed to fetch is left to the viewer's own request.
            if follower
                .ordered
                .iter()
                .any(|ordered| ordered.index == part.index)
            {
                continue;
            }
            if !self.can_buffer(&part) {
                return Some(now + RETRY);
            }
            follower.link_free_at = self.after_fetching(&part, follower.link_free_at);
            self.keep_booked(session, &part);
            self.order_prefetch(part.clone(), true);
            follower.ordered.push(part);
        }
        Some(gone_at)
    }

    fn after_fetching(&self, part: &Part, link_free_at: Time) -> Time {
        link_free_at.max(self.now) + self.rules().link.time_to_fetch(part.size())
    }

    /// Buffers may take half of what L2 leaves.
    fn can_buffer(&mut self, part: &Part) -> bool {
        let taken = self.ledger.buffered_bytes() + self.fills.bytes() + part.size();
        taken <= (self.settings.capacity - self.ledger.bytes(super::Level::L2)) / 2
            && self.fills.len() < self.settings.bounds.fills
            && !self.is_backlogged()
            && !self.outbox.is_evicting(part.fingerprint())
            && self.now >= self.doubts_until
            && self.can_make_room(part.size())
    }

    /// The part is no longer kept for a viewer. An order that has not gone out yet is withdrawn.
    fn release(&mut self, part: &Part) {
        let object = part.fingerprint();
        if self.fills.stop_buffering(object) && self.outbox.is_unsent(object) {
            self.fills.remove(object);
            self.outbox.withdraw(object);
        }
        self.ledger.stop_buffering(object);
    }
}
