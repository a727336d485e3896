//! The facts that everything else shares: the catalogue, keys, units and the satisfaction score.

mod catalog;
#[cfg(test)]
pub mod fixtures;
mod invalid;
mod key;
mod key_list;
mod key_owners;
pub mod limits;
mod object;
mod rendition;
mod retirement;
mod slice;
mod speculation;
mod start;
mod time;
pub mod units;
mod video;

pub use catalog::{Catalog, CatalogFull, Change};
pub use invalid::{Invalid, check_cache_name, check_id, check_name, check_text, seconds};
pub use key::{ByteRange, Fingerprint, Key};
pub use object::{Object, Part};
pub use rendition::{GopSpec, InitSpec, MediaKind, Rendition, RenditionSpec, Size};
pub use retirement::{Fate, Retired, Retirement};
pub use slice::SliceSize;
pub use speculation::Speculation;
pub use start::{Link, Mode, Satisfaction, Start, StartRules};
pub use time::{Hours, Time};
pub use units::Bytes;
pub use video::{Video, VideoSpec};

/// A hash map with a fast, randomly seeded hasher. No decision may depend on its order.
pub type Map<K, V> = foldhash::HashMap<K, V>;
pub type Set<K> = foldhash::HashSet<K>;
