//! Taking the edge's word for all that it holds.

use foldhash::HashSet;

use super::{Action, Cache, Command, StoredCopy, ledger::Held};
use crate::{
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

impl Cache {
    /// What the edge may have: all that is held or being filled.
    pub fn expected_copies(&self) -> Vec<StoredCopy> {
        let copy = |object: &Object, generation, size| StoredCopy {
            object: object.clone(),
            generation,
            size: Some(size),
        };
        let held = self
            .ledger
            .l2()
            .chain(self.ledger.l1())
            .map(|held| copy(&held.object, held.generation, held.size));
        let fills = self
            .fills
            .oldest_first()
            .map(|fill| copy(&fill.object, fill.generation, fill.size));
        held.chain(fills).collect()
    }

    pub fn begin_listing(&mut self) -> Listing {
        self.listings = self.listings.saturating_add(1);
        Listing {
            number: self.listings,
            first_command: self.outbox.next_number(),
        }
    }

    /// Adopts the inventory, most valued first. What happened since `listing` began is newer than
    /// the inventory, and stands.
    pub fn reconcile(
        &mut self,
        now: Time,
        listing: Listing,
        inventory: Vec<StoredCopy>,
    ) -> Reconciled {
        self.advance(now);
        if self.settings.shadow {
            return Reconciled::default();
        }
        let newest = inventory.iter().map(|copy| copy.generation).max();
        self.outbox.outrank(newest.unwrap_or_default());
        let first_command = self.outbox.next_number();

        // Forget first, so that nothing real is evicted to make room for what is not there.
        let listed: HashSet<Fingerprint> = inventory
            .iter()
            .map(|copy| copy.object.fingerprint())
            .collect();
        let forgotten = self.forget_unlisted(listing, &listed);

        let mut adopted = 0;
        for copy in inventory {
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
                adopted += 1;
                self.hold(copy.object, size, copy.generation, Warmth::Cold);
            }
        }
        self.stats.adopted += adopted;
        self.stats.forgotten += forgotten;
        (self.schedule.prefetch_cursor, self.doubts_until) = (0, self.now);
        Reconciled {
            adopted,
            forgotten,
            evictions: self.reply(first_command),
        }
    }

    /// Drops the objects and evictions that predate the listing and are not in it.
    fn forget_unlisted(&mut self, listing: Listing, listed: &HashSet<Fingerprint>) -> u64 {
        let is_old = |command: &&Command| {
            command.action == Action::Evict && command.sequence < listing.first_command
        };
        let evicted = self
            .outbox
            .commands()
            .filter(is_old)
            .map(|c| c.object.fingerprint());
        let done: Vec<_> = evicted.filter(|object| !listed.contains(object)).collect();
        done.into_iter()
            .for_each(|object| self.outbox.withdraw(object));

        let is_old = |held: &&Held| held.listing < listing.number;
        let held = self.ledger.l1().chain(self.ledger.l2()).filter(is_old);
        let held = held.map(|held| held.object.fingerprint());
        let gone: Vec<_> = held.filter(|object| !listed.contains(object)).collect();
        for &object in &gone {
            self.ledger.remove(object);
        }
        gone.len() as u64
    }
}
