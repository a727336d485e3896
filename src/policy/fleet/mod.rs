//! What the caches of a fleet know together, and how much one cache believes of that.

mod pool;
mod prior;
mod ranking;

pub use pool::{Pool, Tally};
pub use prior::{Prior, Trust};
pub use ranking::{LikelyStart, Ranking};
