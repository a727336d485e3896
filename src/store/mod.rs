//! Durable state. It is a set of named records, kept in an embedded database or a backup file.
//!
//! `docs/operations.md` describes the format. A change to it needs a new [`FORMAT_VERSION`], and a
//! migration that passes the fixtures in `tests/fixtures`.

pub mod backup;
mod checkpoint;
mod contents;
mod embedded;
mod overlay;
mod record;
#[cfg(test)]
mod tests;
mod videos;

pub use contents::{Contents, Loader};
pub use embedded::Store;
pub use record::{Kind, Meta, Record};

pub const FORMAT_VERSION: u32 = 1;
