//! The load of `cuepoint bench` and of the benchmarks.

pub mod library;
pub mod load;
pub mod protocol;
pub mod setup;
pub mod transport;
