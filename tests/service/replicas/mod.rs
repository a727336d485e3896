//! Servers that share a store in NATS.

mod failures;
mod faults;
mod forwarding;
mod load;
mod outages;
mod store;
