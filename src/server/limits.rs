//! What one server takes from its callers. `docs/limits.md` lists these.

pub const CACHES: usize = 10_000;
pub const CACHE_NAME_BYTES: usize = 128;
/// Events in a report, sequences in an acknowledgement, objects in a reconcile message.
pub const BATCH_ITEMS: usize = 10_000;
pub const INVENTORY_OBJECTS: usize = 20_000_000;
pub const STREAMS_PER_CONNECTION: u32 = 256;
/// Leaves room to count on, and fits a JavaScript number.
pub const GENERATION: u64 = 1 << 53;
pub const TOP_VIDEOS: usize = 10;
