//! What a cache has done so far. The server turns these into metrics.

use std::ops::{Index, IndexMut};

use super::baseline::Compared;
use crate::model::{Bytes, Mode, Start};

/// The two areas of one edge's cache. They are not tiers of a CDN.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Level {
    /// Filled by viewers' misses, and emptied by the policy's eviction order.
    L1,
    /// Filled by a periodic plan.
    L2,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct ByLevel {
    pub l1: u64,
    pub l2: u64,
}

impl ByLevel {
    pub fn total(self) -> u64 {
        self.l1 + self.l2
    }
}

impl Index<Level> for ByLevel {
    type Output = u64;

    fn index(&self, level: Level) -> &u64 {
        match level {
            Level::L1 => &self.l1,
            Level::L2 => &self.l2,
        }
    }
}

impl IndexMut<Level> for ByLevel {
    fn index_mut(&mut self, level: Level) -> &mut u64 {
        match level {
            Level::L1 => &mut self.l1,
            Level::L2 => &mut self.l2,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Stats {
    pub serve_calls: u64,
    pub evict_calls: u64,
    pub stored: u64,
    pub passed: u64,

    pub hits: ByLevel,
    pub hit_bytes: ByLevel,
    pub miss_bytes: Bytes,
    /// Misses of unknown size that came before any size was known. `miss_bytes` does not have them yet.
    pub blind_misses: u64,
    /// Fetched for a viewer, by the level that it was stored in.
    pub filled_bytes: ByLevel,
    pub passed_bytes: Bytes,
    pub prefetched_bytes: ByLevel,
    pub evictions: ByLevel,
    pub evicted_bytes: ByLevel,
    pub fills_failed: u64,
    pub fills_timed_out: u64,
    /// Objects that the edge had and the ledger did not.
    pub adopted: u64,
    /// Objects that the ledger had and the edge did not.
    pub forgotten: u64,

    pub immediate_starts: u64,
    pub early_starts: u64,
    pub waited_starts: u64,
    /// How many of the starts above were offered a lower quality.
    pub lowered_starts: u64,
    pub queued_starts: u64,
    pub refused_starts: u64,
    pub score_sum: f64,
    /// The bytes that early starts play before they reach the wanted GOP.
    pub lead_in_bytes: Bytes,

    pub plans: u64,
    pub plans_skipped: u64,
    pub plan_added_bytes: Bytes,
    pub plan_removed_bytes: Bytes,

    /// Ordered because other caches of the fleet had shown them to matter.
    pub fleet_fill_bytes: Bytes,

    pub actual: Actual,
    pub gain: Gain,
    pub unstored: Unstored,
}

/// This cache beside a plain LRU cache of the same size. All figures are estimated from a sample.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Gain {
    pub origin_bytes: Compared,
    pub wait_s: Compared,
}

/// Bytes that viewers asked for and that did not stay in the cache, for a reason other than room.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Unstored {
    pub too_large: Bytes,
    pub not_wanted: Bytes,
    pub backlog: Bytes,
    /// The fill failed, or the reply could not be cached.
    pub failed: Bytes,
    /// The edge dropped them by itself.
    pub lost: Bytes,
    /// They were purged, or their video was replaced or deleted.
    pub expelled: Bytes,
}

/// The main reason why a cache is not full.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum UnusedRoom {
    LittleTraffic,
    ObjectLimit,
    TooLarge,
    NotWanted,
    Backlog,
    FillsFail,
    EdgeDrops,
    Purged,
}

/// What the edge did by itself while the cache was in shadow mode.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Actual {
    pub hit_bytes: Bytes,
    pub miss_bytes: Bytes,
    pub start_hits: u64,
    pub start_misses: u64,
}

impl Stats {
    pub fn origin_bytes(&self) -> Bytes {
        self.filled_bytes.total() + self.passed_bytes + self.prefetched_bytes.total()
    }

    /// Those of viewers, and calls to `Serve`.
    pub fn requests(&self) -> u64 {
        self.hits.total() + self.stored + self.passed + self.serve_calls
    }

    pub fn starts(&self) -> u64 {
        self.immediate_starts + self.early_starts + self.waited_starts
    }

    pub(super) fn count_hit(&mut self, level: Level, size: Bytes) {
        self.hits[level] += 1;
        self.hit_bytes[level] += size;
    }

    /// Counts the blind misses as being of the first size that is seen.
    pub(super) fn size_blind_misses(&mut self, size: Bytes) {
        let bytes = std::mem::take(&mut self.blind_misses).saturating_mul(size);
        self.miss_bytes = self.miss_bytes.saturating_add(bytes);
    }

    pub(super) fn count_start(&mut self, start: &Start) {
        *match start.mode {
            Mode::Immediate => &mut self.immediate_starts,
            Mode::Early => &mut self.early_starts,
            Mode::Wait => &mut self.waited_starts,
        } += 1;
        self.score_sum += start.score;
    }
}

/// What a cache holds now.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Occupancy {
    pub capacity: Bytes,
    pub held_bytes: ByLevel,
    /// The part of L1's bytes that is pinned.
    pub pinned_bytes: Bytes,
    pub reserved_bytes: Bytes,
    pub objects: usize,
    pub backlog: usize,
    pub viewers: usize,
}
