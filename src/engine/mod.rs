//! One cache: its ledger, its viewers, and the decisions made from them.
//!
//! Time comes in as an argument and commands come out as values, so the server and the replay run
//! this same code.

mod access;
mod cache;
mod events;
mod fetch_schedule;
mod fills;
mod ledger;
mod link;
mod network;
mod outbox;
mod plan;
mod planning;
mod prefetch;
mod preload;
mod readahead;
mod reconcile;
mod requests;
mod serving;
mod settings;
mod shadow;
pub mod snapshot;
mod stats;
mod stream;
#[cfg(test)]
mod tests;
mod view;
mod viewers;

pub use access::CacheAccess;
pub use cache::{Cache, Mark};
pub use events::{Event, StoredCopy};
pub use fetch_schedule::FetchSchedule;
pub use ledger::Level;
pub use link::Fetch;
pub use network::{Group, Route};
pub use outbox::{Action, Command};
pub use plan::{Plan, PlanJob, PlanSummary};
pub use reconcile::expected_copies;
pub use requests::{Access, Reason, Target, Verdict};
pub use serving::{Offer, Seek, Served};
pub use settings::{Overrides, Settings};
pub use stats::{ByLevel, Occupancy, Stats};
pub use stream::Stream;
pub use view::{GopView, TrackDemand, demand, top_videos};
pub use viewers::Session;

pub use crate::policy::popularity::Counts;
