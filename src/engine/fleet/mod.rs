//! Caches that share what they learn.
//!
//! Every few seconds the caller takes each cache's `news`, adds it to the [`Fleet`], and hands each
//! cache a copy of the sum. A cache then prefetches the likeliest starts that it lacks: its `fill`.

mod exchange;
mod fill;
mod news;

pub use exchange::{Digest, DigestKind, EXCHANGE_INTERVAL, Fleet};
pub use fill::{FillBudget, FleetFill};
pub use news::News;
