//! The result of one replay.

use std::time::Duration;

use crate::{engine::GopView, model::Bytes, sim::replay::Figures};

/// One policy at one capacity.
#[derive(Clone)]
pub struct Outcome {
    pub policy: &'static str,
    pub capacity_bytes: Bytes,
    pub prefetch_ahead: Duration,
    pub figures: Figures,
    pub portrait: Option<Portrait>,
}

/// The most started video, as one policy held it at the end.
#[derive(Clone)]
pub struct Portrait {
    pub video: String,
    pub policy: &'static str,
    pub capacity_bytes: Bytes,
    /// Each GOP, with when it begins in seconds.
    pub gops: Vec<(f64, GopView)>,
}
