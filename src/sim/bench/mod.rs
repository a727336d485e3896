//! The load of `cuepoint bench` and of the benchmarks.

pub mod load;
pub mod protocol;
pub mod setup;
pub mod synthetic_catalog;
pub mod transport;
