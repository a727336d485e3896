//! The policies that value whole renditions, here called titles, and keep the beginning of each.
//!
//! A [`Rule`] gives each title a *grant*: how many of its first GOPs it may keep. Viewers' misses
//! fill the grant, and those beyond it are passed. A cut evicts nothing by itself. What it leaves
//! outside the grant is *surplus*, which goes as the room is needed.

mod dynsimple;
mod lazy;
mod ring;
mod segments;
mod state;
mod table;
mod two_areas;

use std::fmt::Debug;

pub use dynsimple::DynSimple;
pub use lazy::Lazy;
pub use two_areas::TwoAreas;

use self::table::{TitleId, TitleTable};
use super::contract::{
    AdmissionRule, DemandEvent, Eviction, EvictionContext, InsertHint, Learner, Persistence,
    Preload, SlotState,
};
use crate::{
    collections::{Paging, Slot},
    model::{Bytes, Fingerprint, Object, Part, Time},
    policy::{PolicySettings, Popularity},
};

pub trait Rule: Debug + Send + 'static {
    /// A new viewer asks for the title. Its history does not have that request yet.
    fn arrive(&self, table: &mut TitleTable, title: TitleId);

    /// A viewer has got to a GOP beyond the grant.
    fn overrun(&self, table: &mut TitleTable, title: TitleId, gop: u32);

    /// The title to cut next. A title that is playing is chosen only if the sample has no other.
    fn weakest(&self, table: &mut TitleTable, context: &EvictionContext<'_>) -> Option<TitleId>;

    /// Shrinks the title's grant. Repeated cuts must reduce it to nothing.
    fn cut(&self, table: &mut TitleTable, title: TitleId);
}

#[derive(Debug)]
pub struct ByTitle<R> {
    rule: R,
    table: TitleTable,
}

impl<R: Rule> ByTitle<R> {
    pub fn boxed(rule: R, settings: &PolicySettings, now: Time) -> Box<dyn Eviction> {
        Box::new(Self {
            rule,
            table: TitleTable::new(settings.into(), now),
        })
    }

    /// Makes more surplus, from the weakest title or from an object that belongs to no title,
    /// whichever has been unused for longer. Returns false if nothing may go.
    fn shed(&mut self, context: &EvictionContext<'_>, spares_playing: bool) -> bool {
        let table = &mut self.table;
        let weakest = self.rule.weakest(table, context);
        let keeps_over = |used_at: Time| {
            weakest.is_none_or(|title| {
                table.is_playing(title) || table[title].history.last_at >= used_at
            })
        };
        if table.stalest_loose().is_some_and(keeps_over) {
            table.give_up_stalest_loose();
            return true;
        }
        let title = weakest.filter(|&title| !(spares_playing && table.is_playing(title)));
        if let Some(title) = title {
            self.rule.cut(table, title);
        }
        title.is_some()
    }
}

impl<R: Rule> Eviction for ByTitle<R> {
    fn insert(&mut self, slot: Slot, object: &Object, size: Bytes, hint: InsertHint) {
        self.table.insert(slot, object, size, hint);
    }

    fn touch(&mut self, slot: Slot, _: Fingerprint, _: Bytes) {
        self.table.touch(slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.table.remove(slot);
    }

    fn victim(&mut self, context: &EvictionContext<'_>) -> Option<Slot> {
        while self.table.surplus().front().is_none() {
            if !self.shed(context, false) {
                return None;
            }
        }
        self.table.surplus().front()
    }

    fn configure(&mut self, settings: &PolicySettings) {
        self.table.config = settings.into();
    }

    fn learner(&mut self) -> Option<&mut dyn Learner> {
        Some(self)
    }
}

impl<R: Rule> AdmissionRule for ByTitle<R> {
    fn admits(&self, object: &Object) -> bool {
        self.table.may_keep(object)
    }

    fn can_spare(&mut self, size: Bytes, context: &EvictionContext<'_>) -> bool {
        while self.table.surplus_bytes() < size && self.shed(context, true) {}
        self.table.surplus_bytes() >= size
    }
}

impl<R: Rule> Persistence for ByTitle<R> {
    fn slot_state(&self, slot: Slot) -> SlotState {
        self.table.slot_state(slot)
    }

    fn save(&self, page: usize) -> Option<Vec<(u64, u64)>> {
        state::save(&self.table, page)
    }

    fn restore(&mut self, values: &[u64], popularity: &Popularity) {
        state::restore(&mut self.table, values, popularity);
    }
}

impl<R: Rule> Preload for ByTitle<R> {
    fn likely_victims(&self, count: usize) -> Vec<Slot> {
        self.table.surplus().near_front(count).collect()
    }
}

impl<R: Rule> Learner for ByTitle<R> {
    fn advance(&mut self, now: Time) {
        self.table.now = now;
    }

    fn observe(&mut self, gop: &Part, event: DemandEvent) {
        if gop.rendition.live {
            return;
        }
        let (now, table) = (self.table.now, &mut self.table);
        let title = table.title_of(&gop.rendition);
        let switches = matches!(event, DemandEvent::Switch);
        // A title's first request counts as an arrival, since a viewer with no session cannot be
        // seen to switch.
        if switches || matches!(event, DemandEvent::Arrival) || table[title].history.requests == 0 {
            self.rule.arrive(table, title);
            table[title].history.count_request(now);
            table[title].history.switches += u64::from(switches);
        }
        table.keep_playing(title, gop.index);
        if let DemandEvent::Play { .. } = event {
            table[title].history.plays += 1;
            if gop.index >= table[title].grant() {
                self.rule.overrun(table, title, gop.index);
            }
        }
    }

    fn forget_faded(&mut self, popularity: &Popularity, page: usize) -> Paging {
        self.table.forget_faded(popularity, page)
    }
}
