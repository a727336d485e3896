//! Workloads: read from CSV files or an access log, or generated.

pub mod access_log;
mod folder;
pub mod generate;
mod play;
mod recording;
pub mod requests;
mod spool;
mod table;
pub mod workload;

pub use generate::{Recipe, generate, skewed};
pub use workload::Workload;
