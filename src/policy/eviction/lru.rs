//! Least recently used goes first.

use super::contract::{
    AdmissionRule, Eviction, EvictionContext, InsertHint, Persistence, Preload, SlotState,
};
use crate::{
    collections::{Queue, Slot},
    model::{Bytes, Fingerprint, Object},
};

#[derive(Debug, Default)]
pub struct Lru(Queue);

impl Eviction for Lru {
    fn insert(&mut self, slot: Slot, _: &Object, _: Bytes, hint: InsertHint) {
        match hint {
            InsertHint::Cold => self.0.push_front(slot),
            InsertHint::Hot | InsertHint::Restored(_) => self.0.push_back(slot),
        }
    }

    fn touch(&mut self, slot: Slot, _: Fingerprint, _: Bytes) {
        self.0.move_to_back(slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.0.remove(slot);
    }

    fn victim(&mut self, _: &EvictionContext<'_>) -> Option<Slot> {
        self.0.front()
    }
}

impl AdmissionRule for Lru {}

impl Persistence for Lru {
    fn slot_state(&self, slot: Slot) -> SlotState {
        SlotState {
            order: self.0.position(slot),
            mark: 0,
        }
    }
}

impl Preload for Lru {
    fn preload(&self, slots: &[Slot]) {
        self.0.preload(slots);
    }

    fn likely_victims(&self, count: usize) -> Vec<Slot> {
        self.0.near_front(count).collect()
    }
}
