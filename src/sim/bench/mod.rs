//! The load of `cuepoint bench` and of the benchmarks.

pub mod edge;
pub mod library;
pub mod load;
pub mod setup;
pub mod transport;
