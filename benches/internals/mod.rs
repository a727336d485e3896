//! The crate's private parts, built again into a benchmark so that they need not be public.
//!
//! A benchmark's root must `use internals::*`, since they name each other from there.

#![allow(dead_code, unused_imports, reason = "each benchmark uses a part")]

#[path = "../../src/client/mod.rs"]
pub mod client;
#[path = "../../src/collections/mod.rs"]
pub mod collections;
#[path = "../../src/engine/mod.rs"]
pub mod engine;
#[path = "../../src/model/mod.rs"]
pub mod model;
#[path = "../../src/policy/mod.rs"]
pub mod policy;
#[path = "../../tests/service/support/mod.rs"]
pub mod support;
#[path = "../../src/wire/mod.rs"]
pub mod wire;

#[path = "../../src/cli/bench"]
pub mod bench {
    pub mod edge;
    pub mod library;
    pub mod load;
    pub mod setup;
    pub mod transport;
}

pub mod usage;

pub use wire::pb;

/// That of the binary. The idle service gets it too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pub fn connect(server: &support::Server) -> client::Connection {
    client::Connection::new(&server.url(), &Default::default()).unwrap()
}
