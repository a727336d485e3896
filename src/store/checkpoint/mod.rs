//! A cache's snapshot as a record.

mod decode;
mod encode;
mod format;

pub use decode::decode;
pub use encode::{encode, write};
