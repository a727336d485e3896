//! The Reconcile call: the edge lists all that it holds, and the ledger is corrected to match.

use foldhash::HashSet;

use super::{Cache, Delivery, paged_lock::CacheAccess, snapshot::held_in_order};
use crate::{
    collections::{PAGE_ROWS, Paging},
    engine::{
        messages::Reconciled,
        stats::Level,
        storage::{Inventory, Listing, StoredCopy},
    },
    model::{Object, Time},
};

/// What the edge may have, most valuable first: L2, then L1, then the fills under way.
pub fn expected_copies(cache: &mut impl CacheAccess) -> Vec<StoredCopy> {
    let copy = |object: Object, generation, size| StoredCopy {
        object,
        generation,
        size: Some(size),
    };
    let fills = cache.pages(|cache, page| cache.storage.fills().page(page));
    let mut held = held_in_order(cache);
    let in_l1 = held.partition_point(|(held, _)| held.level() == Level::L1);
    held.rotate_left(in_l1);

    let held = (held.into_iter()).map(|(held, _)| copy(held.object, held.generation, held.size));
    let fills = (fills.into_iter()).map(|(_, fill)| copy(fill.object, fill.generation, fill.size));
    let mut seen = HashSet::default();
    let copies = held.chain(fills);
    copies
        .filter(|copy| seen.insert(copy.object.fingerprint()))
        .collect()
}

impl Cache {
    pub fn begin_listing(&mut self) -> Listing {
        // An edge reconciles when it starts, and may then number its batches from the beginning.
        self.recent_batches.clear();
        self.storage_mut().begin_listing()
    }

    /// `None` if shadow mode or a new epoch has made the listing void.
    fn if_valid(&mut self, listing: Listing) -> Option<&mut Self> {
        let is_valid = listing.epoch() == self.storage.epoch();
        (is_valid && self.delivery() != Delivery::Simulated).then_some(self)
    }
}

impl Listing {
    /// Makes the ledger match `copies`, which come most valuable first.
    pub fn reconcile(
        self,
        cache: &mut impl CacheAccess,
        now: Time,
        copies: Vec<StoredCopy>,
    ) -> Reconciled {
        self.try_reconcile(cache, now, copies).unwrap_or_default()
    }

    fn try_reconcile(
        self,
        cache: &mut impl CacheAccess,
        now: Time,
        copies: Vec<StoredCopy>,
    ) -> Option<Reconciled> {
        let newest = copies.iter().map(|copy| copy.generation).max();
        let first_command = cache.with_lock(|cache| {
            cache.if_valid(self)?.advance(now);
            let mut storage = cache.storage_mut();
            storage.outrank(newest.unwrap_or_default());
            storage.await_reconcile();
            Some(cache.next_number())
        })?;

        // Absent objects are forgotten first, so that nothing real is evicted to make room for them.
        let mut inventory = Inventory::new(&copies);
        let forgotten = self.forget_absent(cache, &mut inventory);
        let (mut copies, mut adopted) = (copies.into_iter(), 0);
        while copies.len() > 0 {
            adopted += cache.with_lock(|cache| {
                cache.if_valid(self)?.advance(now);
                let mut adopted = 0;
                for copy in copies.by_ref().take(PAGE_ROWS) {
                    let object = copy.object.fingerprint();
                    if cache.storage_mut().take_listed(self, &inventory, copy) {
                        adopted += 1;
                        cache.adopt_in_baseline(object);
                    }
                }
                cache.finish();
                Some(adopted)
            })?;
        }
        cache.with_lock(|cache| {
            cache.if_valid(self)?.advance(now);
            cache.stats.adopted += adopted;
            cache.stats.forgotten += forgotten;
            cache.schedule.restart_prefetching();
            cache.pins.restart_prefetching();
            cache.storage_mut().end_doubts();
            Some(Reconciled {
                adopted,
                forgotten,
                evictions: cache.reply(first_command),
            })
        })
    }

    /// Drops the objects and evictions that are older than the listing and absent from it.
    fn forget_absent(self, cache: &mut impl CacheAccess, inventory: &mut Inventory) -> u64 {
        let per_page = (0..).map_while(|page| {
            cache.with_lock(|cache| {
                (cache.if_valid(self)?.storage_mut()).forget_absent(self, inventory, page)
            })
        });
        let forgotten = per_page.sum();
        cache.each_page(|cache, page| match cache.if_valid(self) {
            Some(cache) => (cache.storage_mut()).drop_done_evictions(self, inventory, page),
            None => Paging::Done,
        });
        forgotten
    }
}
