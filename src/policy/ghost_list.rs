//! The sizes of objects that a policy remembers without holding them, the stalest first.

use crate::{
    collections::{Keyed, LinkedTable},
    model::{Bytes, Fingerprint},
};

#[derive(Debug, Default)]
pub struct GhostList {
    line: LinkedTable<Entry, 16>,
    bytes: Bytes,
}

#[derive(Debug)]
struct Entry(Fingerprint, Bytes);

impl Keyed for Entry {
    fn key(&self) -> u64 {
        self.0.0
    }
}

impl GhostList {
    pub fn len(&self) -> usize {
        self.line.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Fingerprint, Bytes)> {
        self.line.iter().map(|&Entry(object, size)| (object, size))
    }

    /// See [`LinkedTable::page`].
    pub fn page(&self, number: usize) -> Option<impl Iterator<Item = (u64, Fingerprint, Bytes)>> {
        let entries = self.line.page(number)?;
        Some(entries.map(|(position, &Entry(object, size))| (position, object, size)))
    }

    pub fn size_of(&self, object: Fingerprint) -> Option<Bytes> {
        self.line.get(object.0).map(|&Entry(_, size)| size)
    }

    /// Puts the object last. Says whether it is new.
    pub fn keep(&mut self, object: Fingerprint, size: Bytes) -> bool {
        let is_new = !self.remove(object);
        self.line.push_back(Entry(object, size));
        self.bytes += size;
        is_new
    }

    /// Says whether the object was there.
    pub fn remove(&mut self, object: Fingerprint) -> bool {
        let removed = self.line.remove(object.0);
        removed.map(|Entry(_, size)| self.bytes -= size).is_some()
    }

    /// Drops the stalest until the rest are within both bounds.
    pub fn trim(&mut self, bytes: Bytes, objects: usize) {
        while (self.bytes > bytes || self.len() > objects)
            && let Some(Entry(_, size)) = self.line.pop_front()
        {
            self.bytes -= size;
        }
    }
}
