//! Evicts the objects with the fewest expected hits a second for their size. A hit that spares a
//! viewer a wait counts extra.
//!
//! A GOP's expected requests are its rendition's rate of new viewers ([`Arrivals`]), times how often
//! a viewer plays or starts at that place ([`viewing_profile`]), plus the viewers who are on their
//! way to it ([`playheads`]) or may come back to it ([`rewinds`]). In a fleet, the first part is mixed
//! with the same estimate from the fleet's counts.
//!
//! Worth changes all the time, so it is not kept in order: each eviction
//! looks at the next few objects of a ring, and takes the least of them. The [`traffic_guard`] holds
//! the extra for starts in check.

mod playheads;
mod rewinds;
mod state;
mod traffic_guard;
mod viewing_profile;
mod worth;

use self::{playheads::Playheads, rewinds::Rewinds, traffic_guard::Guard, viewing_profile::Shape};
use super::contract::{
    AdmissionRule, DemandEvent, Eviction, EvictionContext, InsertHint, Learner, Persistence,
    Preload, SlotState,
};
use super::state_codec;
use crate::{
    collections::{Keyed, Paging, Queue, Slot, Table, grown_to, preload},
    model::{Bytes, Fingerprint, Object, Part, Rendition, Time},
    policy::{
        PolicySettings, Popularity,
        arrivals::{Arrivals, DecayedArrivals},
    },
};

/// An object outside the catalogue may be a live segment, whose many hits predict no later ones. So
/// its hits are capped.
const MAX_UNLISTED_HITS: u8 = 3;
/// The link's state is a mean over about this many fills.
const LINK_MEMORY: f64 = 64.0;
const HITS_BITS: u32 = 8;

#[derive(Debug, Clone, Copy)]
struct Config {
    capacity: Bytes,
    prefix_gops: u32,
    seek_weight: f64,
}

impl From<&PolicySettings> for Config {
    fn from(settings: &PolicySettings) -> Self {
        Self {
            capacity: settings.capacity,
            prefix_gops: settings.prefix_gops,
            seek_weight: settings.seek_weight,
        }
    }
}

#[derive(Debug)]
pub struct Balanced {
    config: Config,
    now: Time,
    ring: Queue,
    uses: Vec<Use>,
    arrivals: Arrivals,
    shape: Shape,
    rewinds: Rewinds,
    guard: Guard,
    /// The share of recent fills at which the origin link was full. Every miss then slows all
    /// viewers, so a start is worth no more than any other request. A checkpoint leaves it out.
    link_fullness: f64,
    /// Whether the edge fetches the GOPs of a window side by side. A checkpoint leaves it out too.
    is_side_by_side: bool,
    audiences: Table<Audience, 16>,
}

/// The recent requests for one held object. Only objects outside the catalogue are valued by these.
#[derive(Debug, Clone, Copy, Default)]
struct Use {
    at: Time,
    hits: u8,
}

/// The viewers of one rendition. The arrivals of a family are all kept with its first rendition.
#[derive(Debug)]
struct Audience {
    content: Fingerprint,
    recent_arrivals: DecayedArrivals,
    playheads: Playheads,
}

impl Audience {
    fn of(content: Fingerprint) -> Self {
        Self {
            content,
            recent_arrivals: DecayedArrivals::default(),
            playheads: Playheads::default(),
        }
    }
}

impl Keyed for Audience {
    fn key(&self) -> u64 {
        self.content.0
    }
}

impl Balanced {
    pub fn new(settings: &PolicySettings, now: Time) -> Self {
        Self {
            config: settings.into(),
            now,
            ring: Queue::default(),
            uses: Vec::new(),
            arrivals: Arrivals::new(now),
            shape: Shape::default(),
            rewinds: Rewinds::default(),
            guard: Guard::default(),
            link_fullness: 0.0,
            is_side_by_side: false,
            audiences: Table::default(),
        }
    }

    /// How much a start counts now, from 0 to 1. A request counts for the rest.
    fn seek_weight(&self) -> f64 {
        // A window that is fetched side by side takes as long as one of its GOPs, so holding it
        // spares the viewer that much less.
        let fetched_at_once = if self.is_side_by_side {
            self.config.prefix_gops
        } else {
            1
        };
        let (set, lanes) = (self.config.seek_weight, f64::from(fetched_at_once));
        let weight = set / (1.0 + (1.0 - set) * (lanes - 1.0));
        weight * self.guard.allowance() * (1.0 - self.link_fullness)
    }
}

impl Eviction for Balanced {
    fn insert(&mut self, slot: Slot, object: &Object, size: Bytes, hint: InsertHint) {
        if hint == InsertHint::Hot {
            self.guard
                .observe(object.fingerprint(), size, false, self.config.capacity);
        }
        let (age, hits) = match hint {
            InsertHint::Hot => (0, 1),
            InsertHint::Cold => (0, 0),
            InsertHint::Restored(mark) => (mark >> HITS_BITS, MAX_UNLISTED_HITS.min(mark as u8)),
        };
        *grown_to(&mut self.uses, slot) = Use {
            at: state_codec::time(self.now, age),
            hits,
        };
        if hint == InsertHint::Cold {
            self.ring.push_front(slot)
        } else {
            self.ring.push_back(slot)
        }
    }

