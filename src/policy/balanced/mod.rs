//! Keeps what is worth most, where worth is the hits that a byte can expect each second, and a hit
//! that a viewer would have waited for counts extra.
//!
//! A GOP's expected requests are its rendition's rate of new viewers ([`arrivals`]), times how
//! often a viewer plays or starts at that place ([`shape`]), plus the viewers who are on their way
//! to it ([`playheads`]). Worth changes all the time, so it is not kept in order: each eviction
//! looks at the next few objects of a ring, and takes the least of them. The [`guard`] holds
//! the extra for starts in check.

mod arrivals;
mod guard;
mod memory;
mod playheads;
mod shape;

use self::{
    arrivals::{Arrivals, Echoes},
    guard::Guard,
    playheads::Playheads,
    shape::Shape,
};
use super::{
    Demanded, Eviction, Learner, Outlook, Popularity, Standing, Tuning, Warmth, popularity::Curve,
};
use crate::{
    collections::{Keyed, Queue, Slot, Table, grown_to, warm},
    model::{Bytes, Fingerprint, Object, Part, Time},
};

/// Twice as many gain about 1% on both figures, for twice the work.
const CANDIDATES: usize = 16;
/// An unlisted object may be a live segment, whose many hits say nothing of tomorrow.
const MAX_UNLISTED_HITS: u8 = 3;
const HITS_BITS: u32 = 8;

#[derive(Debug)]
pub struct Balanced {
    tuning: Tuning,
    now: Time,
    ring: Queue,
    uses: Vec<Use>,
    arrivals: Arrivals,
    shape: Shape,
    guard: Guard,
    audiences: Table<Audience, 16>,
}

/// The requests for a held object itself. Only an unlisted one goes by these.
#[derive(Debug, Clone, Copy, Default)]
struct Use {
    at: Time,
    hits: u8,
}

/// The viewers of one rendition.
#[derive(Debug)]
struct Audience {
    content: Fingerprint,
    echoes: Echoes,
    playheads: Playheads,
}

impl Audience {
    fn of(content: Fingerprint) -> Self {
        Self {
            content,
            echoes: Echoes::default(),
            playheads: Playheads::default(),
        }
    }
}

impl Keyed for Audience {
    fn key(&self) -> u64 {
        self.content.0
    }
}

/// What the GOPs of one rendition have in common. Neighbours in the ring often share it.
struct Prospect<'a> {
    content: Fingerprint,
    starts_per_second: f64,
    /// With what a stored count is worth now.
    curve: Option<(&'a Curve, f64)>,
    playheads: Option<&'a Playheads>,
}

impl Balanced {
    pub fn new(tuning: Tuning, now: Time) -> Self {
        Self {
            tuning,
            now,
            ring: Queue::default(),
            uses: Vec::new(),
            arrivals: Arrivals::new(now),
            shape: Shape::default(),
            guard: Guard::default(),
            audiences: Table::default(),
        }
    }

    fn prospect<'a>(&'a self, part: &Part, popularity: &'a Popularity) -> Prospect<'a> {
        let content = part.rendition.content;
        let audience = self.audiences.get(content.0);
        let arrivals_per_second = audience.map_or(0.0, |audience| {
            self.arrivals.rate(&audience.echoes, self.now)
        });
        Prospect {
            content,
            starts_per_second: arrivals_per_second * self.shape.starts_per_arrival(),
            curve: popularity.curve(self.now, content),
            playheads: audience.map(|audience| &audience.playheads),
        }
    }

    fn worth(&self, part: &Part, prospect: &Prospect<'_>) -> f64 {
        let Some((curve, scale)) = prospect.curve.filter(|_| part.is_gop()) else {
            // Every start needs the init object.
            return if part.is_gop() {
                0.0
            } else {
                prospect.starts_per_second * self.shape.plays_per_start()
            };
        };
        let (length, prefix) = (self.shape.plays_per_start(), self.tuning.prefix_gops);
        let (plays, starts) = self.shape.per_start(curve, scale, part.index, prefix);
        let approaching = prospect
            .playheads
            .map_or(0.0, |playheads| playheads.rate(part, self.now, length));
        let requests = prospect.starts_per_second * plays + approaching;
        // Scaled so that all starts together weigh as much as all requests together.
        let awaited = prospect.starts_per_second * starts * length / f64::from(prefix);
        let weight = self.tuning.seek_weight * self.guard.allowance();
        (1.0 - weight) * requests + weight * awaited
    }

