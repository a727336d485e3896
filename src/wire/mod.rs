//! The generated gRPC types, and their conversion to and from ours.

mod codec;
mod settings;
mod video;

pub use settings::settings_field;

use crate::{
    engine::{Action, Command, Level, Mark},
    model::{ByteRange, Key, Mode},
};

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

pub const DEFAULT_CACHE: &str = "default";
/// Marks a call that one replica passes to another.
pub const FORWARDED_HEADER: &str = "cuepoint-forwarded";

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

impl From<Level> for pb::Level {
    fn from(level: Level) -> Self {
        match level {
            Level::L1 => Self::L1,
            Level::L2 => Self::L2,
        }
    }
}

impl From<Mode> for pb::ServeMode {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Immediate => Self::Immediate,
            Mode::Early => Self::EarlyStart,
            Mode::Wait => Self::Wait,
        }
    }
}

impl From<Mark> for pb::LedgerMark {
    fn from(mark: Mark) -> Self {
        Self {
            epoch: mark.epoch,
            last_command: mark.last_command,
            term: 0,
        }
    }
}

impl From<Action> for pb::Action {
    fn from(action: Action) -> Self {
        match action {
            Action::Evict => Self::Evict,
            Action::Prefetch => Self::Prefetch,
        }
    }
}

pub fn action(command: &pb::Command) -> Option<Action> {
    match command.action() {
        pb::Action::Evict => Some(Action::Evict),
        pb::Action::Prefetch => Some(Action::Prefetch),
        pb::Action::Unspecified => None,
    }
}

pub fn commands(commands: Vec<Command>) -> Vec<pb::Command> {
    let convert = |command: Command| pb::Command {
        sequence: command.sequence,
        action: pb::Action::from(command.action).into(),
        key: Some(command.object.key().into()),
        size_bytes: command.size,
    };
    commands.into_iter().map(convert).collect()
}
