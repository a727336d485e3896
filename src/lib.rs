//! Caching decisions for video CDN edges.

mod model;
mod policy;
mod engine;
