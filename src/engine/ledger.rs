//! What a cache holds, in which level, and in which order it would give it up.

use std::collections::BTreeSet;

use slab::Slab;

use crate::{
    model::{Bytes, Fingerprint, Map, Object},
    policy::{Eviction, Outlook, Popularity, Slot, Warmth},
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
}

impl Held {
    pub fn level(&self) -> Level {
        self.rank.map_or(Level::L1, |_| Level::L2)
    }
}

#[derive(Debug)]
pub struct Ledger {
    slots: Map<Fingerprint, Slot>,
    held: Slab<Held>,
    l1: Box<dyn Eviction>,
    l2: BTreeSet<(u32, Slot)>,
    l1_bytes: Bytes,
    l2_bytes: Bytes,
    unlisted: usize,
}

impl Ledger {
    pub fn new(l1: Box<dyn Eviction>) -> Self {
        Self {
            slots: Map::default(),
            held: Slab::new(),
            l1,
            l2: BTreeSet::new(),
            l1_bytes: 0,
            l2_bytes: 0,
            unlisted: 0,
        }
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
        self.slots.contains_key(&object)
    }

    pub fn get(&self, object: Fingerprint) -> Option<&Held> {
        Some(&self.held[*self.slots.get(&object)? as usize])
    }

    pub fn policy(&mut self) -> &mut dyn Eviction {
        &mut *self.l1
    }

    pub fn policy_memory(&self) -> Vec<u64> {
        self.l1.memory()
    }

    /// L1's objects, the coldest first.
    pub fn l1(&self) -> impl Iterator<Item = &Held> {
        self.l1_with_marks().map(|(held, _)| held)
    }

    pub fn l1_with_marks(&self) -> impl Iterator<Item = (&Held, u64)> {
        self.l1
            .coldest_first()
            .map(|(slot, mark)| (&self.held[slot as usize], mark))
    }

    /// L2's objects, best first.
    pub fn l2(&self) -> impl DoubleEndedIterator<Item = &Held> {
        self.l2.iter().map(|&(_, slot)| &self.held[slot as usize])
    }

    /// Adds an object that is not held. `warmth` matters only in L1.
    pub fn insert(&mut self, held: Held, warmth: Warmth) {
        let fingerprint = held.object.fingerprint();
        let slot = self.held.insert(held) as Slot;
        let replaced = self.slots.insert(fingerprint, slot);
        debug_assert!(replaced.is_none(), "an object is held once");
        self.enter_level(slot, warmth);
    }

    pub fn remove(&mut self, object: Fingerprint) -> Option<Held> {
        let slot = self.slots.remove(&object)?;
        self.leave_level(slot);
        Some(self.held.remove(slot as usize))
    }

    /// Removes the least valued object: L1's victim or, with L1 empty, the worst of L2.
    pub fn remove_victim(&mut self, popularity: &Popularity) -> Option<Held> {
        let object_in = |slot: Slot| &self.held[slot as usize].object;
        let victim = self.l1.victim(&Outlook {
            popularity,
            object_in: &object_in,
        });
        let slot = victim.or_else(|| Some(self.l2.last()?.1))?;
        self.remove(self.held[slot as usize].object.fingerprint())
    }

    /// Notes a hit. An object that was held before its video was put takes its place in it.
    pub fn touch(&mut self, object: &Object) -> Option<&Held> {
        let slot = *self.slots.get(&object.fingerprint())?;
        let held = &mut self.held[slot as usize];
        if held.rank.is_none() {
            self.l1.touch(slot, object.fingerprint(), held.size);
        }
        if !held.object.is_listed() && object.is_lasting() {
            held.object = object.clone();
            self.unlisted -= 1;
        }
        Some(held)
    }

    /// Takes the edge's word for a held object, leaving its place as it is.
    pub fn confirm(&mut self, object: Fingerprint, size: Option<Bytes>, listing: u32) {
        let Some(&slot) = self.slots.get(&object) else {
            return;
        };
        let held = &mut self.held[slot as usize];
        let level_bytes = match held.level() {
            Level::L1 => &mut self.l1_bytes,
            Level::L2 => &mut self.l2_bytes,
        };
        let size = size.unwrap_or(held.size);
        *level_bytes = *level_bytes - held.size + size;
        (held.size, held.listing) = (size, listing);
    }

    /// Gives an object, if it is held, a place in L2.
    pub fn promote(&mut self, object: Object, rank: u32) {
        if let Some(&slot) = self.slots.get(&object.fingerprint()) {
            self.leave_level(slot);
            let held = &mut self.held[slot as usize];
            (held.object, held.rank) = (object, Some(rank));
            self.enter_level(slot, Warmth::Hot);
        }
    }

    /// Moves an object, if it is held, to L1's cold end.
    pub fn demote(&mut self, object: Fingerprint) {
        if let Some(&slot) = self.slots.get(&object) {
            self.leave_level(slot);
            self.held[slot as usize].rank = None;
            self.enter_level(slot, Warmth::Cold);
        }
    }

    /// Demotes the worst of L2 until the rest fits `budget`. The worst ends up coldest.
    pub fn trim_l2(&mut self, budget: Bytes) {
        let mut excess = self.l2_bytes.saturating_sub(budget);
        let mut worst_first = self.l2().rev();
        let mut demoted = Vec::new();
        while excess > 0
            && let Some(held) = worst_first.next()
        {
            excess = excess.saturating_sub(held.size);
            demoted.push(held.object.fingerprint());
        }
        drop(worst_first);
        demoted
            .into_iter()
            .rev()
            .for_each(|object| self.demote(object));
    }

    /// Forgets every object, and keeps what the policy has learned.
    pub fn clear(&mut self) {
        let objects: Vec<Fingerprint> = self.slots.keys().copied().collect();
        objects
            .into_iter()
            .for_each(|object| _ = self.remove(object));
    }

    /// Hands L1 to another eviction order, oldest first.
    pub fn reorder(&mut self, mut l1: Box<dyn Eviction>) {
        for (slot, _) in self.l1.coldest_first() {
            let held = &self.held[slot as usize];
            l1.insert(slot, &held.object, held.size, Warmth::Hot);
        }
        self.l1 = l1;
    }

    fn enter_level(&mut self, slot: Slot, warmth: Warmth) {
        let held = &self.held[slot as usize];
        self.unlisted += usize::from(!held.object.is_listed());
        if let Some(rank) = held.rank {
            self.l2_bytes += held.size;
            self.l2.insert((rank, slot));
        } else {
            self.l1_bytes += held.size;
            self.l1.insert(slot, &held.object, held.size, warmth);
        }
    }

    fn leave_level(&mut self, slot: Slot) {
        let held = &self.held[slot as usize];
        self.unlisted -= usize::from(!held.object.is_listed());
        if let Some(rank) = held.rank {
            self.l2_bytes -= held.size;
            self.l2.remove(&(rank, slot));
        } else {
            self.l1_bytes -= held.size;
            self.l1.remove(slot);
        }
    }
}
