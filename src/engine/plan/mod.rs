//! Planning L2: when a new plan is made, and the prefetches that complete it.

mod job;
mod schedule;

pub use job::PlanJob;
pub use schedule::{PrefetchCursor, Schedule};
