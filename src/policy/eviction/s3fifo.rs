//! S3-FIFO, after Yang, Zhang, Qiu, Yue and Rashmi, "FIFO queues are all you need for cache
//! eviction", with libCacheSim's defaults.
//!
//! A newcomer waits in a small queue. It moves to the main one if it is hit twice there, or if it
//! comes back soon after it was dropped.

use super::contract::{
    AdmissionRule, Eviction, EvictionContext, InsertHint, Persistence, Preload, SlotState,
};
use crate::policy::ghost_list::GhostList;
use crate::{
    collections::{Queue, Slot, grown_to, preload},
    model::{Bytes, Fingerprint, Object, limits},
    policy::{PolicySettings, Popularity},
};

const HITS_TO_MOVE: u8 = 2;
const MAX_HITS: u8 = 3;
/// The ghost list is bounded by bytes. With tiny objects that allows too many, so their number is
/// bounded too.
const GHOSTS_PER_OBJECT: usize = 4;

#[derive(Debug, Default)]
pub struct S3Fifo {
    small: Queue,
    main: Queue,
    entries: Vec<Entry>,
    objects: usize,
    small_bytes: Bytes,
    main_bytes: Bytes,
    /// The objects that were evicted from the small queue lately.
    ghosts: GhostList,
    capacity: Bytes,
    has_evicted: bool,
}

#[derive(Debug, Clone, Copy, Default)]
struct Entry {
    size: Bytes,
    hits: u8,
    is_in_main: bool,
}

impl S3Fifo {
    pub fn new(settings: &PolicySettings) -> Self {
        Self {
            capacity: settings.capacity,
            ..Self::default()
        }
    }

    fn small_capacity(&self) -> Bytes {
        self.capacity / 10
    }

    fn main_capacity(&self) -> Bytes {
        self.capacity - self.small_capacity()
    }

    fn side(&mut self, is_main: bool) -> (&mut Queue, &mut Bytes) {
        if is_main {
            (&mut self.main, &mut self.main_bytes)
        } else {
            (&mut self.small, &mut self.small_bytes)
        }
    }

    fn enter(&mut self, slot: Slot, entry: Entry, at_front: bool) {
        *grown_to(&mut self.entries, slot) = entry;
        self.objects += 1;
        let (queue, bytes) = self.side(entry.is_in_main);
        *bytes += entry.size;
        if at_front {
            queue.push_front(slot)
        } else {
            queue.push_back(slot)
        }
    }

    fn add_ghost(&mut self, object: Fingerprint, size: Bytes, most: usize) {
        self.ghosts.keep(object, size);
        self.ghosts.trim(self.main_capacity(), most);
    }
}

impl Eviction for S3Fifo {
    fn insert(&mut self, slot: Slot, object: &Object, size: Bytes, hint: InsertHint) {
        let is_back = self.ghosts.remove(object.fingerprint());
        // While the cache first fills, the main queue would otherwise stay empty.
        let overflows = !self.has_evicted && self.small_bytes >= self.small_capacity();
        let (hits, is_in_main) = match hint {
            InsertHint::Hot => (0, is_back || overflows),
            InsertHint::Cold => (0, false),
            InsertHint::Restored(mark) => ((mark >> 1) as u8 & MAX_HITS, mark & 1 == 1),
        };
        self.enter(
            slot,
            Entry {
                size,
                hits,
                is_in_main,
            },
            hint == InsertHint::Cold,
        );
    }

    fn touch(&mut self, slot: Slot, _: Fingerprint, _: Bytes) {
        let entry = &mut self.entries[slot as usize];
        entry.hits = MAX_HITS.min(entry.hits + 1);
    }

    fn remove(&mut self, slot: Slot) {
        let entry = self.entries[slot as usize];
        self.objects -= 1;
        let (queue, bytes) = self.side(entry.is_in_main);
        *bytes -= entry.size;
        queue.remove(slot);
    }

    fn victim(&mut self, context: &EvictionContext<'_>) -> Option<Slot> {
        self.has_evicted = true;
        while self.main_bytes <= self.main_capacity()
            && let Some(slot) = self.small.front()
        {
            let entry = self.entries[slot as usize];
            if entry.hits < HITS_TO_MOVE {
                let most = self.objects * GHOSTS_PER_OBJECT;
                self.add_ghost((context.object_in)(slot).fingerprint(), entry.size, most);
                return Some(slot);
            }
            self.remove(slot);
            self.enter(
                slot,
                Entry {
                    hits: 0,
                    is_in_main: true,
                    ..entry
                },
                false,
            );
        }
        loop {
            let slot = self.main.front()?;
            let hits = &mut self.entries[slot as usize].hits;
            if *hits == 0 {
                return Some(slot);
            }
            *hits -= 1;
            self.main.move_to_back(slot);
        }
    }

    fn configure(&mut self, settings: &PolicySettings) {
        self.capacity = settings.capacity;
    }
}

impl AdmissionRule for S3Fifo {}

impl Persistence for S3Fifo {
    fn slot_state(&self, slot: Slot) -> SlotState {
        let Entry {
            hits, is_in_main, ..
        } = self.entries[slot as usize];
        SlotState {
            order: match is_in_main {
                false => self.small.position(slot),
                true => self.main.position(slot) | 1 << 63,
            },
            mark: u64::from(hits << 1) | u64::from(is_in_main),
        }
    }

    fn save(&self, page: usize) -> Option<Vec<(u64, u64)>> {
        let Some(page) = page.checked_sub(1) else {
            return Some(vec![(0, self.has_evicted.into())]);
        };
        let values =
            |(order, object, size): (_, Fingerprint, _)| [(order, object.0), (order, size)];
        Some(self.ghosts.page(page)?.flat_map(values).collect())
    }

    fn restore(&mut self, values: &[u64], _: &Popularity) {
        let Some((&has_evicted, ghosts)) = values.split_first() else {
            return;
        };
        self.has_evicted = has_evicted > 0;
        for &[object, size] in ghosts.as_chunks().0 {
            self.add_ghost(
                Fingerprint(object),
                size.min(limits::OBJECT_BYTES),
                usize::MAX,
            );
        }
    }
}

impl Preload for S3Fifo {
    fn preload(&self, slots: &[Slot]) {
        preload(
            slots
                .iter()
                .map(|&slot| self.entries.get(slot as usize).copied()),
        );
    }

    fn likely_victims(&self, count: usize) -> Vec<Slot> {
        let slots: Vec<_> = self.small.near_front(count).collect();
        self.preload(&slots);
        slots
    }
}
