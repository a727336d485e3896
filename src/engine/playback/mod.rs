//! Playback as the viewer feels it: how a start is served, how fast the origin link is, and what to
//! fetch ahead of each viewer.

mod contention;
mod fetch_schedule;
mod origin_link;
mod player_buffer;
mod readahead;
mod stream;

pub use fetch_schedule::FetchSchedule;
pub use origin_link::{Fetch, LinkEstimate, OriginLink};
pub use readahead::{Fetching, ReadAhead};
pub use stream::{MAX_LAYERS, Stream, lane_of, rate_bps, sample};
