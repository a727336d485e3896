//! An edge that follows the rules of `docs/own-edge.md`, over a network that loses, delays and repeats.

use std::{collections::BTreeMap, mem};

use super::*;
use crate::model::Fingerprint;

#[derive(Default)]
pub struct ModelEdge {
    pub disk: BTreeMap<Fingerprint, StoredCopy>,
    /// Fetches under way, which may finish in any order or fail.
    pub fetches: Vec<StoredCopy>,
    /// Commands on their way, which may come in any order, twice or never.
    pub wire: Vec<Command>,
    unsent: Vec<Event>,
    /// The batch that is sent again until its reply arrives.
    unanswered: Option<Vec<Event>>,
    batch_id: u64,
}

/// Real sizes stray from the catalogue's.
fn real_size(object: &Object) -> Bytes {
    60 + object.fingerprint().0 % 80
}

impl ModelEdge {
    pub fn request(&mut self, cache: &mut Cache, now: Time, access: Access, reply_arrives: bool) {
        let size = real_size(&access.object);
        if self.disk.contains_key(&access.object.fingerprint()) {
            let size = Some(size);
            return self.unsent.push(Event::Hit(Access { size, ..access }));
        }
        let object = access.object.clone();
        let admission = cache.admit(
            now,
            Access {
                size: Some(100),
                ..access
            },
        );
        if !reply_arrives {
            return;
        }
        admission
            .evictions
            .iter()
            .for_each(|command| self.obey(command));
        if let Verdict::Store { generation, .. } = admission.verdict {
            self.fetches.push(copy(object, generation, size));
        }
    }

    /// What an edge does when it gets no answer.
    pub fn store_unasked(&mut self, object: Object) {
        if !self.disk.contains_key(&object.fingerprint()) {
            self.fetches
                .push(copy(object.clone(), 0, real_size(&object)));
        }
    }

    pub fn finish_fetch(&mut self, index: usize, succeeds: bool) {
        let copy = self.fetches.swap_remove(index);
        if !succeeds {
            return self.unsent.push(Event::FillFailed(copy));
        }
        let stored = self
            .disk
            .entry(copy.object.fingerprint())
            .or_insert(copy.clone());
        stored.generation = stored.generation.max(copy.generation);
        self.unsent.push(Event::Filled {
            copy,
            fetched: true,
        });
    }

    pub fn lose(&mut self, object: &Object) {
        let lost = self.disk.remove(&object.fingerprint());
        self.unsent.extend(lost.map(Event::Lost));
    }

    pub fn obey(&mut self, command: &Command) {
        let object = &command.object;
        if command.action == Action::Prefetch {
            return self
                .fetches
                .push(copy(object.clone(), command.sequence, real_size(object)));
        }
        match self
            .disk
            .get(&object.fingerprint())
            .map(|stored| stored.generation)
        {
            Some(0) => self.lose(object),
            Some(generation) if generation < command.sequence => {
                self.disk.remove(&object.fingerprint());
            }
            _ => {}
        }
        self.unsent.push(Event::Acknowledged(command.sequence));
    }

    pub fn report(&mut self, cache: &mut Cache, now: Time, reply_arrives: bool) {
        let batch = self.unanswered.take().unwrap_or_else(|| {
            self.batch_id += 1;
            mem::take(&mut self.unsent)
        });
        let receipt = cache.report(now, self.batch_id, &mut batch.clone());
        if reply_arrives {
            receipt
                .evictions
                .iter()
                .for_each(|command| self.obey(command));
        } else {
            self.unanswered = Some(batch);
        }
    }

    pub fn flush(&mut self, cache: &mut Cache, now: Time) {
        while self.unanswered.is_some() || !self.unsent.is_empty() {
            self.report(cache, now, true);
        }
    }

    pub fn reconcile(&mut self, cache: &mut Cache, now: Time) {
        self.flush(cache, now);
        let listing = cache.begin_listing();
        let outcome = listing.reconcile(cache, now, self.disk.values().cloned().collect());
        self.wire.extend(outcome.evictions);
    }
}
