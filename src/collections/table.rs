//! Rows that are found by their key or, faster, by their slot.

use std::ops;

use slab::Slab;

use super::{Index, Slot, preload};

/// Long work holds a cache's lock for this many rows at a time.
pub const PAGE_ROWS: usize = 128;

/// Whether work on a table, a page at a time, has more pages to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Paging {
    More,
    Done,
}

/// A row's key must not change while it is in a table.
pub trait Keyed {
    fn key(&self) -> u64;
}

#[derive(Debug)]
pub struct Table<Row, const SHARDS: usize = 1> {
    rows: Slab<Row>,
    slots: Index<Slot, SHARDS>,
    /// One more than the highest slot so far.
    end: usize,
}

impl<Row, const SHARDS: usize> Default for Table<Row, SHARDS> {
    fn default() -> Self {
        Self {
            rows: Slab::new(),
            slots: Index::default(),
            end: 0,
        }
    }
}

impl<Row: Keyed, const SHARDS: usize> Table<Row, SHARDS> {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    #[inline]
    pub fn slot(&self, key: u64) -> Option<Slot> {
        self.slots.get(key, |slot| self[slot].key())
    }

    #[inline]
    pub fn get(&self, key: u64) -> Option<&Row> {
        self.slot(key).map(|slot| &self[slot])
    }

    /// Adds a row whose key is not there.
    #[inline]
    pub fn insert(&mut self, row: Row) -> Slot {
        let key = row.key();
        debug_assert!(self.slot(key).is_none(), "a key has one row");
        let slot = self.rows.insert(row);
        self.end = self.end.max(slot + 1);
        self.slots
            .insert(key, slot as Slot, |slot| self.rows[slot as usize].key());
        slot as Slot
    }

    #[inline]
    pub fn get_or_insert(&mut self, key: u64, new: impl FnOnce() -> Row) -> &mut Row {
        let slot = self.slot(key).unwrap_or_else(|| self.insert(new()));
        &mut self[slot]
    }

    /// Adds a row, in the place of any with its key.
    pub fn put(&mut self, row: Row) {
        match self.slot(row.key()) {
            Some(slot) => self[slot] = row,
            None => _ = self.insert(row),
        }
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot) -> Row {
        let row = self.rows.remove(slot as usize);
        self.slots.remove(row.key(), |other| other == slot);
        row
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (Slot, &Row)> {
        self.rows.iter().map(|(slot, row)| (slot as Slot, row))
    }

    /// `None` past the last page. A row never moves to another page, so the table may change
    /// between two calls.
    pub fn page(&self, number: usize) -> Option<impl Iterator<Item = (Slot, &Row)>> {
        let slots = number * PAGE_ROWS..(number + 1) * PAGE_ROWS;
        (slots.start < self.end)
            .then(|| slots.filter_map(|slot| Some((slot as Slot, self.rows.get(slot)?))))
    }

    /// Removes the rows of one page for which `keep` returns false.
    pub fn retain_on(&mut self, page: usize, mut keep: impl FnMut(&mut Row) -> bool) -> Paging {
        let Some(rows) = self.page(page) else {
            return Paging::Done;
        };
        let slots: Vec<Slot> = rows.map(|(slot, _)| slot).collect();
        for slot in slots {
            if !keep(&mut self[slot]) {
                self.remove(slot);
            }
        }
        Paging::More
    }

    /// Preloads the table, and returns the most likely slot of each key.
    pub fn preload(&self, keys: impl ExactSizeIterator<Item = u64>) -> Vec<Slot> {
        let slots = self.slots.preload(keys);
        preload(slots.iter().map(|&slot| self[slot].key()));
        slots
    }
}

impl<Row, const SHARDS: usize> ops::Index<Slot> for Table<Row, SHARDS> {
    type Output = Row;

    #[inline]
    fn index(&self, slot: Slot) -> &Row {
        &self.rows[slot as usize]
    }
}

impl<Row, const SHARDS: usize> ops::IndexMut<Slot> for Table<Row, SHARDS> {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut Row {
        &mut self.rows[slot as usize]
    }
}
