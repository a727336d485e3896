//! Taking the edge's word for all that it holds.

use foldhash::HashSet;

use super::{
    Action, Cache, CacheAccess, Command, StoredCopy, cache::Arrival, snapshot::held_in_order,
};
use crate::{
    collections::PAGE_ROWS,
    model::{Fingerprint, Map, Object, Time},
    policy::InsertHint,
};

/// The moment at which the edge began to list its disk.
#[derive(Debug, Clone, Copy)]
pub struct Listing {
    epoch: u64,
    number: u32,
    first_command: u64,
}

#[derive(Debug, Default)]
pub struct Reconciled {
    pub adopted: u64,
    pub forgotten: u64,
    pub evictions: Vec<Command>,
}

/// What the edge may have: L2, L1 and the fills.
pub fn expected_copies(cache: &mut impl CacheAccess) -> Vec<StoredCopy> {
    let copy = |object: Object, generation, size| StoredCopy {
        object,
        generation,
        size: Some(size),
    };
    let fills = cache.pages(|cache, page| cache.fills.page(page));
    let mut held = held_in_order(cache);
    let in_l1 = held.partition_point(|(held, _)| held.rank.is_none());
    held.rotate_left(in_l1);

    let held = held
        .into_iter()
        .map(|(held, _)| copy(held.object, held.generation, held.size));
    let fills = fills
        .into_iter()
        .map(|(_, fill)| copy(fill.object, fill.generation, fill.size));
    let mut seen = HashSet::default();
    let copies = held.chain(fills);
    copies
        .filter(|copy| seen.insert(copy.object.fingerprint()))
        .collect()
}

/// A copy in the inventory.
struct Listed {
    generation: u64,
    /// The cache held it, or was ordering it out. If it knows nothing of it later, it has gone.
    was_known: bool,
}

impl Listing {
    /// Adopts the inventory, most valued first. What happened since the listing began is newer than
    /// the inventory, and stands. Shadow mode or a new epoch puts an end to it.
    pub fn reconcile(
        self,
        cache: &mut impl CacheAccess,
        now: Time,
        inventory: Vec<StoredCopy>,
    ) -> Reconciled {
        self.adopt(cache, now, inventory).unwrap_or_default()
    }

    fn adopt(
        self,
        cache: &mut impl CacheAccess,
        now: Time,
        inventory: Vec<StoredCopy>,
    ) -> Option<Reconciled> {
        let newest = inventory.iter().map(|copy| copy.generation).max();
        let first_command = cache.with_lock(|cache| {
            self.applies_to(cache)?.advance(now);
            cache.outbox.outrank(newest.unwrap_or_default());
            cache.await_reconcile();
            Some(cache.outbox.next_number())
        })?;

        // Forget first, so that nothing real is evicted to make room for what is not there.
        let entry = |copy: &StoredCopy| {
            (
                copy.object.fingerprint(),
                Listed {
                    generation: copy.generation,
                    was_known: false,
                },
            )
        };
        let mut listed: Map<_, _> = inventory.iter().map(entry).collect();
        let forgotten = self.forget_unlisted(cache, &mut listed);
        let (mut copies, mut adopted) = (inventory.into_iter(), 0);
        while copies.len() > 0 {
            cache.with_lock(|cache| {
                self.applies_to(cache)?.advance(now);
                for copy in copies.by_ref().take(PAGE_ROWS) {
                    let was_known = listed[&copy.object.fingerprint()].was_known;
                    adopted += u64::from(cache.take_in(self, copy, was_known));
                }
                cache.finish();
                Some(())
            })?;
        }
        cache.with_lock(|cache| {
            self.applies_to(cache)?.advance(now);
            cache.stats.adopted += adopted;
            cache.stats.forgotten += forgotten;
            (cache.schedule.prefetch_cursor, cache.doubts_until) = (0, cache.now);
            Some(Reconciled {
                adopted,
                forgotten,
                evictions: cache.reply(first_command),
            })
        })
    }

    fn applies_to(self, cache: &mut Cache) -> Option<&mut Cache> {
        (!cache.settings.shadow && cache.mark.epoch == self.epoch).then_some(cache)
    }

    /// Drops the objects and evictions that predate the listing and are not in it.
    fn forget_unlisted(
        self,
        cache: &mut impl CacheAccess,
        listed: &mut Map<Fingerprint, Listed>,
    ) -> u64 {
        let forgotten = cache.pages(|cache, page| {
            let mut gone = Vec::new();
            for (held, _) in self.applies_to(cache)?.ledger.page(page)? {
                match listed.get_mut(&held.object.fingerprint()) {
                    Some(copy) => copy.was_known = true,
                    None if held.listing < self.number => gone.push(held.object.fingerprint()),
                    None => {}
                }
            }
            gone.iter()
                .for_each(|&object| _ = cache.ledger.remove(object));
            Some(gone)
        });
        cache.each_page(|cache, page| {
            let commands = cache
                .outbox
                .page(page)?
                .into_iter()
                .map(|(_, command)| command);
            for order in commands.filter(|command| command.action == Action::Evict) {
                match listed.get_mut(&order.object.fingerprint()) {
                    Some(copy) => copy.was_known |= order.sequence > copy.generation,
                    None if order.sequence < self.first_command => {
                        cache.outbox.acknowledge(order.sequence)
                    }
                    None => {}
                }
            }
            Some(())
        });
        forgotten.len() as u64
    }
}

impl Cache {
    pub fn begin_listing(&mut self) -> Listing {
        self.listings = self.listings.saturating_add(1);
        Listing {
            epoch: self.mark.epoch,
            number: self.listings,
            first_command: self.outbox.next_number(),
        }
    }

    /// Says whether the copy was adopted.
    fn take_in(&mut self, listing: Listing, copy: StoredCopy, was_known: bool) -> bool {
        let (fingerprint, size) = (
            copy.object.fingerprint(),
            self.size_or_guess(&copy.object, copy.size),
        );
        if self.ledger.holds(fingerprint) {
            self.confirm(&copy);
        } else if self.outbox.eviction_of(fingerprint) > Some(copy.generation) {
            self.outbox
                .issue(Action::Evict, copy.object.for_keeping(), size);
        } else if let Some(fill) = self.fills.get(fingerprint) {
            // The report of this fill was lost, unless the list has an older copy in it.
            if fill.generation < listing.first_command && copy.may_be(fill.generation) {
                self.filled(copy, false);
            }
        } else if copy
            .object
            .part()
            .is_some_and(|part| part.rendition.is_retired() && !part.rendition.live)
        {
            self.outbox.issue(Action::Evict, copy.object, size);
        } else if !was_known {
            // After a crash, an eviction can be older than the copy.
            self.outbox.withdraw(fingerprint);
            self.hold(
                copy.object,
                size,
                copy.generation,
                Arrival::Ranked(InsertHint::Cold),
            );
            return true;
        }
        false
    }
}
