//! The protobuf messages of a checkpoint. Times are microseconds, counted from its own `now`.
//! Renditions are named by the fingerprint of their content.

use prost::Message;

use crate::wire::pb;

/// The value of `Schedule::prefetch_cursor` while a new plan is being made.
pub const AWAITING_PLAN: u64 = u64::MAX;

#[derive(Message)]
pub struct Checkpoint {
    #[prost(message, required, tag = "1")]
    pub settings: pb::CacheSettings,
    /// Since 1970.
    #[prost(int64, tag = "2")]
    pub now: i64,
    #[prost(uint64, tag = "3")]
    pub epoch: u64,
    #[prost(uint64, tag = "4")]
    pub next_number: u64,
    /// The next victim first.
    #[prost(message, repeated, tag = "5")]
    pub l1: Vec<Object>,
    #[prost(message, repeated, tag = "6")]
    pub l2: Vec<Object>,
    #[prost(message, repeated, tag = "7")]
    pub fills: Vec<Fill>,
    #[prost(message, repeated, tag = "8")]
    pub commands: Vec<pb::Command>,
    #[prost(message, repeated, tag = "9")]
    pub curves: Vec<Curve>,
    #[prost(message, required, tag = "10")]
    pub schedule: Schedule,
    #[prost(message, optional, tag = "11")]
    pub plan: Option<Plan>,
    /// The least recently seen first.
    #[prost(message, repeated, tag = "12")]
    pub viewers: Vec<Viewer>,
    #[prost(fixed64, repeated, tag = "13")]
    pub batch_ids: Vec<u64>,
    #[prost(message, required, tag = "14")]
    pub link: Link,
    /// Their meaning is the policy's.
    #[prost(fixed64, repeated, tag = "15")]
    pub policy_memory: Vec<u64>,
    #[prost(message, repeated, tag = "16")]
    pub bookings: Vec<Booking>,
    #[prost(message, repeated, tag = "17")]
    pub pins: Vec<Pin>,
    #[prost(message, optional, tag = "18")]
    pub comparison: Option<Comparison>,
    #[prost(message, optional, tag = "19")]
    pub fleet: Option<Fleet>,
    /// How many objects had been stored. It wraps around.
    #[prost(uint32, tag = "20")]
    pub ledger_clock: u32,
}

/// It names its video by id, so that it holds a new version too.
#[derive(Message)]
pub struct Pin {
    #[prost(string, tag = "1")]
    pub video: String,
    #[prost(bool, tag = "2")]
    pub is_warm: bool,
    #[prost(string, repeated, tag = "3")]
    pub renditions: Vec<String>,
    #[prost(uint64, optional, tag = "4")]
    pub first: Option<u64>,
    /// When the pin ends, counted from 1970. The checkpoint's other times stand still while the
    /// server is down, but a pin must end on time.
    #[prost(int64, optional, tag = "5")]
    pub until: Option<i64>,
    #[prost(bool, tag = "6")]
    pub waits_for_prefetch_hours: bool,
}

/// The sampled LRU, and the split that is tuned against it.
#[derive(Message)]
pub struct Comparison {
    #[prost(uint32, tag = "1")]
    pub thinning: u32,
    /// With `sizes`, one pair for each object, the stalest first.
    #[prost(fixed64, repeated, tag = "2")]
    pub objects: Vec<u64>,
    #[prost(uint64, repeated, tag = "3")]
    pub sizes: Vec<u64>,
    #[prost(fixed64, repeated, tag = "4")]
    pub lead_ins: Vec<u64>,
    #[prost(double, tag = "5")]
    pub l2_share: f64,
    #[prost(double, tag = "6")]
    pub turnovers: f64,
    #[prost(double, tag = "7")]
    pub excess: f64,
    #[prost(double, tag = "8")]
    pub exposure: f64,
    #[prost(double, tag = "9")]
    pub wanted_l2_share: f64,
}

/// The cache's trust in its fleet, and its budget for the fleet's fill.
#[derive(Message)]
pub struct Fleet {
    #[prost(double, tag = "1")]
    pub judged: f64,
    #[prost(double, tag = "2")]
    pub explained: f64,
    #[prost(double, tag = "3")]
    pub starts: f64,
    #[prost(double, tag = "4")]
    pub arrivals: f64,
    #[prost(uint64, tag = "5")]
    pub age: u64,
    #[prost(double, tag = "6")]
    pub served: f64,
    #[prost(double, tag = "7")]
    pub spent: f64,
}

/// A stream's bandwidth, or its place in the queue.
#[derive(Message)]
pub struct Booking {
    #[prost(fixed64, tag = "1")]
    pub session: u64,
    #[prost(fixed64, tag = "2")]
    pub track: u64,
    #[prost(message, repeated, tag = "3")]
    pub shares: Vec<Share>,
    /// Two for each link: where it comes from, and where it leads.
    #[prost(fixed64, repeated, tag = "4")]
    pub hops: Vec<u64>,
    /// Negative for viewers who asked in the same instant, and were given later times to keep their
    /// order.
    #[prost(sint64, tag = "5")]
    pub age: i64,
    #[prost(uint64, tag = "6")]
    pub ends_in: u64,
    #[prost(bool, tag = "7")]
    pub is_queued: bool,
    #[prost(fixed64, tag = "8")]
    pub source: u64,
}

