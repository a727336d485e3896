//! What a cache holds, in which level, and in which order it would give it up.

use std::{collections::BTreeSet, sync::Arc};

use super::network::Member;
use crate::{
    collections::{Keyed, PAGE_ROWS, Queue, Slot, Table, grown_to, preload},
    model::{Bytes, Fingerprint, Object},
    policy::{Eviction, EvictionContext, InsertHint, Popularity, SlotState},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Level {
    L1,
    L2,
}

/// An object whose presence the edge has confirmed.
#[derive(Debug, Clone)]
pub struct Held {
    pub object: Object,
    pub size: Bytes,
    pub generation: u64,
    /// Its place in the plan, if it is in L2. One field, so nothing can be in both levels.
    pub rank: Option<u32>,
    /// How many inventories had begun when it was last confirmed.
    pub listing: u32,
    /// It is in L1 for a viewer who is on its way, and the policy does not know of it yet.
    pub is_buffered: bool,
}

impl Held {
    pub fn level(&self) -> Level {
        self.rank.map_or(Level::L1, |_| Level::L2)
    }
}

impl Keyed for Held {
    fn key(&self) -> u64 {
        self.object.fingerprint().0
    }
}

#[derive(Debug)]
pub struct Ledger {
    held: Table<Held, 64>,
    l1: Box<dyn Eviction>,
    buffered: Queue,
    buffered_bytes: Bytes,
    l2: BTreeSet<(u32, Slot)>,
    /// By rank, how many objects have it. That can be two while a plan takes the place of another.
    holders: Vec<u8>,
    l1_bytes: Bytes,
    l2_bytes: Bytes,
    unlisted: usize,
    /// The cache's group is told of all that comes and goes.
    member: Option<Member>,
}

impl Ledger {
    pub fn new(l1: Box<dyn Eviction>) -> Self {
        Self {
            held: Table::default(),
            l1,
            l2: BTreeSet::new(),
            holders: Vec::new(),
            l1_bytes: 0,
            l2_bytes: 0,
            unlisted: 0,
            buffered: Queue::default(),
            buffered_bytes: 0,
            member: None,
        }
    }

    pub fn member(&self) -> Option<&Member> {
        self.member.as_ref()
    }

    pub fn set_member(&mut self, member: Option<Member>) {
        if let Some(member) = &member {
            self.held
                .iter()
                .for_each(|(_, held)| member.tell(held.object.fingerprint(), true));
        }
        self.member = member;
    }

    pub fn buffered_bytes(&self) -> Bytes {
        self.buffered_bytes
    }

    pub fn bytes(&self, level: Level) -> Bytes {
        match level {
            Level::L1 => self.l1_bytes,
            Level::L2 => self.l2_bytes,
        }
    }

    pub fn total_bytes(&self) -> Bytes {
        self.l1_bytes + self.l2_bytes
    }

    pub fn len(&self) -> usize {
        self.held.len()
    }

    pub fn unlisted(&self) -> usize {
        self.unlisted
    }

    pub fn holds(&self, object: Fingerprint) -> bool {
        self.held.slot(object.0).is_some()
    }

    pub fn get(&self, object: Fingerprint) -> Option<&Held> {
        self.held.get(object.0)
    }

    pub fn policy(&mut self) -> &mut dyn Eviction {
        &mut *self.l1
    }

    /// See [`Table::page`]. In L2, an object's order is its rank.
    pub fn page(&self, number: usize) -> Option<impl Iterator<Item = (&Held, SlotState)>> {
        let slot_state = |slot, held: &Held| match held.rank {
            None if held.is_buffered => SlotState {
                order: u64::MAX,
                mark: 0,
            },
            None => self.l1.slot_state(slot),
            Some(rank) => SlotState {
                order: rank.into(),
                mark: 0,
            },
        };
        Some(
            self.held
                .page(number)?
                .map(move |(slot, held)| (held, slot_state(slot, held))),
        )
    }

    /// The next page of L2, best first. It moves `cursor`, which begins as its default.
    pub fn l2_page(&self, cursor: &mut (u32, Slot)) -> Vec<Fingerprint> {
        let places = self.l2.range(*cursor..).take(PAGE_ROWS);
        let object = |&(rank, slot): &(u32, Slot)| {
            *cursor = (rank, slot + 1);
            self.held[slot].object.fingerprint()
        };
        places.map(object).collect()
    }

    /// The first place in the plan, from `rank` on, that L2 has no object for.
    pub fn first_rank_missing(&self, rank: usize) -> usize {
        let holders = self.holders.get(rank..).unwrap_or_default();
        rank + memchr::memchr(0, holders).unwrap_or(holders.len())
    }

    pub fn preload(&self, objects: &[Fingerprint]) {
        let slots = self.held.preload(objects.iter().map(|object| object.0));
        preload(
            slots
                .iter()
                .map(|&slot| (self.held[slot].size, self.held[slot].rank)),
        );
        self.l1.preload(&slots);
    }

    pub fn preload_victims(&self, count: usize) {
        let slots = self.l1.likely_victims(count);
        let victims = || slots.iter().map(|&slot| &self.held[slot]);
        preload(victims().map(|held| (held.key(), held.size, held.rank)));
        self.held.preload(victims().map(Held::key));
        let parts = || victims().filter_map(|held| held.object.part());
        preload(parts().map(|part| {
            (
                Arc::strong_count(&part.rendition),
                part.rendition.byte_of_keys(),
            )
        }));
    }

    /// Adds an object that is not held. `hint` matters only in L1.
    pub fn insert(&mut self, held: Held, hint: InsertHint) {
        self.member
            .iter()
            .for_each(|member| member.tell(held.object.fingerprint(), true));
        let slot = self.held.insert(held);
        self.enter_level(slot, hint);
    }

    pub fn remove(&mut self, object: Fingerprint) -> Option<Held> {
        Some(self.remove_slot(self.held.slot(object.0)?))
    }

    /// Removes the least valued object: L1's victim, or else the oldest buffered, or else L2's worst.
    pub fn remove_victim(&mut self, popularity: &Popularity) -> Option<Held> {
        let victim = self.consult(popularity, |l1, context| l1.victim(context));
        let slot = victim
            .or(self.buffered.front())
            .or_else(|| Some(self.l2.last()?.1))?;
        Some(self.remove_slot(slot))
    }

    pub fn admits(&self, object: &Object) -> bool {
        self.l1.admits(object)
    }

    pub fn can_spare(&mut self, size: Bytes, popularity: &Popularity) -> bool {
        self.consult(popularity, |l1, context| l1.can_spare(size, context))
    }

    fn consult<T>(
        &mut self,
        popularity: &Popularity,
        ask: impl FnOnce(&mut dyn Eviction, &EvictionContext<'_>) -> T,
    ) -> T {
        let context = EvictionContext {
            popularity,
            object_in: &|slot| &self.held[slot].object,
            is_duplicate: &|object| {
                self.member
                    .as_ref()
                    .is_some_and(|member| member.is_duplicate(object))
            },
        };
        ask(&mut *self.l1, &context)
    }

    /// Notes a hit. An object that was held before its video was put takes its place in it.
    pub fn touch(&mut self, object: &Object) -> Option<&Held> {
        let slot = self.held.slot(object.fingerprint().0)?;
        match self.held[slot] {
            // To the policy, this is the miss that it would have been.
            Held {
                is_buffered: true, ..
            } => self.move_to_l1(slot, InsertHint::Hot),
            Held {
                rank: None, size, ..
            } => self.l1.touch(slot, object.fingerprint(), size),
            _ => {}
        }
        let held = &mut self.held[slot];
        if !held.object.is_listed() && object.is_lasting() {
            held.object = object.clone();
            self.unlisted -= 1;
        }
        Some(held)
    }

    /// Takes the edge's word for a held object, leaving its place as it is.
    pub fn confirm(&mut self, object: Fingerprint, size: Option<Bytes>, listing: u32) {
        let Some(slot) = self.held.slot(object.0) else {
            return;
        };
        let held = &mut self.held[slot];
        let level_bytes = match held.level() {
            Level::L1 => &mut self.l1_bytes,
            Level::L2 => &mut self.l2_bytes,
        };
        let size = size.unwrap_or(held.size);
        *level_bytes = *level_bytes - held.size + size;
        if held.is_buffered {
            self.buffered_bytes = self.buffered_bytes - held.size + size;
        }
        (held.size, held.listing) = (size, listing);
    }

    /// Gives an object, if it is held, a place in L2.
    pub fn promote(&mut self, object: Object, rank: u32) {
        if let Some(slot) = self.held.slot(object.fingerprint().0) {
            self.leave_level(slot);
            let held = &mut self.held[slot];
            (held.object, held.rank, held.is_buffered) = (object, Some(rank), false);
            self.enter_level(slot, InsertHint::Hot);
        }
    }

    /// Moves an object, if it is held, to L1's cold end.
    pub fn demote(&mut self, object: Fingerprint) {
        if let Some(slot) = self.held.slot(object.0) {
            self.move_to_l1(slot, InsertHint::Cold);
        }
    }

    /// Demotes an object that no viewer is on its way to any more.
    pub fn stop_buffering(&mut self, object: Fingerprint) {
        if self.get(object).is_some_and(|held| held.is_buffered) {
            self.demote(object);
        }
    }

    fn move_to_l1(&mut self, slot: Slot, hint: InsertHint) {
        self.leave_level(slot);
        (self.held[slot].rank, self.held[slot].is_buffered) = (None, false);
        self.enter_level(slot, hint);
    }

    /// Demotes the worst of L2 until the rest fits `budget`. The worst ends up coldest.
    pub fn trim_l2(&mut self, budget: Bytes) {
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
        demoted
            .into_iter()
            .rev()
            .for_each(|object| self.demote(object));
    }

    /// Forgets every object, and keeps what the policy has learned.
    pub fn clear(&mut self) {
        let slots: Vec<Slot> = self.held.iter().map(|(slot, _)| slot).collect();
        slots
            .into_iter()
            .for_each(|slot| _ = self.remove_slot(slot));
    }

    /// Hands L1 to another eviction order, oldest first.
    pub fn reorder(&mut self, mut l1: Box<dyn Eviction>) {
        let in_l1 = self
            .held
            .iter()
            .filter(|(_, held)| held.rank.is_none() && !held.is_buffered);
        let mut in_l1: Vec<_> = in_l1.collect();
        in_l1.sort_by_cached_key(|&(slot, _)| self.l1.slot_state(slot).order);
        for (slot, held) in in_l1 {
            l1.insert(slot, &held.object, held.size, InsertHint::Hot);
        }
        self.l1 = l1;
    }

    fn remove_slot(&mut self, slot: Slot) -> Held {
        self.leave_level(slot);
        let held = self.held.remove(slot);
        self.member
            .iter()
            .for_each(|member| member.tell(held.object.fingerprint(), false));
        held
    }

    fn enter_level(&mut self, slot: Slot, hint: InsertHint) {
        let held = &self.held[slot];
        self.unlisted += usize::from(!held.object.is_listed());
        if let Some(rank) = held.rank {
            self.l2_bytes += held.size;
            self.l2.insert((rank, slot));
            *grown_to(&mut self.holders, rank) += 1;
        } else {
            self.l1_bytes += held.size;
            if held.is_buffered {
                self.buffered_bytes += held.size;
                self.buffered.push_back(slot);
            } else {
                self.l1.insert(slot, &held.object, held.size, hint);
            }
        }
    }

    fn leave_level(&mut self, slot: Slot) {
        let held = &self.held[slot];
        self.unlisted -= usize::from(!held.object.is_listed());
        if let Some(rank) = held.rank {
            self.l2_bytes -= held.size;
            self.l2.remove(&(rank, slot));
            self.holders[rank as usize] -= 1;
        } else {
            self.l1_bytes -= held.size;
            if held.is_buffered {
                self.buffered_bytes -= held.size;
                self.buffered.remove(slot);
            } else {
                self.l1.remove(slot);
            }
        }
    }
}
