//! Loads into the CPU cache, all at once, the rows that a batch of requests is about to need. Their
//! waits for main memory then overlap.

use super::Cache;
use crate::{
    engine::messages::{Access, Event},
    model::Part,
};

/// A smaller batch has too few memory reads to gain from overlapping them.
const MIN_PRELOAD_BATCH: usize = 4;

impl Cache {
    /// Makes these requests faster, and changes no answer. About `misses` of them will be misses.
    pub fn preload(&self, accesses: &[&Access], misses: usize) {
        if accesses.len() < MIN_PRELOAD_BATCH {
            return;
        }
        let mut gops: Vec<&Part> = Vec::with_capacity(accesses.len());
        gops.extend(accesses.iter().filter_map(|access| access.object.part()));
        self.demand.popularity.preload(&gops);
        self.demand
            .viewers
            .preload(accesses.iter().map(|access| access.session));
        let objects: Vec<_> = accesses
            .iter()
            .map(|access| access.object.fingerprint())
            .collect();
        self.storage.ledger().preload(&objects);
        if misses > 0 {
            self.storage.ledger().preload_victims(misses);
            if let Some(plan) = self.storage.plan() {
                plan.preload(&objects);
            }
        }
    }

    /// Fills need no preloading, since their misses have just used the same rows.
    pub(super) fn preload_for_hits(&self, events: &[Event]) {
        if events.len() < MIN_PRELOAD_BATCH {
            return;
        }
        let mut hits = Vec::with_capacity(events.len());
        hits.extend(events.iter().filter_map(|event| match event {
            Event::Hit(hit) => Some(hit),
            _ => None,
        }));
        self.preload(&hits, 0);
    }
}
