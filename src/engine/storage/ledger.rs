//! The objects that the edge holds, the level of each, and the order in which they would be evicted.

use std::{collections::BTreeSet, sync::Arc};

use crate::{
    collections::{Keyed, PAGE_ROWS, Queue, Slot, Table, grown_to, preload},
    engine::stats::Level,
    model::{Bytes, Fingerprint, Object},
    policy::{Eviction, EvictionContext, InsertHint, Popularity, SlotState},
};

/// Where a held object is. It is one value, so no object can be in two levels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// In the policy's eviction order.
    L1,
    /// Counted in L1's bytes, but hidden from the policy until its first hit. The policy would
    /// otherwise take an object that was fetched ahead for one that was requested.
    Staged,
    /// Counted in L1's bytes, and hidden from the policy for as long as an operator's pin lasts.
    Pinned,
    /// With its rank in the plan. Rank 0 is the most valuable.
    L2(u32),
}

/// An object whose presence the edge has confirmed.
#[derive(Debug, Clone)]
pub struct Held {
    pub object: Object,
    pub size: Bytes,
    pub generation: u64,
    pub place: Place,
    /// How many reconciles had begun when the edge last confirmed it.
    pub listing: u32,
    /// The ledger's [clock](Ledger::clock) when it was stored or last hit.
    pub used_at: u32,
}

impl Held {
    pub fn level(&self) -> Level {
        match self.place {
            Place::L1 | Place::Staged | Place::Pinned => Level::L1,
            Place::L2(_) => Level::L2,
        }
    }
}

impl Keyed for Held {
    fn key(&self) -> u64 {
        self.object.fingerprint().0
    }
}

/// Where in L1 an object goes when it leaves L2.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Demotion {
    /// It is the next victim.
    Cold,
    /// It is the next victim only if L1 would have evicted it by now. Otherwise it goes to the hot
    /// end, so that a stay in L2 does not shorten its life.
    ColdIfIdle,
}

/// Whether another cache holds the object too. Cooperative policies evict such objects first.
type IsDuplicate<'a> = &'a dyn Fn(Fingerprint) -> bool;

#[derive(Debug)]
pub struct Ledger {
    held: Table<Held, 64>,
    l1: Box<dyn Eviction>,
    staged: Queue,
    pinned: Queue,
    l2: BTreeSet<(u32, Slot)>,
    /// How many objects have each rank. It can be two while one plan is replacing another.
    objects_per_rank: Vec<u8>,
    l1_bytes: Bytes,
    staged_bytes: Bytes,
    pinned_bytes: Bytes,
    pinned_objects: usize,
    l2_bytes: Bytes,
    unlisted: usize,
    /// How many objects have been stored. It wraps around.
    pub clock: u32,
}

impl Ledger {
    pub fn new(l1: Box<dyn Eviction>) -> Self {
        Self {
            held: Table::default(),
            l1,
            staged: Queue::default(),
            pinned: Queue::default(),
            l2: BTreeSet::new(),
            objects_per_rank: Vec::new(),
            l1_bytes: 0,
            staged_bytes: 0,
            pinned_bytes: 0,
            pinned_objects: 0,
            l2_bytes: 0,
            unlisted: 0,
            clock: 0,
        }
    }

    pub fn bytes(&self, level: Level) -> Bytes {
        match level {
            Level::L1 => self.l1_bytes + self.staged_bytes + self.pinned_bytes,
            Level::L2 => self.l2_bytes,
        }
    }

    pub fn staged_bytes(&self) -> Bytes {
        self.staged_bytes
    }

    pub fn total_bytes(&self) -> Bytes {
        self.bytes(Level::L1) + self.l2_bytes
    }

    pub fn pinned_bytes(&self) -> Bytes {
        self.pinned_bytes
    }

    pub fn pinned_objects(&self) -> usize {
        self.pinned_objects
    }

    pub fn len(&self) -> usize {
        self.held.len()
    }

    /// How many held objects are outside the catalogue.
    pub fn unlisted(&self) -> usize {
        self.unlisted
    }

    pub fn holds(&self, object: Fingerprint) -> bool {
        self.held.slot(object.0).is_some()
    }

    pub fn get(&self, object: Fingerprint) -> Option<&Held> {
        self.held.get(object.0)
    }

    pub fn objects(&self) -> impl Iterator<Item = Fingerprint> {
        self.held.iter().map(|(_, held)| held.object.fingerprint())
    }

    pub fn policy(&mut self) -> &mut dyn Eviction {
        &mut *self.l1
    }

    /// See [`Table::page`]. In L2, an object's order is its rank.
    pub fn page(&self, number: usize) -> Option<impl Iterator<Item = (&Held, SlotState)>> {
        let unmarked = |order| SlotState { order, mark: 0 };
        let with_state = move |(slot, held): (Slot, _)| {
            let held: &Held = held;
            let state = match held.place {
                Place::L1 => self.l1.slot_state(slot),
                Place::Staged | Place::Pinned => unmarked(u64::MAX),
                Place::L2(rank) => unmarked(rank.into()),
            };
            (held, state)
        };
        Some(self.held.page(number)?.map(with_state))
    }

