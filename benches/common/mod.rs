//! What the benchmarks share: the crate's internals, the tests' servers, and measures of CPU and memory.

#![allow(dead_code, unused_imports, reason = "each benchmark uses a part")]

#[path = "../../tests/service/support/mod.rs"]
pub mod support;
pub mod usage;

pub use cuepoint::internals::*;

/// The same allocator as the binary's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pub fn connect(server: &support::Server) -> client::Connection {
    client::Connection::new(&server.url(), &Default::default()).unwrap()
}

/// The least, the median and the greatest.
pub fn spread(values: impl IntoIterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|index| values[index])
}
