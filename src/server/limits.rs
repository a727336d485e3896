//! What one server takes from its callers. `docs/limits.md` lists these.

pub const CACHES: usize = 10_000;
pub const INVENTORY_KIB: usize = 2 << 20;
pub const CONNECTIONS: usize = 10_000;
pub const STREAMS_PER_CONNECTION: u32 = 256;
/// Decide, Watch and Reconcile streams together.
pub const STREAMS: usize = 20_000;
/// Calls that wait for the writer, for the planner, or for the reader.
pub const QUEUED_CALLS: usize = 1024;
pub const TOP_VIDEOS: usize = 10;
/// How many requests from other replicas may be under way at once.
pub const PEER_REQUESTS: usize = 64;
/// A reconcile of a busy cache mostly rests between its turns at the lock, so this may exceed the
/// number of cores.
pub const RECONCILES_AT_ONCE: usize = 16;
