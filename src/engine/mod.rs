//! The decisions for one cache.
//!
//! [`Cache`] runs each operation as a sequence of calls to its parts, and each part owns its state:
//!
//! - `storage`: what is held, reserved and being evicted. It keeps them within the capacity.
//! - `demand`: popularity, and where each viewer is.
//! - `plan`: when to plan L2, and which planned object to prefetch next.
//! - `playback`: how a start is served, the origin link, and read-ahead.
//! - `speculation`: guesses at what a starting viewer will ask for next.
//! - `bandwidth`: reservations on links, and groups of caches. Absent unless configured.
//!
//! Time comes in as an argument and commands come out as values, so the server and the replay run
//! this same code.

mod bandwidth;
mod cache;
mod demand;
mod messages;
mod plan;
mod playback;
mod settings;
mod speculation;
mod stats;
mod storage;
#[cfg(test)]
mod tests;

pub use bandwidth::Group;
pub use cache::{
    Cache, CacheAccess, GopView, TrackDemand, demand, expected_copies, snapshot, top_videos,
};
pub use demand::Session;
pub use messages::{Access, Event, Hint, Mark, Offer, Opening, PlayerState, Seek, Served, Target};
pub use plan::PlanJob;
pub use playback::{Fetch, Stream};
pub(crate) use settings::with_cache_settings;
pub use settings::{Overrides, Settings};
pub use speculation::{GuessKind, GuessStats};
pub use stats::{ByLevel, Level, Stats};
pub use storage::{Action, Command, Reason, StoredCopy, Verdict};

pub use crate::policy::{Plan, PlanSummary, popularity::Counts};