    /// The next page of L2, best first. It advances `cursor`, which begins as its default.
    pub fn l2_page(&self, cursor: &mut (u32, Slot)) -> Vec<Fingerprint> {
        let places = self.l2.range(*cursor..).take(PAGE_ROWS);
        let object = |&(rank, slot): &(u32, Slot)| {
            *cursor = (rank, slot + 1);
            self.held[slot].object.fingerprint()
        };
        places.map(object).collect()
    }

    /// The first rank, from `rank` on, for which L2 has no object.
    pub fn first_rank_missing(&self, rank: usize) -> usize {
        let counts = self.objects_per_rank.get(rank..).unwrap_or_default();
        rank + memchr::memchr(0, counts).unwrap_or(counts.len())
    }

    pub fn preload(&self, objects: &[Fingerprint]) {
        let slots = self.held.preload(objects.iter().map(|object| object.0));
        let rows = slots.iter().map(|&slot| &self.held[slot]);
        preload(rows.map(|held| (held.size, held.place)));
        self.l1.preload(&slots);
    }

    pub fn preload_victims(&self, count: usize) {
        let slots = self.l1.likely_victims(count);
        let victims = || slots.iter().map(|&slot| &self.held[slot]);
        preload(victims().map(|held| (held.key(), held.size, held.place)));
        self.held.preload(victims().map(Held::key));
        let renditions = victims().filter_map(|held| Some(&held.object.part()?.rendition));
        preload(
            renditions.map(|rendition| (Arc::strong_count(rendition), rendition.byte_of_keys())),
        );
    }

    /// Adds an object that is not held. `hint` matters only in L1.
    pub fn insert(&mut self, held: Held, hint: InsertHint) {
        let slot = self.held.insert(held);
        self.enter_place(slot, hint);
    }

    pub fn remove(&mut self, object: Fingerprint) -> Option<Held> {
        Some(self.remove_slot(self.held.slot(object.0)?))
    }

    /// Removes the least valuable object: the policy's victim, or else the oldest staged object,
    /// or else the lowest-ranked object of L2. A pinned object goes only when nothing else is left.
    pub fn remove_victim(
        &mut self,
        popularity: &Popularity,
        is_duplicate: IsDuplicate<'_>,
    ) -> Option<Held> {
        let slot = self
            .ask_policy(popularity, is_duplicate, |l1, context| l1.victim(context))
            .or(self.staged.front())
            .or_else(|| Some(self.l2.last()?.1))
            .or_else(|| self.pinned.iter().next_back())?;
        Some(self.remove_slot(slot))
    }

    pub fn admits(&self, object: &Object) -> bool {
        self.l1.admits(object)
    }

    pub fn can_spare(
        &mut self,
        size: Bytes,
        popularity: &Popularity,
        is_duplicate: IsDuplicate<'_>,
    ) -> bool {
        self.ask_policy(popularity, is_duplicate, |l1, context| {
            l1.can_spare(size, context)
        })
    }

    /// Notes a hit. An object that was stored before its video was registered is linked to the
    /// catalogue here.
    pub fn touch(&mut self, object: &Object) -> Option<&Held> {
        let slot = self.held.slot(object.fingerprint().0)?;
        match self.held[slot].place {
            Place::L1 => (self.l1).touch(slot, object.fingerprint(), self.held[slot].size),
            // The policy sees this hit as the miss that it would have been without staging.
            Place::Staged => self.move_to(slot, Place::L1, InsertHint::Hot),
            Place::Pinned | Place::L2(_) => {}
        }
        let held = &mut self.held[slot];
        held.used_at = self.clock;
        if !held.object.is_listed() && object.is_lasting() {
            held.object = object.clone();
            self.unlisted -= 1;
        }
        Some(held)
    }

    pub fn relink(&mut self, object: Object) {
        if let Some(slot) = self.held.slot(object.fingerprint().0) {
            self.unlisted += usize::from(!object.is_listed());
            let old = std::mem::replace(&mut self.held[slot].object, object);
            self.unlisted -= usize::from(!old.is_listed());
        }
    }

    /// Updates a held object's size, and leaves it in its place.
    pub fn confirm(&mut self, object: Fingerprint, size: Option<Bytes>, listing: u32) {
        let Some(slot) = self.held.slot(object.0) else {
            return;
        };
        let held = &mut self.held[slot];
        let (place, old_size) = (held.place, held.size);
        let size = size.unwrap_or(old_size);
        (held.size, held.listing) = (size, listing);
        let total = self.bytes_in(place);
        *total = *total - old_size + size;
    }

