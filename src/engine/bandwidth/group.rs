//! What the caches of a group share: their links, the streams on those, and who holds what. A cache
//! that only limits its origin link is a group of one.
//!
//! The group's lock is taken under that of a cache, and nothing is locked under it.

use std::{collections::hash_map::Entry, sync::Arc, time::Duration};

use parking_lot::Mutex;

use super::{
    bookings::{Booking, Bookings, Hop, Shares, StreamId, total_bps},
    topology::{Node, Route, Seats, Topology},
};
use crate::{
    engine::{settings::Settings, storage::Peers},
    model::{Fingerprint, Map, Time, limits},
};

#[derive(Debug, Clone, Default)]
pub struct Group(Arc<Mutex<Shared>>);

#[derive(Debug, Default)]
struct Shared {
    topology: Topology,
    bookings: Bookings,
    holders: Map<Fingerprint, Seats>,
}

impl Group {
    pub fn members(&self) -> usize {
        self.0.lock().topology.nodes().len()
    }
}

/// What a stream needs that its cache does not hold.
#[derive(Debug, Default)]
pub struct Need {
    pub shares: Shares,
    /// Some of the missing objects. A peer must hold all of these to be its source.
    pub objects: Vec<Fingerprint>,
}

/// A viewer's request for bandwidth.
#[derive(Debug)]
pub struct Ticket {
    stream: StreamId,
    since: Time,
    before: Option<Booking>,
}

impl Ticket {
    pub fn was_queued(&self) -> bool {
        self.before.as_ref().is_some_and(|before| before.is_queued)
    }

    /// Whether the stream was running on this link, and needs no more of it than it had.
    fn has_right_to(&self, hop: Hop, need: &Need) -> bool {
        self.before.as_ref().is_some_and(|before| {
            !before.is_queued
                && before.hops.contains(&hop)
                && total_bps(&need.shares) <= before.rate_bps()
        })
    }
}

/// A cache's seat in its group. Dropping it gives the seat up.
#[derive(Debug)]
pub struct Member {
    group: Group,
    seat: Seats,
    id: Fingerprint,
    has_peers: bool,
}

impl Member {
    /// `None` if the group is full. A cache that stands alone has no name.
    pub fn join(group: &Group, name: &str, settings: &Settings) -> Option<Self> {
        let mut shared = group.0.lock();
        let mut nodes = shared.topology.nodes().to_vec();
        let taken = nodes.iter().fold(0, |seats: Seats, node| seats | node.seat);
        let seat = (nodes.len() < limits::GROUP_CACHES).then(|| 1 << taken.trailing_ones())?;
        nodes.push(Node::new(name.into(), seat, settings));
        shared.topology = Topology::new(nodes);
        Some(Self {
            group: group.clone(),
            seat,
            id: Node::id_of(name),
            has_peers: !name.is_empty(),
        })
    }

    pub fn is_in(&self, group: &Group) -> bool {
        Arc::ptr_eq(&self.group.0, &group.0)
    }

    /// Takes the cache's links and policy from new settings.
    pub fn describe(&self, settings: &Settings) {
        let mut shared = self.group.0.lock();
        let described = |node: &Node| {
            if node.seat == self.seat {
                Node::new(Arc::clone(&node.name), node.seat, settings)
            } else {
                node.clone()
            }
        };
        shared.topology = Topology::new(shared.topology.nodes().iter().map(described).collect());
    }

    /// Tells the group of the objects that the cache held before it joined.
    pub fn announce(&self, objects: impl Iterator<Item = Fingerprint>) {
        for object in objects {
            self.note_change(object, true);
        }
    }

    /// The nearest other cache that holds the object.
    pub fn peer_with(&self, object: Fingerprint) -> Option<Arc<str>> {
        let shared = self.has_peers.then(|| self.group.0.lock())?;
        let holders = shared.holders.get(&object)?;
        shared
            .topology
            .route(self.seat, *holders, |_, _| true)?
            .peer
    }

    /// Begins a request for bandwidth, and frees whatever the stream had reserved. A stream that had
    /// a booking keeps its place in the queue, as when its viewer seeks. Any other goes to the back.
    pub fn ticket(&self, now: Time, stream: StreamId) -> Ticket {
        let bookings = &mut self.group.0.lock().bookings;
        bookings.expire(now);
        let old = bookings.remove((self.seat, stream));
        let behind_all = bookings.queue().next_back().map_or(now, |(_, last)| {
            now.max(last.since + Duration::from_micros(1))
        });
        Ticket {
            stream,
            since: old.as_ref().map_or(behind_all, |old| old.since),
            before: old,
        }
    }

    /// Reserves a route, if one has room beside the running streams and those that queued earlier.
    pub fn book(&self, ticket: &Ticket, need: &Need, until: Time) -> Option<Route> {
        if need.shares.is_empty() {
            return Some(Route::default());
        }
        let mut shared = self.group.0.lock();
        let mut claims: Map<Hop, u128> = Map::default();
        for earlier in shared.queued_before(ticket) {
            for &hop in &earlier.hops {
                *claims.entry(hop).or_default() += u128::from(earlier.rate_bps());
            }
        }
        let taken = |hop| match ticket.has_right_to(hop, need) {
            true => 0,
            false => shared.bookings.load(hop) + claims.get(&hop).unwrap_or(&0),
        };
        let route = shared.route(self.seat, need, taken)?;
        shared.reserve(self.seat, booking(ticket, need, &route, until));
        Some(route)
    }

