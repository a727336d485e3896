//! The bandwidth that streams have reserved, and the queue of those that wait for some.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
};

use crate::model::{Fingerprint, Map, Time};

/// A link in one direction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Hop {
    pub from: Fingerprint,
    pub to: Fingerprint,
}

impl Hop {
    pub const ORIGIN: Fingerprint = Fingerprint(0);
}

/// One viewer's video or audio stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub session: Fingerprint,
    pub track: Fingerprint,
}

/// What one layer of a stream takes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Share {
    pub lane: Fingerprint,
    pub rendition: Fingerprint,
    pub rate_bps: u64,
}

pub type Shares = smallvec::SmallVec<[Share; 1]>;

pub fn total_bps(shares: &[Share]) -> u64 {
    shares.iter().map(|share| share.rate_bps).sum()
}

#[derive(Debug, Clone, PartialEq)]
pub struct Booking {
    pub stream: StreamId,
    pub shares: Shares,
    /// A peer, or [`Hop::ORIGIN`].
    pub source: Fingerprint,
    pub hops: Vec<Hop>,
    /// When the viewer first asked. The queue is ordered by this, and a seek does not change it.
    pub since: Time,
    pub until: Time,
    pub is_queued: bool,
}

impl Booking {
    pub fn rate_bps(&self) -> u64 {
        total_bps(&self.shares)
    }
}

/// A stream at the cache with this seat.
pub type Id = (u64, StreamId);

#[derive(Debug, Default)]
pub struct Bookings {
    all: BTreeMap<Id, Booking>,
    by_end: BTreeSet<(Time, Id)>,
    queue: BTreeSet<(Time, Id)>,
    /// The bandwidth that running streams have reserved on each link.
    loads: Map<Hop, u128>,
}

impl Bookings {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn load(&self, hop: Hop) -> u128 {
        self.loads.get(&hop).copied().unwrap_or_default()
    }

    /// The queued streams, longest waiting first. Each comes with its cache's seat.
    pub fn queue(&self) -> impl DoubleEndedIterator<Item = (u64, &Booking)> {
        self.queue.iter().map(|(_, id)| (id.0, &self.all[id]))
    }

    /// The bookings of one cache, or of one session at that cache.
    pub fn of(&self, seat: u64, session: Option<Fingerprint>) -> impl Iterator<Item = &Booking> {
        self.all
            .range(ids(seat, session))
            .map(|(_, booking)| booking)
    }

    pub fn insert(&mut self, seat: u64, booking: Booking) {
        let id = (seat, booking.stream);
        self.remove(id);
        self.by_end.insert((booking.until, id));
        if booking.is_queued {
            self.queue.insert((booking.since, id));
        } else {
            booking.hops.iter().for_each(|&hop| {
                *self.loads.entry(hop).or_default() += u128::from(booking.rate_bps())
            });
        }
        self.all.insert(id, booking);
    }

    pub fn remove(&mut self, id: Id) -> Option<Booking> {
        let booking = self.all.remove(&id)?;
        self.by_end.remove(&(booking.until, id));
        if !self.queue.remove(&(booking.since, id)) {
            for &hop in &booking.hops {
                match self.load(hop) - u128::from(booking.rate_bps()) {
                    0 => self.loads.remove(&hop),
                    rest => self.loads.insert(hop, rest),
                };
            }
        }
        Some(booking)
    }

    pub fn remove_all(&mut self, seat: u64, session: Option<Fingerprint>) {
        while let Some((&id, _)) = self.all.range(ids(seat, session)).next() {
            self.remove(id);
        }
    }

    /// Extends the booking of a running stream. `None` if it is queued or unknown.
    pub fn extend(&mut self, id: Id, until: Time) -> Option<&Booking> {
        let booking = self.all.get_mut(&id).filter(|booking| !booking.is_queued)?;
        self.by_end.remove(&(booking.until, id));
        booking.until = booking.until.max(until);
        self.by_end.insert((booking.until, id));
        Some(booking)
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(&(until, id)) = self.by_end.first()
            && until <= now
        {
            self.remove(id);
        }
    }
}

fn ids(seat: u64, session: Option<Fingerprint>) -> RangeInclusive<Id> {
    let bound = |extreme: u64| {
        let track = Fingerprint(extreme);
        (
            seat,
            StreamId {
                session: session.unwrap_or(track),
                track,
            },
        )
    };
    bound(0)..=bound(u64::MAX)
}
