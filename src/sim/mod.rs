//! Simulated edges and viewers: for scoring policies, rerunning papers, and loading a server.

pub mod bench;
pub mod demo;
pub mod logs;
mod model_edge;
pub mod papers;
pub mod replay;
pub mod report;
pub mod sizing;