    /// Reserves a route, however busy it is, and even one that is too slow if there is no other.
    pub fn overbook(&self, ticket: &Ticket, need: &Need, until: Time) {
        let mut shared = self.group.0.lock();
        let any = || {
            let holders = shared.holders_of(&need.objects);
            shared.topology.route(self.seat, holders, |_, _| true)
        };
        if let Some(route) = shared.route(self.seat, need, |_| 0).or_else(any) {
            shared.reserve(self.seat, booking(ticket, need, &route, until));
        }
    }

    /// Returns the place in the queue, from 1. `None` if this cache has `limit` viewers waiting, or
    /// no route could carry the stream even when idle.
    pub fn enqueue(&self, ticket: &Ticket, need: &Need, until: Time, limit: usize) -> Option<u32> {
        let mut shared = self.group.0.lock();
        let waiting = shared
            .bookings
            .queue()
            .filter(|&(seat, _)| seat == self.seat)
            .count();
        let route = shared
            .route(self.seat, need, |_| 0)
            .filter(|_| waiting < limit)?;
        let is_rival = |earlier: &&Booking| earlier.hops.iter().any(|hop| route.hops.contains(hop));
        let place = 1 + shared.queued_before(ticket).filter(is_rival).count() as u32;
        shared.bookings.insert(
            self.seat,
            Booking {
                is_queued: true,
                ..booking(ticket, need, &route, until)
            },
        );
        Some(place)
    }

    /// Returns what a running stream has reserved, and whether its source can give it `object`.
    pub fn extend(
        &self,
        now: Time,
        stream: StreamId,
        until: Time,
        object: Fingerprint,
    ) -> Option<(Shares, bool)> {
        let mut shared = self.group.0.lock();
        shared.bookings.expire(now);
        let booking = shared.bookings.extend((self.seat, stream), until)?;
        let (shares, source) = (booking.shares.clone(), booking.source);
        let is_supplier =
            |node: &Node| node.id == source && shared.holders_of(&[object]) & node.seat != 0;
        Some((
            shares,
            source == Hop::ORIGIN || shared.topology.nodes().iter().any(is_supplier),
        ))
    }

    /// Drops the bookings that have run out. Says whether this cache had any before.
    pub fn expire(&self, now: Time) -> bool {
        let bookings = &mut self.group.0.lock().bookings;
        let had_any = bookings.of(self.seat, None).next().is_some();
        bookings.expire(now);
        had_any
    }

    pub fn leave(&self, session: Fingerprint) {
        self.group
            .0
            .lock()
            .bookings
            .remove_all(self.seat, Some(session));
    }

    pub fn bookings(&self, now: Time) -> Vec<Booking> {
        let shared = self.group.0.lock();
        let own = shared.bookings.of(self.seat, None);
        own.filter(|booking| booking.until > now).cloned().collect()
    }

    pub fn restore(&self, bookings: Vec<Booking>) {
        let mut shared = self.group.0.lock();
        for mut booking in bookings {
            // Every route ends at this cache, whose id changes when it joins or leaves a group.
            if let Some(last) = booking.hops.last_mut() {
                last.to = self.id;
            }
            shared.bookings.insert(self.seat, booking);
        }
    }
}

impl Peers for Member {
    fn note_change(&self, object: Fingerprint, is_held: bool) {
        if !self.has_peers {
            return;
        }
        match self.group.0.lock().holders.entry(object) {
            entry if is_held => *entry.or_default() |= self.seat,
            Entry::Occupied(alone) if *alone.get() == self.seat => _ = alone.remove(),
            entry => _ = entry.and_modify(|seats| *seats &= !self.seat),
        }
    }

    fn is_duplicate(&self, object: Fingerprint) -> bool {
        let shared = self.group.0.lock();
        let depends_on = shared.topology.depends_on(self.seat);
        depends_on != 0 && shared.holders_of(&[object]) & depends_on != 0
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let mut shared = self.group.0.lock();
        shared.bookings.remove_all(self.seat, None);
        shared.holders.retain(|_, seats| {
            *seats &= !self.seat;
            *seats != 0
        });
        let others = shared
            .topology
            .nodes()
            .iter()
            .filter(|node| node.seat != self.seat);
        shared.topology = Topology::new(others.cloned().collect());
    }
}

impl Shared {
    /// When the table is full, a stream runs without a booking. A viewer must not be refused for
    /// that.
    fn reserve(&mut self, seat: Seats, booking: Booking) {
        let takes_room = !booking.hops.is_empty() && !booking.shares.is_empty();
        if takes_room && self.bookings.len() < limits::BOOKINGS {
            self.bookings.insert(seat, booking);
        }
    }

    fn holders_of(&self, objects: &[Fingerprint]) -> Seats {
        let holders = |object| self.holders.get(object).copied().unwrap_or_default();
        objects
            .iter()
            .fold(Seats::MAX, |seats, object| seats & holders(object))
    }

    fn queued_before(&self, ticket: &Ticket) -> impl Iterator<Item = &Booking> {
        let queue = self.bookings.queue().map(|(_, booking)| booking);
        let since = ticket.since;
        queue.take_while(move |booking| booking.since < since)
    }

    fn route(&self, seat: Seats, need: &Need, taken: impl Fn(Hop) -> u128) -> Option<Route> {
        let rate_bps = u128::from(total_bps(&need.shares));
        let has_room = |hop, capacity: u64| taken(hop) + rate_bps <= capacity.into();
        self.topology
            .route(seat, self.holders_of(&need.objects), has_room)
    }
}

fn booking(ticket: &Ticket, need: &Need, route: &Route, until: Time) -> Booking {
    Booking {
        stream: ticket.stream,
        shares: need.shares.clone(),
        source: route.peer.as_deref().map_or(Hop::ORIGIN, Node::id_of),
        hops: route.hops.clone(),
        since: ticket.since,
        until,
        is_queued: false,
    }
}
