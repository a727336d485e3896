//! Caching decisions for video CDN edges.
//!
//! Cuepoint is a gRPC service that holds no video. An edge asks it what to admit, what to evict
//! and how to serve a seek. This library is the [`Client`] for an edge written in Rust; the
//! service is the `cuepoint` binary.
//!
//! With `default-features = false`, only the client is built.

#![cfg_attr(
    not(feature = "server"),
    allow(
        dead_code,
        unused_imports,
        reason = "the client uses only a part of the shared modules"
    )
)]
#![cfg_attr(
    feature = "internals",
    allow(
        missing_docs,
        clippy::len_without_is_empty,
        clippy::new_without_default,
        reason = "these lints are for a public API, and the benchmarks' access is not one"
    )
)]

mod backoff;
mod client;
mod collections;
mod model;
mod wire;

#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "server")]
mod cmcd;
#[cfg(feature = "server")]
mod content_range;
#[cfg(feature = "server")]
mod crypto;
#[cfg(feature = "server")]
mod edge;
#[cfg(feature = "server")]
mod engine;
#[cfg(feature = "server")]
mod failure_log;
#[cfg(feature = "server")]
mod manifest;
#[cfg(feature = "server")]
mod policy;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "server")]
mod sim;
#[cfg(feature = "server")]
mod store;
#[cfg(feature = "server")]
mod text;

#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

pub use client::{
    Action, Admission, Batch, Builder, Client, Command, Commands, Error, Event, HeldObject, Seek,
    ServeMode, Start, Verdict,
};
pub use model::{Key, Speculation};
