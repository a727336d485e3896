//! The engine's answers and commands, as they go on the wire.

use super::pb;
use crate::{
    engine::{Action, Command, Level, Mark},
    model::{Mode, Speculation},
};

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

impl From<pb::Speculation> for Speculation {
    fn from(speculation: pb::Speculation) -> Self {
        match speculation {
            pb::Speculation::Unspecified => Self::Off,
            pb::Speculation::On => Self::On,
            pb::Speculation::ExceptNext => Self::ExceptNext,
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
