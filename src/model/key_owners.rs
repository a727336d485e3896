//! Maps each cache key to the part of a rendition for which its requests are counted. A key that
//! several videos share has one owner at a time.

use std::sync::Arc;

use slab::Slab;

use super::{Fingerprint, Map, Part, Rendition};
use crate::collections::{Index, preload};

/// Renditions are cut into blocks of this many parts, so that any part's place fits four bytes.
const BLOCK_PARTS: u32 = 64;
/// The limit on GOPs is reached before this one, unless renditions average three GOPs or fewer.
pub const MAX_BLOCKS: usize = (u32::MAX / BLOCK_PARTS) as usize;

#[derive(Debug, Default)]
pub struct Owners {
    places: Index<Place, 1024>,
    blocks: Blocks,
    /// For a key that several renditions list, such as an advert's: the renditions that take over
    /// if its owner is removed.
    next_owners: Map<Fingerprint, Vec<Place>>,
}

/// Returned when a rendition is added, and needed to remove it again.
#[derive(Debug)]
pub struct Claim(Box<[u32]>);

#[derive(Debug, Clone, Copy)]
struct Place(u32);

/// Each block's rendition and first part.
#[derive(Debug, Default)]
struct Blocks(Slab<(Arc<Rendition>, u32)>);

impl Blocks {
    fn at(&self, place: Place) -> (&Arc<Rendition>, u32) {
        let (rendition, first) = &self.0[(place.0 / BLOCK_PARTS) as usize];
        (rendition, first + place.0 % BLOCK_PARTS)
    }

    fn key(&self, place: Place) -> u64 {
        let (rendition, part) = self.at(place);
        rendition.fingerprint(part).0
    }

    fn is_in(&self, place: Place, rendition: &Arc<Rendition>) -> bool {
        Arc::ptr_eq(self.at(place).0, rendition)
    }
}

impl Owners {
    pub fn part(&self, key: Fingerprint) -> Option<Part> {
        let (rendition, index) = self.blocks.at(self.place(key)?);
        let is_other_title = |&place: &Place| {
            let (other, _) = self.blocks.at(place);
            other.video != rendition.video && !other.live && !other.is_twin_of(rendition)
        };
        let mut part = Part::new(rendition, index);
        part.is_ambiguous = !rendition.live && self.heirs(key).iter().any(is_other_title);
        Some(part)
    }

    /// The key's part in each rendition that lists it, the owner first.
    pub fn listers(&self, key: Fingerprint) -> impl Iterator<Item = Part> {
        let places = self
            .place(key)
            .into_iter()
            .chain(self.heirs(key).iter().copied());
        places
            .map(|place| self.blocks.at(place))
            .map(|(rendition, part)| Part::new(rendition, part))
    }

    pub fn is_shared(&self, key: Fingerprint) -> bool {
        !self.heirs(key).is_empty()
    }

    fn heirs(&self, key: Fingerprint) -> &[Place] {
        self.next_owners.get(&key).map_or(&[], Vec::as_slice)
    }

    pub fn preload(&self, keys: impl ExactSizeIterator<Item = Fingerprint>) {
        let places = self.places.preload(keys.map(|key| key.0));
        let parts: Vec<_> = places.iter().map(|&place| self.blocks.at(place)).collect();
        preload(
            parts
                .iter()
                .map(|(rendition, _)| (Arc::strong_count(rendition), rendition.track)),
        );
        preload(parts.iter().map(|&(rendition, part)| {
            (rendition.fingerprint(part), rendition.micros_at(part + 1))
        }));
    }

    pub fn has_room_for(&self, renditions: &[Arc<Rendition>]) -> bool {
        let blocks =
            |rendition: &Arc<Rendition>| rendition.parts().len().div_ceil(BLOCK_PARTS as usize);
        self.blocks.0.len() + renditions.iter().map(blocks).sum::<usize>() <= MAX_BLOCKS
    }

    /// Spares the index from growing step by step.
    pub fn reserve(&mut self, keys: usize) {
        self.places.reserve(keys, |place| self.blocks.key(place));
    }

    pub fn add(&mut self, rendition: &Arc<Rendition>) -> Claim {
        let add_block = |first: u32| {
            let block = self.blocks.0.insert((Arc::clone(rendition), first)) as u32;
            let parts = first..rendition.parts().end.min(first + BLOCK_PARTS);
            self.preload(parts.clone().map(|part| rendition.fingerprint(part)));
            for part in parts {
                self.add_part(rendition, part, Place(block * BLOCK_PARTS + part - first));
            }
            block
        };
        let firsts = rendition.parts().step_by(BLOCK_PARTS as usize);
        Claim(firsts.map(add_block).collect())
    }

    pub fn remove(&mut self, rendition: &Arc<Rendition>, claim: Claim) {
        for key in rendition.parts().map(|part| rendition.fingerprint(part)) {
            let mut next_owners = self.next_owners.remove(&key).unwrap_or_default();
            next_owners.retain(|&heir| !self.blocks.is_in(heir, rendition));
            if self
                .place(key)
                .is_some_and(|owner| self.blocks.is_in(owner, rendition))
            {
                self.replace(key, next_owners.pop());
            }
            if !next_owners.is_empty() {
                self.next_owners.insert(key, next_owners);
            }
        }
        for block in claim.0 {
            self.blocks.0.remove(block as usize);
        }
    }

    fn add_part(&mut self, rendition: &Arc<Rendition>, part: u32, place: Place) {
        let key = rendition.fingerprint(part);
        let Some(owner) = self.place(key) else {
            return self
                .places
                .insert(key.0, place, |place| self.blocks.key(place));
        };
        if self.blocks.is_in(owner, rendition) {
            return;
        }
        // A rendition with a declared bit rate came from a master playlist, so it takes the key
        // over from one that was imported alone.
        let takes_over = rendition.bandwidth_bps > 0 && self.blocks.at(owner).0.bandwidth_bps == 0;
        let heir = if takes_over {
            self.replace(key, Some(place));
            owner
        } else {
            place
        };
        let next_owners = self.next_owners.entry(key).or_default();
        if next_owners
            .last()
            .is_none_or(|&last| !self.blocks.is_in(last, self.blocks.at(heir).0))
        {
            next_owners.push(heir);
        }
    }

    fn place(&self, key: Fingerprint) -> Option<Place> {
        self.places.get(key.0, |place| self.blocks.key(place))
    }

    fn replace(&mut self, key: Fingerprint, owner: Option<Place>) {
        let key_at = |place| self.blocks.key(place);
        self.places.remove(key.0, |place| key_at(place) == key.0);
        if let Some(place) = owner {
            self.places.insert(key.0, place, key_at);
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.blocks.0.is_empty() && self.next_owners.is_empty()
    }
}
