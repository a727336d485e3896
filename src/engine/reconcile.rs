//! Taking the edge's word for all that it holds.

use foldhash::HashSet;

use super::{Action, Cache, Command, StoredCopy, Turns, snapshot::held_in_order};
use crate::{
    collections::PAGE_ROWS,
    model::{Fingerprint, Object, Time},
    policy::Warmth,
};

/// The moment at which the edge began to list its disk.
#[derive(Debug, Clone, Copy)]
pub struct Listing {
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
pub fn expected_copies(cache: &mut impl Turns) -> Vec<StoredCopy> {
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

impl Listing {
    /// Adopts the inventory, most valued first. What happened since the listing began is newer than
    /// the inventory, and stands.
    pub fn reconcile(
        self,
        cache: &mut impl Turns,
        now: Time,
        inventory: Vec<StoredCopy>,
    ) -> Reconciled {
        let newest = inventory.iter().map(|copy| copy.generation).max();
        let begun = cache.turn(|cache| {
            cache.advance(now);
            (!cache.settings.shadow).then(|| {
                cache.outbox.outrank(newest.unwrap_or_default());
                cache.await_reconcile();
                cache.outbox.next_number()
            })
        });
        let Some(first_command) = begun else {
            return Reconciled::default();
        };

        // Forget first, so that nothing real is evicted to make room for what is not there.
        let listed = inventory.iter().map(|copy| copy.object.fingerprint());
        let forgotten = self.forget_unlisted(cache, &listed.collect());
        let (mut copies, mut adopted) = (inventory.into_iter(), 0);
        while copies.len() > 0 {
            let page = copies.by_ref().take(PAGE_ROWS);
            adopted += cache.turn(|cache| {
                page.map(|copy| u64::from(cache.take_in(self, copy)))
                    .sum::<u64>()
            });
        }
        cache.turn(|cache| {
            cache.advance(now);
            cache.stats.adopted += adopted;
            cache.stats.forgotten += forgotten;
            (cache.schedule.prefetch_cursor, cache.doubts_until) = (0, cache.now);
            Reconciled {
                adopted,
                forgotten,
                evictions: cache.reply(first_command),
            }
        })
    }

    /// Drops the objects and evictions that predate the listing and are not in it.
    fn forget_unlisted(self, cache: &mut impl Turns, listed: &HashSet<Fingerprint>) -> u64 {
        cache.each_page(|cache, page| {
            for (_, command) in cache.outbox.page(page)? {
                let is_old =
                    command.action == Action::Evict && command.sequence < self.first_command;
                if is_old && !listed.contains(&command.object.fingerprint()) {
                    cache.outbox.acknowledge(command.sequence);
                }
            }
            Some(())
        });
        let forgotten = cache.pages(|cache, page| {
            let old = cache
                .ledger
                .page(page)?
                .filter(|(held, _)| held.listing < self.number);
            let old = old.map(|(held, _)| held.object.fingerprint());
            let gone: Vec<_> = old.filter(|object| !listed.contains(object)).collect();
            gone.iter()
                .for_each(|&object| _ = cache.ledger.remove(object));
            Some(gone)
        });
        forgotten.len() as u64
    }
}

impl Cache {
    pub fn begin_listing(&mut self) -> Listing {
        self.listings = self.listings.saturating_add(1);
        Listing {
            number: self.listings,
            first_command: self.outbox.next_number(),
        }
    }

    /// Says whether the copy was adopted.
    fn take_in(&mut self, listing: Listing, copy: StoredCopy) -> bool {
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
        } else {
            // After a crash, an eviction can be older than the copy.
            self.outbox.withdraw(fingerprint);
            self.hold(copy.object, size, copy.generation, Warmth::Cold);
            return true;
        }
        false
    }
}
