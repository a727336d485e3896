//! Tests of the real binary, from outside: over gRPC, HTTP and the command line.

#![allow(clippy::unwrap_used, reason = "a helper of a test may fail the test")]

mod admin;
mod auth;
mod bench;
mod catalog;
mod client;
mod commands;
mod decisions;
mod durability;
mod edges;
mod fleets;
mod import;
mod kills;
mod limits;
mod logs;
mod metrics;
mod operator;
mod other_tools;
mod policies;
mod replicas;
mod serve;
mod shared_data;
mod shared_objects;
mod support;
mod sync;
mod tls;
mod unusual_callers;

#[allow(clippy::all, dead_code, reason = "generated")]
mod pb {
    use tonic_prost::ProstCodec as Codec;

    tonic::include_proto!("cuepoint.v1");
}