    /// Moves an object to L2, if it is held and not pinned.
    pub fn promote(&mut self, object: Object, rank: u32) {
        if let Some(slot) = self.held.slot(object.fingerprint().0)
            && self.held[slot].place != Place::Pinned
        {
            self.leave_place(slot);
            let held = &mut self.held[slot];
            (held.object, held.place) = (object, Place::L2(rank));
            self.enter_place(slot, InsertHint::Hot);
        }
    }

    /// Moves an object to L1, if it is held.
    pub fn demote(&mut self, object: Fingerprint, demotion: Demotion) {
        if let Some(slot) = self.held.slot(object.0) {
            let stored_since = self.clock.wrapping_sub(self.held[slot].used_at) as usize;
            let is_idle = stored_since >= self.held.len() - self.l2.len();
            let hint = if is_idle || demotion == Demotion::Cold {
                InsertHint::Cold
            } else {
                InsertHint::Hot
            };
            self.move_to(slot, Place::L1, hint);
        }
    }

    /// Moves an object to another place, if it is held.
    pub fn relocate(&mut self, object: Fingerprint, place: Place) {
        if let Some(slot) = self.held.slot(object.0) {
            self.move_to(slot, place, InsertHint::Hot);
        }
    }

    /// Demotes an object if it is staged.
    pub fn unstage(&mut self, object: Fingerprint) {
        if self
            .get(object)
            .is_some_and(|held| held.place == Place::Staged)
        {
            self.demote(object, Demotion::Cold);
        }
    }

    /// Demotes the lowest ranks of L2 until the rest fits `budget`. The lowest ends up coldest.
    pub fn trim_l2(&mut self, budget: Bytes, demotion: Demotion) {
        let mut excess = self.l2_bytes.saturating_sub(budget);
        if excess == 0 {
            return;
        }
        let mut worst_first = self.l2.iter().rev().map(|&(_, slot)| &self.held[slot]);
        let mut demoted = Vec::new();
        while excess > 0
            && let Some(held) = worst_first.next()
        {
            excess = excess.saturating_sub(held.size);
            demoted.push(held.object.fingerprint());
        }
        for object in demoted.into_iter().rev() {
            self.demote(object, demotion);
        }
    }

    /// Hands L1 to another eviction order, coldest object first.
    pub fn reorder(&mut self, mut l1: Box<dyn Eviction>) {
        let in_l1 = self.held.iter().filter(|(_, held)| held.place == Place::L1);
        let mut in_l1: Vec<_> = in_l1.collect();
        in_l1.sort_by_cached_key(|&(slot, _)| self.l1.slot_state(slot).order);
        for (slot, held) in in_l1 {
            l1.insert(slot, &held.object, held.size, InsertHint::Hot);
        }
        self.l1 = l1;
    }

    fn ask_policy<T>(
        &mut self,
        popularity: &Popularity,
        is_duplicate: IsDuplicate<'_>,
        ask: impl FnOnce(&mut dyn Eviction, &EvictionContext<'_>) -> T,
    ) -> T {
        let context = EvictionContext {
            popularity,
            object_in: &|slot| &self.held[slot].object,
            is_duplicate,
        };
        ask(&mut *self.l1, &context)
    }

    fn move_to(&mut self, slot: Slot, place: Place, hint: InsertHint) {
        self.leave_place(slot);
        self.held[slot].place = place;
        self.enter_place(slot, hint);
    }

    fn remove_slot(&mut self, slot: Slot) -> Held {
        self.leave_place(slot);
        self.held.remove(slot)
    }

    fn bytes_in(&mut self, place: Place) -> &mut Bytes {
        match place {
            Place::L1 => &mut self.l1_bytes,
            Place::Staged => &mut self.staged_bytes,
            Place::Pinned => &mut self.pinned_bytes,
            Place::L2(_) => &mut self.l2_bytes,
        }
    }

    fn enter_place(&mut self, slot: Slot, hint: InsertHint) {
        let held = &self.held[slot];
        let (place, size) = (held.place, held.size);
        self.unlisted += usize::from(!held.object.is_listed());
        match place {
            Place::L1 => self.l1.insert(slot, &held.object, size, hint),
            Place::Staged => self.staged.push_back(slot),
            Place::Pinned => {
                self.pinned.push_back(slot);
                self.pinned_objects += 1;
            }
            Place::L2(rank) => {
                self.l2.insert((rank, slot));
                *grown_to(&mut self.objects_per_rank, rank) += 1;
            }
        }
        *self.bytes_in(place) += size;
    }

    fn leave_place(&mut self, slot: Slot) {
        let held = &self.held[slot];
        let (place, size) = (held.place, held.size);
        self.unlisted -= usize::from(!held.object.is_listed());
        match place {
            Place::L1 => self.l1.remove(slot),
            Place::Staged => self.staged.remove(slot),
            Place::Pinned => {
                self.pinned.remove(slot);
                self.pinned_objects -= 1;
            }
            Place::L2(rank) => {
                self.l2.remove(&(rank, slot));
                self.objects_per_rank[rank as usize] -= 1;
            }
        }
        *self.bytes_in(place) -= size;
    }
}
