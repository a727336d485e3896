//! Servers that share a store in NATS.

mod failures;
mod forwarding;
mod store;