    /// The two least worth keeping of the next few in the ring, and how many those are.
    fn least_two(&self, outlook: &Outlook<'_>) -> ([Option<Slot>; 2], usize) {
        let (mut least, mut count) = ([(f64::INFINITY, None); 2], 0);
        let mut last: Option<Prospect<'_>> = None;
        for slot in self.ring.iter().take(CANDIDATES) {
            let worth = match (outlook.object_in)(slot) {
                Object::Listed(part) => {
                    last.take_if(|last| last.content != part.rendition.content);
                    self.worth(
                        part,
                        last.get_or_insert_with(|| self.prospect(part, outlook.popularity)),
                    )
                }
                Object::Unlisted(..) => {
                    let Use { at, hits } = self.uses[slot as usize];
                    self.arrivals.rate(&Echoes::of(hits.into(), at), self.now)
                }
            };
            if worth < least[0].0 || count == 0 {
                least = [(worth, Some(slot)), least[0]];
            } else if worth < least[1].0 {
                least[1] = (worth, Some(slot));
            }
            count += 1;
        }
        (least.map(|(_, slot)| slot), count)
    }
}

impl Eviction for Balanced {
    fn insert(&mut self, slot: Slot, object: &Object, size: Bytes, warmth: Warmth) {
        if warmth == Warmth::Hot {
            self.guard
                .observe(object.fingerprint(), size, false, self.tuning.capacity);
        }
        let (age, hits) = match warmth {
            Warmth::Hot => (0, 1),
            Warmth::Cold => (0, 0),
            Warmth::Restored(mark) => (mark >> HITS_BITS, MAX_UNLISTED_HITS.min(mark as u8)),
        };
        *grown_to(&mut self.uses, slot) = Use {
            at: memory::time(self.now, age),
            hits,
        };
        if warmth == Warmth::Cold {
            self.ring.push_front(slot)
        } else {
            self.ring.push_back(slot)
        }
    }

    fn touch(&mut self, slot: Slot, object: Fingerprint, size: Bytes) {
        self.guard.observe(object, size, true, self.tuning.capacity);
        let last = &mut self.uses[slot as usize];
        *last = Use {
            at: self.now,
            hits: MAX_UNLISTED_HITS.min(last.hits + 1),
        };
    }

    fn remove(&mut self, slot: Slot) {
        self.ring.remove(slot);
    }

    /// The runner-up stays at the front, so a poor object is not spared for a poorer neighbour.
    fn victim(&mut self, outlook: &Outlook<'_>) -> Option<Slot> {
        let ([victim, runner_up], count) = self.least_two(outlook);
        self.ring.rotate(count);
        if let Some(slot) = runner_up {
            self.ring.remove(slot);
            self.ring.push_front(slot);
        }
        victim
    }

    fn standing(&self, slot: Slot) -> Standing {
        let Use { at, hits } = self.uses[slot as usize];
        Standing {
            order: self.ring.position(slot),
            mark: memory::age(self.now, at) << HITS_BITS | u64::from(hits),
        }
    }

    fn warm(&self, slots: &[Slot]) {
        warm(
            slots
                .iter()
                .map(|&slot| self.uses.get(slot as usize).copied()),
        );
    }

    fn likely_victims(&self, _: usize) -> Vec<Slot> {
        Vec::new()
    }

    fn tune(&mut self, tuning: Tuning) {
        self.tuning = tuning;
    }

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        Some(self)
    }

    fn memory(&self, page: usize) -> Option<Vec<(u64, u64)>> {
        memory::write(self, page)
    }

    fn recall(&mut self, words: &[u64]) {
        memory::read(self, words);
    }
}

impl Learner for Balanced {
    fn advance(&mut self, now: Time) {
        self.now = now;
    }

    fn observe(&mut self, gop: &Part, demanded: Demanded) {
        if gop.rendition.live {
            return;
        }
        self.shape.observe(gop, demanded);
        let content = gop.rendition.content;
        let audience = self
            .audiences
            .get_or_insert(content.0, || Audience::of(content));
        match demanded {
            // A viewer's own seeks go to other places, and are no sign of more viewers to come.
            Demanded::Seek => {}
            Demanded::Arrival => self.arrivals.observe(&mut audience.echoes, self.now),
            Demanded::Play { session } => audience.playheads.observe(gop, session, self.now),
        }
    }

    fn forget_faded(&mut self, popularity: &Popularity, page: usize) -> Option<()> {
        self.audiences.retain_on(page, |audience| {
            audience.playheads.forget_gone(self.now);
            popularity.curve(self.now, audience.content).is_some()
        })
    }
}
