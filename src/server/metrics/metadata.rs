//! What every metric is registered with.

use metrics::{Level, Metadata};

pub const METADATA: Metadata<'static> = Metadata::new("cuepoint", Level::INFO, None);
