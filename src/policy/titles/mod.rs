//! The policies that value whole renditions, here called titles, and keep the beginning of each.
//!
//! A [`Rule`] gives each title a *grant*: how many of its first GOPs it may keep. Viewers' misses
//! fill the grant, and those beyond it are passed. A cut evicts nothing by itself. What it leaves
//! outside the grant is *surplus*, which goes as the room is needed.

mod dynsimple;
mod lazy;
mod memory;
mod ring;
mod segments;
mod shelf;
mod two_areas;

use std::fmt::Debug;

pub use dynsimple::DynSimple;
pub use lazy::Lazy;
pub use two_areas::TwoAreas;

use self::shelf::{Shelf, TitleId};
use super::{Demanded, Eviction, Learner, Outlook, Popularity, Standing, Tuning, Warmth};
use crate::{
    collections::Slot,
    model::{Bytes, Fingerprint, Object, Part, Time},
};

pub trait Rule: Debug + Send + 'static {
    /// A new viewer asks for the title. Its history does not have that request yet.
    fn arrive(&self, shelf: &mut Shelf, title: TitleId);

    /// A viewer has got to a GOP beyond the grant.
    fn overrun(&self, shelf: &mut Shelf, title: TitleId, gop: u32);

    /// The title to cut next. One that is playing comes only if no other was seen.
    fn weakest(&self, shelf: &mut Shelf, outlook: &Outlook<'_>) -> Option<TitleId>;

    /// Cutting a title again and again must leave it nothing.
    fn cut(&self, shelf: &mut Shelf, title: TitleId);
}

#[derive(Debug)]
pub struct ByTitle<R> {
    rule: R,
    shelf: Shelf,
}

impl<R: Rule> ByTitle<R> {
    pub fn boxed(rule: R, tuning: Tuning, now: Time) -> Box<dyn Eviction> {
        Box::new(Self {
            rule,
            shelf: Shelf::new(tuning, now),
        })
    }

    /// One step towards more surplus. A loose object goes if it has lain unused for longer than the
    /// weakest title. `None` if nothing may go.
    fn shed(&mut self, outlook: &Outlook<'_>, spares_playing: bool) -> Option<()> {
        let shelf = &mut self.shelf;
        let weakest = self.rule.weakest(shelf, outlook);
        let keeps_over = |used_at: Time| {
            weakest.is_none_or(|title| {
                shelf.is_playing(title) || shelf[title].history.last_at >= used_at
            })
        };
        if shelf.stalest_loose().is_some_and(keeps_over) {
            shelf.give_up_stalest_loose();
        } else {
            let title = weakest.filter(|&title| !(spares_playing && shelf.is_playing(title)))?;
            self.rule.cut(shelf, title);
        }
        Some(())
    }
}

impl<R: Rule> Eviction for ByTitle<R> {
    fn insert(&mut self, slot: Slot, object: &Object, size: Bytes, warmth: Warmth) {
        self.shelf.insert(slot, object, size, warmth);
    }

    fn touch(&mut self, slot: Slot, _: Fingerprint, _: Bytes) {
        self.shelf.touch(slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.shelf.remove(slot);
    }

    fn victim(&mut self, outlook: &Outlook<'_>) -> Option<Slot> {
        while self.shelf.surplus().front().is_none() {
            self.shed(outlook, false)?;
        }
        self.shelf.surplus().front()
    }

    fn admits(&self, object: &Object) -> bool {
        self.shelf.may_keep(object)
    }

    fn can_spare(&mut self, size: Bytes, outlook: &Outlook<'_>) -> bool {
        while self.shelf.surplus_bytes() < size && self.shed(outlook, true).is_some() {}
        self.shelf.surplus_bytes() >= size
    }

    fn standing(&self, slot: Slot) -> Standing {
        self.shelf.standing(slot)
    }

    fn warm(&self, _: &[Slot]) {}

    fn likely_victims(&self, count: usize) -> Vec<Slot> {
        self.shelf.surplus().near_front(count).collect()
    }

    fn tune(&mut self, tuning: Tuning) {
        self.shelf.tuning = tuning;
    }

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        Some(self)
    }

    fn memory(&self, page: usize) -> Option<Vec<(u64, u64)>> {
        memory::write(&self.shelf, page)
    }

    fn recall(&mut self, words: &[u64], popularity: &Popularity) {
        memory::read(&mut self.shelf, words, popularity);
    }
}

impl<R: Rule> Learner for ByTitle<R> {
    fn advance(&mut self, now: Time) {
        self.shelf.now = now;
    }

    fn observe(&mut self, gop: &Part, demanded: Demanded) {
        if gop.rendition.live {
            return;
        }
        let (now, shelf) = (self.shelf.now, &mut self.shelf);
        let title = shelf.title_of(&gop.rendition);
        let switches = matches!(demanded, Demanded::Switch);
        // The first may be a viewer with no session, whose switch cannot be seen.
        if switches || matches!(demanded, Demanded::Arrival) || shelf[title].history.requests == 0 {
            self.rule.arrive(shelf, title);
            shelf[title].history.count_request(now);
            shelf[title].history.switches += u64::from(switches);
        }
        shelf.keep_playing(title, gop.index);
        if let Demanded::Play { .. } = demanded {
            shelf[title].history.plays += 1;
            if gop.index >= shelf[title].grant() {
                self.rule.overrun(shelf, title, gop.index);
            }
        }
    }

    fn forget_faded(&mut self, popularity: &Popularity, page: usize) -> Option<()> {
        self.shelf.forget_faded(popularity, page)
    }
}
