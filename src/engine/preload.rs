//! Fetching from memory, all at once, what a batch of requests is about to need.

use super::{Access, Cache, Event};
use crate::model::Part;

/// Fewer than this have too little to overlap.
const MIN_PRELOAD_BATCH: usize = 4;

impl Cache {
    /// Makes these requests faster, and changes no answer. About `misses` of them will be misses.
    pub fn preload(&self, accesses: &[&Access], misses: usize) {
        if accesses.len() < MIN_PRELOAD_BATCH {
            return;
        }
        let mut gops: Vec<&Part> = Vec::with_capacity(accesses.len());
        gops.extend(accesses.iter().filter_map(|access| access.object.part()));
        self.popularity.preload(&gops);
        self.viewers
            .preload(accesses.iter().map(|access| access.session));
        let objects: Vec<_> = accesses
            .iter()
            .map(|access| access.object.fingerprint())
            .collect();
        self.ledger.preload(&objects);
        if misses > 0 {
            self.ledger.preload_victims(misses);
            self.plan.iter().for_each(|plan| plan.preload(&objects));
        }
    }

    /// A fill needs little that its miss has not just used.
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
