//! Fetching from memory, all at once, what a batch of requests is about to need.

use super::{Cache, Event, Visit};
use crate::model::Part;

/// Fewer than this have too little to overlap.
const LEAST_WORTH_WARMING: usize = 4;

impl Cache {
    /// Makes these requests faster, and changes no answer. About `misses` of them will be misses.
    pub fn warm(&self, visits: &[&Visit], misses: usize) {
        if visits.len() < LEAST_WORTH_WARMING {
            return;
        }
        let mut gops: Vec<&Part> = Vec::with_capacity(visits.len());
        gops.extend(visits.iter().filter_map(|visit| visit.object.part()));
        self.popularity.warm(&gops);
        self.viewers.warm(visits.iter().map(|visit| visit.session));
        let objects: Vec<_> = visits
            .iter()
            .map(|visit| visit.object.fingerprint())
            .collect();
        self.ledger.warm(&objects);
        if misses > 0 {
            self.ledger.warm_victims(misses);
            self.plan.iter().for_each(|plan| plan.warm(&objects));
        }
    }

    /// A fill needs little that its miss has not just used.
    pub(super) fn warm_for(&self, events: &[Event]) {
        if events.len() < LEAST_WORTH_WARMING {
            return;
        }
        let mut hits = Vec::with_capacity(events.len());
        hits.extend(events.iter().filter_map(|event| match event {
            Event::Hit(hit) => Some(hit),
            _ => None,
        }));
        self.warm(&hits, 0);
    }
}
