//! Durable state. It is a set of named records, kept in an embedded database, in NATS or in a
//! backup file.
//!
//! `docs/operations.md` describes the format. A change to it needs a new [`FORMAT_VERSION`], and a
//! migration that passes the fixtures in `tests/fixtures`.

pub mod backup;
pub mod checkpoint;
mod contents;
mod embedded;
pub mod nats;
mod record;
#[cfg(test)]
mod tests;
mod videos;
mod write_overlay;

pub use contents::{Contents, Loader};
pub use embedded::Store;
pub use record::{Kind, Meta, NewerFormat, Record};

pub const FORMAT_VERSION: u32 = 1;
