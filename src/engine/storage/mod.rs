//! What the edge holds, what it was told to store, and what it was told to evict.
//!
//! Two invariants hold after every call. An object is held, being filled, being evicted or unknown,
//! and never two of these. Held and reserved bytes together never exceed the capacity.
//!
//! [`Storage`] can only be read. Changes go through a [`Transaction`], which borrows what a change
//! needs from the rest of the cache.

mod admission;
mod fills;
mod ledger;
mod outbox;
mod pinning;
mod placement;
mod reconcile;
mod reports;
mod state;
mod transaction;

pub use admission::{Reason, Verdict};
pub use fills::{Fill, Purpose};
pub use ledger::{Held, Ledger, Place};
#[cfg(test)]
pub use outbox::RESEND_AFTER;
pub use outbox::{Action, Command};
pub use reconcile::{Inventory, Listing};
pub use state::{Storage, StoredCopy};
pub use transaction::{Peers, Transaction};
