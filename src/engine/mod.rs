//! The decisions for one cache.
//!
//! [`Cache`] runs each operation as a sequence of calls to its parts, and each part owns its state:
//!
//! - `storage`: what is held, reserved and being evicted. It keeps them within the capacity.
//! - `demand`: popularity, and where each viewer is.
//! - `plan`: when to plan L2, and which planned object to prefetch next.
//! - `pins`: the videos that an operator wants held.
//! - `fleet`: what the cache tells other caches, and prefetches on their word.
//! - `baseline`: a plain cache, simulated for comparison.
//! - `playback`: how a start is served, the origin link, and read-ahead.
//! - `speculation`: guesses at what a starting viewer will ask for next.
//! - `bandwidth`: reservations on links, and groups of caches. Absent unless configured.
//!
//! Time comes in as an argument and commands come out as values, so the server and the replay run
//! this same code.

mod bandwidth;
mod baseline;
mod cache;
mod demand;
mod fleet;
mod messages;
mod pins;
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
    Cache, CacheAccess, GopView, Purge, TrackDemand, demand, expected_copies, held_bytes,
    held_videos, snapshot, top_videos,
};
pub use demand::{Session, Step, Viewers};
pub use fleet::{Digest, DigestKind, EXCHANGE_INTERVAL, Fleet};
pub use messages::{Access, Event, Hint, Mark, Offer, Opening, PlayerState, Seek, Served, Target};
pub use pins::{Pin, PinKind, PinSpec};
pub use plan::PlanJob;
pub use playback::{Fetch, Stream};
pub(crate) use settings::with_cache_settings;
pub use settings::{FIRST_L1_SHARE, Overrides, Settings};
pub use speculation::{GuessKind, GuessStats};
pub use stats::{ByLevel, Level, Stats, UnusedRoom};
pub use storage::{Action, Command, Reason, StoredCopy, Verdict};

pub use crate::policy::{Counts, Plan, PlanSummary};
