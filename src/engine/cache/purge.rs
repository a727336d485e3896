//! An operator's purge: evicts all that matches, and tells when the edge has done it.

use super::{Cache, paged_lock::CacheAccess};
use crate::{
    collections::PAGE_ROWS,
    engine::storage::Action,
    model::{Bytes, Fingerprint, Object, Time},
};

/// A purge that has been ordered.
#[derive(Debug, Default)]
pub struct Purge {
    /// What the ledger held or had reserved.
    pub objects: usize,
    pub bytes: Bytes,
    /// The objects that may still be on the edge's disk.
    pending: Vec<Fingerprint>,
}

impl Purge {
    /// Evicts the objects that `matches` accepts, and those of `also` in case the edge holds them
    /// unknown to the ledger. Evictions that were ordered earlier are waited for too.
    pub fn begin(
        cache: &mut impl CacheAccess,
        now: Time,
        matches: &dyn Fn(&Object) -> bool,
        also: Vec<Object>,
    ) -> Self {
        // An object moves from the fills to the ledger to the outbox. Read in that order, none is missed.
        let mut found = matching(cache, matches, |cache, page| {
            let fills = cache.storage.fills().page(page)?.into_iter();
            Some(fills.map(|(_, fill)| fill.object).collect())
        });
        found.extend(matching(cache, matches, |cache, page| {
            let held = cache.storage.ledger().page(page)?;
            Some(held.map(|(held, _)| held.object.clone()).collect())
        }));
        let leaving = matching(cache, matches, |cache, page| {
            let commands = cache.storage.outbox().page(page)?.into_iter();
            let evictions = commands.filter(|(_, command)| command.action == Action::Evict);
            Some(evictions.map(|(_, command)| command.object).collect())
        });

        found.extend(also);
        found.sort_unstable_by_key(Object::fingerprint);
        found.dedup_by_key(|object| object.fingerprint());
        let pending = found.iter().chain(&leaving).map(Object::fingerprint);
        let mut purge = Self {
            pending: pending.collect(),
            ..Self::default()
        };
        purge.pending.sort_unstable();
        purge.pending.dedup();
        for objects in found.chunks(PAGE_ROWS) {
            cache.with_lock(|cache| purge.evict(cache, now, objects));
        }
        purge
    }

    fn evict(&mut self, cache: &mut Cache, now: Time, objects: &[Object]) {
        cache.advance(now);
        for object in objects {
            let fingerprint = object.fingerprint();
            let held = cache.storage.ledger().get(fingerprint).map(|it| it.size);
            if let Some(size) = held.or(cache.storage.fills().get(fingerprint).map(|it| it.size)) {
                (self.objects, self.bytes) = (self.objects + 1, self.bytes + size);
            }
            cache.baseline.forget(fingerprint);
            cache.storage_mut().purge(object.clone());
        }
        cache.pins.restart_prefetching();
        cache.finish();
    }

    /// How many objects the edge has yet to remove.
    pub fn pending(&mut self, cache: &mut impl CacheAccess) -> usize {
        let still_pending = |objects: &[Fingerprint]| {
            cache.with_lock(|cache| {
                let (outbox, fills) = (cache.storage.outbox(), cache.storage.fills());
                let is_pending = |&object: &Fingerprint| {
                    outbox.is_evicting(object) || fills.get(object).is_some_and(|it| it.spoiled)
                };
                Vec::from_iter(objects.iter().copied().filter(is_pending))
            })
        };
        self.pending = (self.pending.chunks(PAGE_ROWS).flat_map(still_pending)).collect();
        self.pending.len()
    }
}

/// Tests each page with the lock free, since a test may have to spell out every key.
fn matching(
    cache: &mut impl CacheAccess,
    matches: &dyn Fn(&Object) -> bool,
    read: fn(&Cache, usize) -> Option<Vec<Object>>,
) -> Vec<Object> {
    let pages = (0..).map_while(|page| cache.with_lock(|cache| read(cache, page)));
    pages.flatten().filter(|object| matches(object)).collect()
}
