//! The size of everything that a caller can make grow. `docs/limits.md` lists them.

use std::time::Duration;

pub const ID_BYTES: usize = 512;
pub const KEY_BYTES: usize = 2048;
pub const OBJECT_BYTES: u64 = 1 << 40;
pub const CAPACITY_BYTES: u64 = 1 << 60;
pub const GOP_DURATION: Duration = Duration::from_hours(24);
/// Keeps sums of times far from overflow.
pub const SECONDS: f64 = 1e11;

pub const RENDITIONS_PER_VIDEO: usize = 1024;
pub const GOPS_PER_VIDEO: usize = 500_000;
pub const VIDEOS: usize = 2_000_000;
pub const CATALOG_GOPS: usize = 200_000_000;
pub const RATE_BPS: u64 = 10u64.pow(15);
pub const GROUP_CACHES: usize = 64;
/// The most bandwidth reservations in one group.
pub const BOOKINGS: usize = 200_000;
pub const REVENUE: f64 = 1e12;
pub const PREFIX_GOPS: u32 = 100;
/// The highest generation or sequence. It fits a JavaScript number.
pub const NUMBER: u64 = 1 << 53;
pub const CACHE_NAME_BYTES: usize = 128;
/// The most pins of one cache, and the most objects in them together.
pub const PINS: usize = 1000;
pub const PINNED_OBJECTS: usize = 2_000_000;