    fn touch(&mut self, slot: Slot, object: Fingerprint, size: Bytes) {
        self.guard.observe(object, size, true, self.config.capacity);
        let last = &mut self.uses[slot as usize];
        *last = Use {
            at: self.now,
            hits: MAX_UNLISTED_HITS.min(last.hits + 1),
        };
    }

    fn remove(&mut self, slot: Slot) {
        self.ring.remove(slot);
    }

    /// The second-worst candidate stays at the front of the ring. Otherwise it would survive a whole
    /// rotation just because a worse object was next to it.
    fn victim(&mut self, context: &EvictionContext<'_>) -> Option<Slot> {
        let [victim, runner_up] = worth::least_two(self, context);
        self.ring.rotate(worth::CANDIDATES);
        if let Some(slot) = runner_up {
            self.ring.remove(slot);
            self.ring.push_front(slot);
        }
        victim
    }

    fn configure(&mut self, settings: &PolicySettings) {
        self.config = settings.into();
    }

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        Some(self)
    }
}

impl AdmissionRule for Balanced {}

impl Persistence for Balanced {
    fn slot_state(&self, slot: Slot) -> SlotState {
        let Use { at, hits } = self.uses[slot as usize];
        SlotState {
            order: self.ring.position(slot),
            mark: state_codec::age(self.now, at) << HITS_BITS | u64::from(hits),
        }
    }

    fn save(&self, page: usize) -> Option<Vec<(u64, u64)>> {
        state::save(self, page)
    }

    fn restore(&mut self, values: &[u64], _: &Popularity) {
        state::restore(self, values);
    }
}

impl Preload for Balanced {
    fn preload(&self, slots: &[Slot]) {
        preload(
            slots
                .iter()
                .map(|&slot| self.uses.get(slot as usize).copied()),
        );
    }
}

impl Learner for Balanced {
    fn advance(&mut self, now: Time) {
        self.now = now;
    }

    fn observe(&mut self, gop: &Part, event: DemandEvent) {
        // A switch is not a start, and its request is also reported as a play.
        if gop.rendition.live || matches!(event, DemandEvent::Switch) {
            return;
        }
        self.shape.observe(gop, event);
        let content = match event {
            DemandEvent::Arrival => gop.rendition.family_key(),
            _ => gop.rendition.content,
        };
        let audience = self
            .audiences
            .get_or_insert(content.0, || Audience::of(content));
        // A seek goes to another place, and is no sign of more viewers to come.
        if let DemandEvent::Arrival = event {
            self.arrivals
                .observe(&mut audience.recent_arrivals, self.now);
        } else if let DemandEvent::Play { session } = event {
            if let Some(last) =
                session.and_then(|it| audience.playheads.previous(gop, it, self.now))
            {
                (self.rewinds).observe(last.gop, gop.index, self.now.seconds_since(last.at));
            }
            audience.playheads.observe(gop, session, self.now);
        }
    }

    fn observe_link(&mut self, is_full: bool) {
        self.link_fullness += (f64::from(is_full) - self.link_fullness) / LINK_MEMORY;
    }

    fn observe_speculation(&mut self, is_side_by_side: bool) {
        self.is_side_by_side = is_side_by_side;
    }

    fn hand_over(&mut self, old: &Rendition, new: &Rendition) {
        let Some(slot) = self.audiences.slot(old.content.0) else {
            return;
        };
        // A family that the old rendition led may live on, and so keeps its arrivals too.
        let audience = &mut self.audiences[slot];
        let (recent_arrivals, playheads) = (
            audience.recent_arrivals,
            std::mem::take(&mut audience.playheads),
        );
        self.audiences.put(Audience {
            content: new.content,
            recent_arrivals,
            playheads,
        });
    }

    fn forget_faded(&mut self, popularity: &Popularity, page: usize) -> Paging {
        self.audiences.retain_on(page, |audience| {
            audience.playheads.forget_gone(self.now);
            popularity.has_key(audience.content)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn start_counts_half_as_much_when_its_two_gops_are_fetched_at_once() {
        let settings = PolicySettings {
            capacity: 1,
            prefix_gops: 2,
            seek_weight: 0.75,
            prefix_share: 0.0,
            segment_gops: None,
            sample: 1,
            utility: Default::default(),
        };
        let mut policy = Balanced::new(&settings, Time::ZERO);
        let start_over_request =
            |policy: &Balanced| policy.seek_weight() / (1.0 - policy.seek_weight());
        let one_by_one = start_over_request(&policy);
        policy.observe_speculation(true);
        assert!((one_by_one / start_over_request(&policy) - 2.0).abs() < 1e-9);
    }
}
