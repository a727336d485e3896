//! What the server tells an edge.

use std::time::Duration;

use super::Error;
use crate::{
    model::Key,
    wire::pb::{self, decide_response::Answer},
};

/// How to begin playback.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Start {
    /// The way that scores best.
    pub mode: ServeMode,
    /// Where to begin: the wanted position, or an earlier one for an early start.
    pub position: Duration,
    /// The expected wait.
    pub wait: Duration,
    /// What is not held, from there to the end of the wanted window.
    pub fetch: Vec<Key>,
    /// The rendition to play in place of the wanted one.
    pub lower_rendition: Option<String>,
    /// The cache of the group to fetch from, in place of the origin.
    pub peer: Option<String>,
    /// The caches that the stream passes through, from its source on.
    pub via: Vec<String>,
    /// The missing GOPs after the window, each with the time left until its fetch must begin.
    pub ahead: Vec<(Key, Duration)>,
    /// The most of those that is ever fetched and not yet played.
    pub buffer_bytes: u64,
    /// The viewer's place, from 1, if it is queued.
    pub queue_place: Option<u32>,
    /// Why there was no answer, if there was none.
    pub error: Option<Error>,
}

/// A way to begin playback.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServeMode {
    /// The wanted window is held.
    Immediate,
    /// Begin at once, from a slightly earlier point.
    EarlyStart,
    /// Begin where wanted, once the window is fetched.
    Wait,
    /// No advice: begin where wanted.
    Undecided,
    /// The links are full. Ask again with the same session.
    Queued,
    /// The links are full, and so is the queue.
    Refused,
}

impl Start {
    pub(super) fn decided(answer: pb::ServeResponse, wanted: Duration) -> Self {
        let seconds = |value| Duration::try_from_secs_f64(value).ok();
        let (mode, position) = match answer.mode() {
            pb::ServeMode::Immediate => (ServeMode::Immediate, None),
            pb::ServeMode::EarlyStart => (ServeMode::EarlyStart, seconds(answer.start_s)),
            pb::ServeMode::Wait => (ServeMode::Wait, None),
            pb::ServeMode::Queued => (ServeMode::Queued, None),
            pb::ServeMode::Refused => (ServeMode::Refused, None),
            pb::ServeMode::Unspecified => (ServeMode::Undecided, None),
        };
        let ahead = |one: pb::FetchAhead| Some((one.key?.into(), seconds(one.fetch_in_s)?));
        Self {
            mode,
            position: position.unwrap_or(wanted),
            wait: seconds(answer.wait_s).unwrap_or_default(),
            fetch: answer.fetch.into_iter().map(Key::from).collect(),
            lower_rendition: unless_empty(answer.lower_rendition),
            peer: unless_empty(answer.peer),
            via: answer.via,
            ahead: answer.ahead.into_iter().filter_map(ahead).collect(),
            buffer_bytes: answer.buffer_bytes,
            queue_place: Some(answer.queue_place).filter(|&place| place > 0),
            error: None,
        }
    }

    pub(super) fn undecided(wanted: Duration, error: Error) -> Self {
        Self {
            error: Some(error),
            ..Self::decided(pb::ServeResponse::default(), wanted)
        }
    }
}

fn unless_empty(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}

/// What to do with a missed object.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Admission {
    /// Whether to store it.
    pub verdict: Verdict,
    /// Evictions to carry out first, whatever the verdict.
    pub evictions: Vec<Command>,
    /// The nearest cache of the group that holds the object.
    pub peer: Option<String>,
    /// Why there was no answer, if there was none.
    pub error: Option<Error>,
}

/// Whether to store a missed object.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Store it, then report that the fill ended or failed.
    #[non_exhaustive]
    Store {
        /// The number to keep with this copy.
        generation: u64,
    },
    /// Serve it from the origin and keep no copy.
    Pass,
    /// No advice: do as the edge would without Cuepoint. A copy stored now has generation 0.
    Undecided,
}

impl Admission {
    pub(super) fn from_answer(answer: Result<Answer, Error>) -> Self {
        match answer {
            Ok(Answer::Admit(answer)) => Self::decided(answer),
            other => Self {
                error: Some(Error::instead_of_answer(other)),
                ..Self::decided(pb::AdmitResponse::default())
            },
        }
    }

    fn decided(answer: pb::AdmitResponse) -> Self {
        let verdict = match answer.verdict() {
            pb::Verdict::Store => Verdict::Store {
                generation: answer.generation,
            },
            pb::Verdict::Pass => Verdict::Pass,
            pb::Verdict::Unspecified => Verdict::Undecided,
        };
        Self {
            verdict,
            evictions: Command::all(answer.evictions),
            peer: unless_empty(answer.peer),
            error: None,
        }
    }
}

/// An order to the edge. It comes again until it is acknowledged.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Command {
    /// Its number, and the generation of a prefetched copy.
    pub sequence: u64,
    /// What to do.
    pub action: Action,
    /// The object.
    pub key: Key,
    /// The object's size as far as it is known.
    pub size_bytes: u64,
}

/// What a command asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Remove the object if the command [outranks](Command::outranks) it, and acknowledge.
    Evict,
    /// Fetch and store the object, and report the fill.
    Prefetch,
    /// Something that this client is too old to know. Acknowledge it.
    Unknown,
}

impl Command {
    /// Whether the command is newer than a stored copy. A stale eviction must leave the copy be.
    pub fn outranks(&self, generation: u64) -> bool {
        self.sequence > generation
    }

    pub(crate) fn all(commands: Vec<pb::Command>) -> Vec<Self> {
        let convert = |command: pb::Command| Self {
            sequence: command.sequence,
            action: match command.action() {
                pb::Action::Evict => Action::Evict,
                pb::Action::Prefetch => Action::Prefetch,
                pb::Action::Unspecified => Action::Unknown,
            },
            key: command.key.unwrap_or_default().into(),
            size_bytes: command.size_bytes,
        };
        commands.into_iter().map(convert).collect()
    }
}
