//! Applies what the edge reports: hits, fills and losses.
//!
//! Reports may come late. Where one leaves it unclear whether an object is on the disk, the object
//! is evicted. Edge and ledger then agree either way, at the price of one fetch.

use std::sync::Arc;

use super::{fills::Purpose, ledger::Place, state::StoredCopy, transaction::Transaction};
use crate::{
    engine::stats::Level,
    model::{Bytes, Object},
    policy::InsertHint,
};

impl Transaction<'_> {
    /// A hit on an object that the ledger lacks proves that the edge has it, so it is adopted.
    /// Returns the object's size.
    pub fn hit(&mut self, object: &Object, reported_size: Option<Bytes>) -> Bytes {
        let fingerprint = object.fingerprint();
        let (level, size) = self.touch(object).unwrap_or_else(|| {
            let size = self.size_or_guess(object, reported_size);
            if self.fills.get(fingerprint).is_none() && !self.outbox.is_evicting(fingerprint) {
                self.adopt(object.clone(), size, 0);
            }
            (self.level_for(fingerprint), size)
        });
        self.stats.count_hit(level, size);
        if object.expected_size().is_none() {
            self.stats.size_blind_misses(size);
        }
        size
    }

    /// Tells the policy of a hit. Returns the object's level and size, if it is held.
    pub fn touch(&mut self, object: &Object) -> Option<(Level, Bytes)> {
        let held = self.storage.ledger.touch(object)?;
        Some((held.level(), held.size))
    }

    pub fn filled(&mut self, copy: StoredCopy, fetched: bool) {
        let (fingerprint, is_ours) = (
            copy.object.fingerprint(),
            self.was_drawn_here(copy.generation),
        );
        // The edge obeys only an eviction whose number is above the copy's generation.
        self.outrank(copy.generation);
        let fill = self.storage.fills.get(fingerprint);
        let size = self.size_or_guess(&copy.object, copy.size.or(fill.map(|fill| fill.size)));
        if copy.object.expected_size().is_none() {
            self.stats.size_blind_misses(size);
        }
        if fetched {
            let level = self.level_for(fingerprint);
            match fill.map_or(Purpose::Miss, |fill| fill.purpose) {
                Purpose::Miss => self.stats.filled_bytes[level] += size,
                Purpose::Prefetch | Purpose::Staged => self.stats.prefetched_bytes[level] += size,
            }
        }

        if let Some(fill) = fill {
            if !copy.may_be(fill.generation) {
                self.storage.fills.spoil(fingerprint);
            } else if fill.spoiled {
                self.abandon_fill(fingerprint);
            } else {
                self.complete_fill(copy, size);
            }
        } else if let Some(held) = self.ledger.get(fingerprint) {
            if copy.may_be(held.generation) || !is_ours {
                self.confirm(&copy);
            } else {
                self.expel(fingerprint);
            }
        } else if self.outbox.is_evicting(fingerprint) {
            // The edge may have obeyed the earlier command before these bytes arrived.
            self.order_removal(copy.object, size);
        } else if !is_ours {
            self.adopt(copy.object, size, copy.generation);
        } else if !self.is_backlogged() {
            // Its reservation has timed out, and the video may have been replaced since.
            self.order_removal(copy.object, size);
        }
    }

    /// Updates a held copy with the size that the edge reports.
    pub fn confirm(&mut self, copy: &StoredCopy) {
        let (fingerprint, listings) = (copy.object.fingerprint(), self.listings);
        (self.storage.ledger).confirm(fingerprint, copy.size, listings);
        // Making room for what can never fit would empty the cache.
        if copy.size.is_some_and(|size| size > self.settings.capacity) {
            self.expel(fingerprint);
        }
        self.make_room(0);
    }

    /// Replaces an estimate with the size that the edge measured.
    pub fn learn_size(&mut self, copy: &StoredCopy) {
        let Some(size) = copy.size else {
            return;
        };
        if copy.object.expected_size().is_none() {
            let blend = |typical: Bytes| (typical * 15 + size).div_ceil(16);
            self.storage.typical_size = Some(self.typical_size.map_or(size, blend));
        }
        if let Object::Listed(part) = &copy.object
            && part.rendition.correct_size(part.index, size)
        {
            self.storage.has_resized_plan |= self.level_for(part.fingerprint()) == Level::L2;
            if copy.object.is_lasting() {
                let video = Arc::clone(&part.rendition.video);
                self.storage.measured_videos.insert(video);
            }
        }
    }

    pub fn fill_failed(&mut self, copy: &StoredCopy) {
        let fingerprint = copy.object.fingerprint();
        self.stats.fills_failed += 1;
        self.stats.unstored.failed += self.fills.get(fingerprint).map_or(0, |fill| fill.size);
        let fill = self.fills.get(fingerprint);
        match fill.filter(|fill| copy.may_be(fill.generation)) {
            Some(fill) if fill.spoiled => self.abandon_fill(fingerprint),
            Some(_) => {
                self.storage.fills.remove(fingerprint);
                self.storage.outbox.withdraw(fingerprint);
            }
            None => {}
        }
    }

    /// Returns whether the ledger had that copy.
    pub fn lost(&mut self, copy: &StoredCopy) -> bool {
        let fingerprint = copy.object.fingerprint();
        let held = self.ledger.get(fingerprint);
        let is_ours =
            held.is_some_and(|held| copy.generation == 0 || copy.generation >= held.generation);
        if is_ours && let Some(held) = self.forget(fingerprint) {
            self.stats.unstored.lost += held.size;
        }
        is_ours
    }

    fn complete_fill(&mut self, copy: StoredCopy, size: Bytes) {
        let fingerprint = copy.object.fingerprint();
        let Some(fill) = self.storage.fills.remove(fingerprint) else {
            return;
        };
        if fill.purpose != Purpose::Miss {
            self.storage.outbox.withdraw(fingerprint);
        }
        self.learn_size(&copy);
        let place = match fill.purpose {
            Purpose::Staged => Place::Staged,
            Purpose::Miss | Purpose::Prefetch => Place::L1,
        };
        self.hold(copy.object, size, fill.generation, place, InsertHint::Hot);
    }

    /// Counts an object that the edge stored without asking, so that the byte total stays true.
    fn adopt(&mut self, object: Object, size: Bytes, generation: u64) {
        if !self.is_backlogged() {
            self.stats.adopted += 1;
            self.hold(object, size, generation, Place::L1, InsertHint::Hot);
        }
    }
}
