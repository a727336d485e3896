//! Corrects storage from outside: by the edge's list of all that it holds, or from a checkpoint.

use std::sync::Arc;

use super::{
    fills::{Fill, Purpose},
    ledger::{Held, Place},
    outbox::{Action, Command},
    state::StoredCopy,
    transaction::Transaction,
};
use crate::{
    collections::Paging,
    model::{Fingerprint, Map, Time},
    policy::{InsertHint, Plan},
};

/// The moment at which the edge began to list its disk. Whatever was reported after this moment
/// is newer than the list, and overrules it.
#[derive(Debug, Clone, Copy)]
pub struct Listing {
    epoch: u64,
    number: u32,
    first_command: u64,
}

impl Listing {
    pub fn epoch(self) -> u64 {
        self.epoch
    }
}

/// An index of the edge's list.
pub struct Inventory(Map<Fingerprint, Entry>);

struct Entry {
    generation: u64,
    /// The cache held it or was evicting it when the reconcile began. If the cache has no trace of
    /// it later, it has been evicted since, and must not be adopted.
    was_known: bool,
}

impl Inventory {
    pub fn new(copies: &[StoredCopy]) -> Self {
        let entry = |copy: &StoredCopy| {
            let entry = Entry {
                generation: copy.generation,
                was_known: false,
            };
            (copy.object.fingerprint(), entry)
        };
        Self(copies.iter().map(entry).collect())
    }
}

impl Transaction<'_> {
    pub fn begin_listing(&mut self) -> Listing {
        self.storage.listings = self.listings.saturating_add(1);
        Listing {
            epoch: self.epoch,
            number: self.listings,
            first_command: self.outbox.next_number(),
        }
    }

    /// Makes sure that later commands have higher numbers than a generation found on the edge.
    pub fn outrank(&mut self, generation: u64) {
        self.storage.outbox.outrank(generation);
    }

    /// Stops prefetching until the edge has reconciled. An edge that never does gets one replan
    /// interval, in which its hits mend the ledger.
    pub fn await_reconcile(&mut self) {
        self.storage.doubts_until = self.now + self.settings.replan_interval;
    }

    pub fn end_doubts(&mut self) {
        self.storage.doubts_until = self.now;
    }

    /// Begins a new epoch after the numbers used so far, which tells the edge to reconcile.
    pub fn begin_epoch(&mut self) {
        self.storage.epoch = self.outbox.next_number();
        self.await_reconcile();
    }

    /// Forgets every object and command. The policy keeps what it has learned.
    pub fn forget_all(&mut self) {
        for object in self.ledger.objects().collect::<Vec<_>>() {
            self.forget(object);
        }
        self.storage.outbox.clear();
    }

    /// Forgets the objects on one page of the ledger that the edge did not list. Returns how many
    /// those were, or `None` past the last page.
    pub fn forget_absent(
        &mut self,
        listing: Listing,
        inventory: &mut Inventory,
        page: usize,
    ) -> Option<u64> {
        let mut absent = Vec::new();
        for (held, _) in self.ledger.page(page)? {
            match inventory.0.get_mut(&held.object.fingerprint()) {
                Some(entry) => entry.was_known = true,
                None if held.listing < listing.number => absent.push(held.object.fingerprint()),
                None => {}
            }
        }
        for &object in &absent {
            self.forget(object);
        }
        Some(absent.len() as u64)
    }

    /// Drops the evictions on one page of the outbox whose objects the edge did not list.
    pub fn drop_done_evictions(
        &mut self,
        listing: Listing,
        inventory: &mut Inventory,
        page: usize,
    ) -> Paging {
        let Some(commands) = self.outbox.page(page) else {
            return Paging::Done;
        };
        for (_, command) in commands.iter().filter(|(_, it)| it.action == Action::Evict) {
            match inventory.0.get_mut(&command.object.fingerprint()) {
                Some(entry) => entry.was_known |= command.sequence > entry.generation,
                None if command.sequence < listing.first_command => {
                    self.acknowledge(command.sequence);
                }
                None => {}
            }
        }
        Paging::More
    }

    /// Accounts for one listed copy. Returns whether it was adopted.
    pub fn take_listed(
        &mut self,
        listing: Listing,
        inventory: &Inventory,
        copy: StoredCopy,
    ) -> bool {
        let fingerprint = copy.object.fingerprint();
        let size = self.size_or_guess(&copy.object, copy.size);
        let is_outdated = (copy.object.part())
            .is_some_and(|part| part.rendition.is_retired() && !part.rendition.live);
        if self.ledger.holds(fingerprint) {
            self.confirm(&copy);
        } else if self.outbox.eviction_of(fingerprint) > Some(copy.generation) {
            self.order_removal(copy.object, size);
        } else if let Some(fill) = self.fills.get(fingerprint) {
            // The report of this fill was lost, unless the list shows an older copy.
            if fill.generation < listing.first_command && copy.may_be(fill.generation) {
                self.filled(copy, false);
            }
        } else if is_outdated {
            self.storage.outbox.issue(Action::Evict, copy.object, size);
        } else if !inventory.0[&fingerprint].was_known {
            // After a crash, the outbox can have an eviction that is older than this copy.
            self.storage.outbox.withdraw(fingerprint);
            self.hold(
                copy.object,
                size,
                copy.generation,
                Place::L1,
                InsertHint::Cold,
            );
            return true;
        }
        false
    }

    /// The first step of restoring a checkpoint.
    pub fn restore_plan(&mut self, plan: Option<Arc<Plan>>, doubts_until: Time) {
        (self.storage.plan, self.storage.doubts_until) = (plan, doubts_until);
    }

    /// Staging does not survive a restart, since nothing remembers for which viewer it was.
    pub fn restore_pending(&mut self, commands: Vec<Command>, fills: Vec<Fill>) {
        for command in commands {
            self.storage.outbox.queue(command);
        }
        for mut fill in fills {
            if fill.purpose == Purpose::Staged {
                fill.purpose = Purpose::Prefetch;
            }
            self.storage.fills.insert(fill);
        }
    }

    /// `mark` is the policy's own state for the object.
    pub fn restore_held(&mut self, mut held: Held, mark: u64) {
        let planned = self.planned(held.object.fingerprint(), self.popularity);
        held.place = match (held.place, planned) {
            (Place::L2(_), Some((rank, _))) => Place::L2(rank),
            _ => Place::L1,
        };
        // Listings are numbered afresh in each process.
        held.listing = self.listings;
        self.insert(held, InsertHint::Restored(mark));
    }
}
