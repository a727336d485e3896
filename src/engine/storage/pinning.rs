//! The objects that an operator has pinned. Those that the edge holds are out of the policy's reach,
//! and the room for the others is taken from L2's budget.

use std::collections::hash_map::Entry;

use super::{ledger::Place, transaction::Transaction};
use crate::model::{Bytes, Fingerprint, Map, Part};

#[derive(Debug, Default)]
pub struct PinnedObjects {
    /// For each object, how many pins have it, and its size when the first was made.
    objects: Map<Fingerprint, (u32, Bytes)>,
    bytes: Bytes,
}

impl PinnedObjects {
    pub fn contains(&self, object: Fingerprint) -> bool {
        !self.objects.is_empty() && self.objects.contains_key(&object)
    }

    pub fn len(&self) -> usize {
        self.objects.len()
    }

    pub fn bytes(&self) -> Bytes {
        self.bytes
    }

    /// How many pins have the object.
    pub fn pins_of(&self, object: Fingerprint) -> u32 {
        self.objects.get(&object).map_or(0, |&(pins, _)| pins)
    }
}

impl Transaction<'_> {
    pub fn pin(&mut self, part: &Part) {
        let (object, pinned) = (part.fingerprint(), &mut self.storage.pinned);
        let (pins, size) = pinned.objects.entry(object).or_insert((0, part.size()));
        *pins += 1;
        if *pins == 1 {
            pinned.bytes += *size;
            self.storage.ledger.relocate(object, Place::Pinned);
        }
    }

    /// Takes back one [`Self::pin`]. After the last, the object is as if a viewer had just asked
    /// for it.
    pub fn unpin(&mut self, object: Fingerprint) {
        let pinned = &mut self.storage.pinned;
        let Entry::Occupied(mut entry) = pinned.objects.entry(object) else {
            return;
        };
        entry.get_mut().0 -= 1;
        if entry.get().0 == 0 {
            pinned.bytes -= entry.remove().1;
            let planned = self.planned(object, self.popularity);
            let place = planned.map_or(Place::L1, |(rank, _)| Place::L2(rank));
            self.storage.ledger.relocate(object, place);
        }
    }
}