#[derive(Message)]
pub struct Share {
    #[prost(fixed64, tag = "1")]
    pub lane: u64,
    #[prost(fixed64, tag = "2")]
    pub rendition: u64,
    #[prost(uint64, tag = "3")]
    pub rate_bps: u64,
}

/// Some rows of a checkpoint's long lists. Appended to an encoded checkpoint, they become part of it.
#[derive(Message)]
pub struct Rows {
    #[prost(message, repeated, tag = "5")]
    pub l1: Vec<Object>,
    #[prost(message, repeated, tag = "6")]
    pub l2: Vec<Object>,
    #[prost(message, repeated, tag = "9")]
    pub curves: Vec<Curve>,
    #[prost(message, repeated, tag = "12")]
    pub viewers: Vec<Viewer>,
}

/// Sums over the fetches so far, in which older ones weigh less.
#[derive(Message)]
pub struct Link {
    #[prost(double, tag = "1")]
    pub fetches: f64,
    #[prost(double, tag = "2")]
    pub bytes: f64,
    #[prost(double, tag = "3")]
    pub transfer_s: f64,
    #[prost(double, tag = "4")]
    pub first_bytes: f64,
    #[prost(double, tag = "5")]
    pub first_byte_s: f64,
}

/// It has its key, so that it can be evicted even once its rendition has left the catalogue.
#[derive(Message)]
pub struct Object {
    #[prost(message, required, tag = "1")]
    pub key: pb::Key,
    #[prost(fixed64, optional, tag = "2")]
    pub rendition: Option<u64>,
    #[prost(uint64, tag = "3")]
    pub size: u64,
    #[prost(uint64, tag = "4")]
    pub generation: u64,
    /// Its meaning is the policy's.
    #[prost(uint64, tag = "5")]
    pub mark: u64,
    /// The `ledger_clock` at its last use.
    #[prost(uint32, tag = "6")]
    pub used_at: u32,
}

#[derive(Message)]
pub struct Fill {
    #[prost(message, required, tag = "1")]
    pub object: Object,
    #[prost(uint64, tag = "2")]
    pub age: u64,
    #[prost(bool, tag = "3")]
    pub prefetch: bool,
    #[prost(bool, tag = "4")]
    pub spoiled: bool,
}

#[derive(Message)]
pub struct Curve {
    #[prost(fixed64, tag = "1")]
    pub rendition: u64,
    #[prost(uint64, tag = "2")]
    pub landmark_age: u64,
    #[prost(message, required, tag = "3")]
    pub starts: Counts,
    #[prost(message, required, tag = "4")]
    pub plays: Counts,
}

/// The counts that are not zero.
#[derive(Message)]
pub struct Counts {
    #[prost(double, tag = "1")]
    pub total: f64,
    /// How many zeros come before each value.
    #[prost(uint32, repeated, tag = "2")]
    pub gaps: Vec<u32>,
    #[prost(float, repeated, tag = "3")]
    pub values: Vec<f32>,
}

#[derive(Message)]
pub struct Schedule {
    #[prost(uint64, tag = "1")]
    pub next_round_in: u64,
    #[prost(bool, tag = "2")]
    pub plan_is_stale: bool,
    #[prost(uint64, tag = "3")]
    pub prefetch_allowance: u64,
    #[prost(uint64, tag = "4")]
    pub prefetch_cursor: u64,
    #[prost(uint64, tag = "5")]
    pub doubts_end_in: u64,
    #[prost(uint64, tag = "6")]
    pub last_start_age: u64,
    #[prost(double, tag = "7")]
    pub all_starts: f64,
    #[prost(double, tag = "8")]
    pub unplanned_starts: f64,
}

#[derive(Message)]
pub struct Plan {
    /// With `parts`, one pair for each object, best first.
    #[prost(fixed64, repeated, tag = "1")]
    pub renditions: Vec<u64>,
    #[prost(uint32, repeated, tag = "2")]
    pub parts: Vec<u32>,
    #[prost(uint64, tag = "3")]
    pub age: u64,
    #[prost(uint64, tag = "4")]
    pub added_bytes: u64,
    #[prost(uint64, tag = "5")]
    pub removed_bytes: u64,
    #[prost(uint64, tag = "6")]
    pub missing_bytes: u64,
}

#[derive(Message)]
pub struct Viewer {
    #[prost(fixed64, tag = "1")]
    pub session: u64,
    #[prost(uint64, tag = "2")]
    pub age: u64,
    #[prost(message, repeated, tag = "3")]
    pub playheads: Vec<Playhead>,
}

#[derive(Message)]
pub struct Playhead {
    #[prost(fixed64, tag = "1")]
    pub track: u64,
    #[prost(bool, tag = "2")]
    pub announces: bool,
    #[prost(message, optional, tag = "3")]
    pub last: Option<LastRequest>,
    #[prost(uint32, tag = "4")]
    pub renditions: u32,
}

#[derive(Message)]
pub struct LastRequest {
    #[prost(uint64, tag = "1")]
    pub age: u64,
    #[prost(fixed64, tag = "2")]
    pub object: u64,
    /// From the video's beginning.
    #[prost(uint64, tag = "3")]
    pub position: u64,
    #[prost(uint64, tag = "4")]
    pub duration: u64,
    #[prost(bool, tag = "5")]
    pub was_start: bool,
}
