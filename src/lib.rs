//! Caching decisions for video CDN edges.
//!
//! Cuepoint is a gRPC service that holds no video. An edge asks it what to admit, what to evict
//! and how to serve a seek. This library is the [`Client`] for an edge written in Rust; the
//! service is the `cuepoint` binary.

#[doc(hidden)]
pub mod cli;
mod client;
mod collections;
mod crypto;
mod edge;
mod engine;
mod failure_log;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod manifest;
mod model;
mod policy;
mod replay;
mod server;
mod store;
mod text;
mod wire;

pub use client::{
    Action, Admission, Batch, Builder, Client, Command, Commands, Error, Event, HeldObject, Seek,
    ServeMode, Start, Verdict,
};
pub use model::Key;
