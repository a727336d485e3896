//! What a replay counts, and the figures that come of it.

use serde::Serialize;

use super::Traffic;
use crate::model::{Bytes, Mode, Start, StartRules};

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Figures {
    pub starts: u64,
    /// Without the extras of early starts.
    pub requests: u64,
    pub satisfaction: f64,
    pub loss: f64,
    pub delayed_start_ratio: f64,
    pub early_start_ratio: f64,
    pub origin_byte_ratio: f64,
    pub origin_bytes: Bytes,
    pub requested_bytes: Bytes,
    /// Of all starts together.
    #[serde(skip)]
    pub wait_s: f64,
    /// What was fetched from the origin. Only an untimed replay on one edge keeps it.
    #[serde(skip)]
    pub traffic: Traffic,
    #[serde(flatten)]
    pub timed: Option<TimedFigures>,
    /// Each edge's own, in a replay on several.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub edges: Vec<Figures>,
}

/// What only a replay in which fetches take time can tell.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct TimedFigures {
    /// Of the starts that were not refused.
    pub mean_wait_s: f64,
    pub stalls: u64,
    pub stall_s: f64,
    /// Prefetched, and then evicted or left over with no viewer having asked for it.
    pub wasted_bytes: Bytes,
    pub peer_bytes: Bytes,
    pub refused_starts: u64,
    pub queued_starts: u64,
    /// Of all viewers together.
    pub queued_s: f64,
    pub lowered_starts: u64,
    pub revenue: f64,
}

#[derive(Default)]
pub struct Tally {
    /// Refused ones too, which score nothing.
    pub starts: u64,
    delayed_starts: u64,
    early_starts: u64,
    score_sum: f64,
    wait_sum_s: f64,
    pub requests: u64,
    pub requested_bytes: Bytes,
    pub origin_bytes: Bytes,
}

impl Tally {
    pub fn count_start(&mut self, start: &Start) {
        self.starts += 1;
        self.score_sum += start.score;
        self.wait_sum_s += start.wait_s;
        self.delayed_starts += u64::from(start.mode == Mode::Wait);
        self.early_starts += u64::from(start.mode == Mode::Early);
    }

    pub fn add(&mut self, other: &Self) {
        self.starts += other.starts;
        self.delayed_starts += other.delayed_starts;
        self.early_starts += other.early_starts;
        self.score_sum += other.score_sum;
        self.wait_sum_s += other.wait_sum_s;
        self.requests += other.requests;
        self.requested_bytes += other.requested_bytes;
        self.origin_bytes += other.origin_bytes;
    }

    pub fn figures(&self, rules: &StartRules, timed: Option<TimedFigures>) -> Figures {
        let satisfaction = self.score_sum / self.starts as f64;
        let timed = timed.map(|timed| TimedFigures {
            mean_wait_s: self.wait_sum_s / (self.starts - timed.refused_starts).max(1) as f64,
            ..timed
        });
        Figures {
            starts: self.starts,
            requests: self.requests,
            satisfaction,
            loss: rules.satisfaction.best() - satisfaction,
            delayed_start_ratio: self.delayed_starts as f64 / self.starts as f64,
            early_start_ratio: self.early_starts as f64 / self.starts as f64,
            origin_byte_ratio: self.origin_bytes as f64 / self.requested_bytes.max(1) as f64,
            origin_bytes: self.origin_bytes,
            requested_bytes: self.requested_bytes,
            wait_s: self.wait_sum_s,
            traffic: Traffic::default(),
            timed,
            edges: Vec::new(),
        }
    }
}
