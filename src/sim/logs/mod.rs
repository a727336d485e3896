//! Workloads: read from CSV files or an access log, or generated.

mod access_log;
pub mod generate;
mod play;
pub mod requests;
mod table;
pub mod workload;

pub use generate::{Recipe, generate, skewed};
pub use workload::Workload;
