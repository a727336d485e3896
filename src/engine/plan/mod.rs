//! Decides when to replan L2, the part of the cache that a planner fills, and which missing objects
//! to prefetch.

mod job;
mod schedule;
mod split;

pub use job::PlanJob;
pub use schedule::{PrefetchCursor, Schedule};
pub use split::Split;
