//! A keyed table that also keeps its rows in queue order, as an LRU needs.

use super::{Keyed, Queue, Table};

#[derive(Debug)]
pub struct LinkedTable<Row, const SHARDS: usize = 1> {
    rows: Table<Row, SHARDS>,
    order: Queue,
}

impl<Row, const SHARDS: usize> Default for LinkedTable<Row, SHARDS> {
    fn default() -> Self {
        Self {
            rows: Table::default(),
            order: Queue::default(),
        }
    }
}

impl<Row: Keyed, const SHARDS: usize> LinkedTable<Row, SHARDS> {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn get(&self, key: u64) -> Option<&Row> {
        self.rows.get(key)
    }

    pub fn get_mut(&mut self, key: u64) -> Option<&mut Row> {
        self.rows.slot(key).map(|slot| &mut self.rows[slot])
    }

    pub fn front(&self) -> Option<&Row> {
        self.order.front().map(|slot| &self.rows[slot])
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Row> {
        self.order.iter().map(|slot| &self.rows[slot])
    }

    /// See [`Table::page`]. Each row comes with its [`Queue::position`].
    pub fn page(&self, number: usize) -> Option<impl Iterator<Item = (u64, &Row)>> {
        let rows = self.rows.page(number)?;
        Some(rows.map(|(slot, row)| (self.order.position(slot), row)))
    }

    /// Adds a row whose key is not there.
    pub fn push_back(&mut self, row: Row) {
        self.order.push_back(self.rows.insert(row));
    }

    pub fn move_to_back(&mut self, key: u64) -> Option<&mut Row> {
        let slot = self.rows.slot(key)?;
        self.order.move_to_back(slot);
        Some(&mut self.rows[slot])
    }

    /// Moves a row to the back, or adds it there. Past `limit` rows, the front one goes.
    pub fn renew(&mut self, key: u64, limit: usize, new: impl FnOnce() -> Row) -> &mut Row {
        let slot = match self.rows.slot(key) {
            Some(slot) => {
                self.order.remove(slot);
                slot
            }
            None => {
                if self.len() >= limit {
                    self.pop_front();
                }
                self.rows.insert(new())
            }
        };
        self.order.push_back(slot);
        &mut self.rows[slot]
    }

    pub fn remove(&mut self, key: u64) -> Option<Row> {
        let slot = self.rows.slot(key)?;
        self.order.remove(slot);
        Some(self.rows.remove(slot))
    }

    pub fn pop_front(&mut self) -> Option<Row> {
        self.order.pop_front().map(|slot| self.rows.remove(slot))
    }

    /// Preloads the table, and returns the most likely row of each key.
    pub fn preload(&self, keys: impl ExactSizeIterator<Item = u64>) -> impl Iterator<Item = &Row> {
        let slots = self.rows.preload(keys);
        self.order.preload(&slots);
        slots.into_iter().map(|slot| &self.rows[slot])
    }
}
