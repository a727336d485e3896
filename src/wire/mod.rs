//! The generated gRPC types, and their conversion to and from ours.

mod codec;
#[cfg(feature = "server")]
mod decisions;
#[cfg(feature = "server")]
mod settings;
#[cfg(feature = "server")]
mod video;

#[cfg(feature = "server")]
pub use decisions::{action, commands};
#[cfg(feature = "server")]
pub use settings::settings_field;

use crate::model::{ByteRange, Key, Speculation};

#[allow(clippy::all, clippy::unwrap_used, reason = "generated")]
pub mod pb {
    use super::codec::Codec;

    tonic::include_proto!("cuepoint.v1");
}

/// The encoded `FileDescriptorSet` of the API.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

/// The largest message that carries a whole video.
pub const VIDEO_MESSAGE_BYTES: usize = 64 << 20;
/// The most events in a report, sequences in an acknowledgement, or objects in a reconcile message.
pub const BATCH_ITEMS: usize = 10_000;
/// The most paths by which `ListCuePoints` is told what a player is playing.
pub const PLAYED_PATHS: usize = 16;

impl From<Speculation> for pb::Speculation {
    fn from(speculation: Speculation) -> Self {
        match speculation {
            Speculation::Off => Self::Unspecified,
            Speculation::On => Self::On,
            Speculation::ExceptNext => Self::ExceptNext,
        }
    }
}

pub const DEFAULT_CACHE: &str = "default";

/// A request that names no cache is for the default one.
#[cfg(feature = "server")]
pub fn cache_or_default(name: &str) -> &str {
    if name.is_empty() { DEFAULT_CACHE } else { name }
}
/// Marks a call that one replica passes to another.
pub const FORWARDED_HEADER: &str = "cuepoint-forwarded";
/// gRPC's own way to tell a client when to try again.
pub const RETRY_HEADER: &str = "grpc-retry-pushback-ms";

impl From<pb::Key> for Key {
    fn from(key: pb::Key) -> Self {
        let range = |pb::ByteRange { offset, length }| ByteRange { offset, length };
        Self {
            path: key.path,
            range: key.range.map(range),
        }
    }
}

impl From<Key> for pb::Key {
    fn from(key: Key) -> Self {
        let range = |ByteRange { offset, length }| pb::ByteRange { offset, length };
        Self {
            path: key.path,
            range: key.range.map(range),
        }
    }
}

impl From<Key> for pb::ObjectRef {
    fn from(key: Key) -> Self {
        let name = Some(pb::object_ref::Name::Key(key.into()));
        Self { name }
    }
}
