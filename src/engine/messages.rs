//! What a cache is asked and told, and what it answers.

use std::{sync::Arc, time::Duration};

use super::{
    bandwidth::Route,
    demand::Session,
    playback::{Fetch, Stream},
    storage::{Command, Reason, StoredCopy, Verdict},
};
use crate::model::{Bytes, Fingerprint, Object, Part, Rendition, Start};

/// A viewer's request for an object: a hit or a miss.
#[derive(Debug, Clone)]
pub struct Access {
    pub object: Object,
    pub size: Option<Bytes>,
    pub session: Session,
    pub player: PlayerState,
}

impl Access {
    /// A request of unknown size, with no word from the player.
    pub fn new(object: Object, session: Session) -> Self {
        Self {
            object,
            size: None,
            session,
            player: PlayerState::default(),
        }
    }
}

/// What is known of a player at one of its requests.
#[derive(Debug, Clone, Copy, Default)]
pub struct PlayerState {
    /// How much video it has buffered, if it says.
    pub buffer_ms: Option<u32>,
    /// It says that it is waiting to play: at a start, after a seek or in a stall.
    pub is_starting: bool,
    /// The request has been served already, as a reported hit always has.
    pub has_object: bool,
}

impl PlayerState {
    pub fn buffer(self) -> Option<Duration> {
        Some(Duration::from_millis(self.buffer_ms?.into()))
    }
}

/// A viewer has fetched a video's manifest, or the playlist of one of its renditions.
#[derive(Debug, Clone)]
pub struct Opening {
    pub session: Session,
    /// All of the video's.
    pub renditions: Vec<Arc<Rendition>>,
    /// The one whose playlist was fetched.
    pub picked: Option<Arc<Rendition>>,
}

/// The player or the origin says that a viewer will ask for the object next.
#[derive(Debug, Clone)]
pub struct Hint {
    pub session: Session,
    pub object: Object,
    pub is_from_origin: bool,
}

/// The answer to a miss.
#[derive(Debug)]
pub struct Admission {
    pub verdict: Verdict,
    pub reason: Reason,
    pub evictions: Vec<Command>,
    /// Set if the request was inferred to be a start or a seek.
    pub start: Option<Start>,
    /// The nearest cache of the group that holds the object.
    pub peer: Option<Arc<str>>,
}

/// A viewer wants playback to begin at a GOP.
#[derive(Debug, Clone)]
pub struct Seek {
    pub stream: Stream,
    pub session: Session,
    pub max_shift: Option<Duration>,
    /// The video's renditions if the viewer would accept a lower quality. Otherwise empty.
    pub ladder: Vec<Arc<Rendition>>,
    /// The video's renditions of sound.
    pub sounds: Vec<Arc<Rendition>>,
}

impl Seek {
    /// For a rendition that does not depend on a base layer.
    pub fn new(gop: Part, session: Session) -> Self {
        Self {
            stream: Stream::new(gop, &[]),
            session,
            max_shift: None,
            ladder: Vec::new(),
            sounds: Vec::new(),
        }
    }
}

/// The answer to a seek.
#[derive(Debug)]
pub enum Served {
    Play(Offer),
    /// The links are full. The number is the viewer's place in the queue, from 1.
    Queued(u32),
    Refused,
}

#[derive(Debug)]
pub struct Offer {
    /// A lower quality to play in place of the wanted one.
    pub lower: Option<Stream>,
    pub start: Start,
    pub route: Route,
    /// False if this start was already inferred from a segment request that arrived first.
    pub is_counted: bool,
}

/// What to evict.
#[derive(Debug, Clone)]
pub enum Target {
    Bytes(Bytes),
    /// Evicts these objects, if they are held or being filled.
    Objects(Vec<Fingerprint>),
    Object(Object),
}

#[derive(Debug)]
pub struct Evicted {
    pub evictions: Vec<Command>,
    pub freed: Bytes,
}

/// Something that the edge reports.
#[derive(Debug, Clone)]
pub enum Event {
    Hit(Access),
    Filled {
        copy: StoredCopy,
        /// False if the edge found the copy already there.
        fetched: bool,
    },
    /// How long a fetch took. The link estimate is learned from these events alone.
    Timed(Fetch),
    FillFailed(StoredCopy),
    Lost(StoredCopy),
    Opened(Opening),
    Hinted(Hint),
    ViewerLeft(Session),
    Acknowledged(u64),
}

impl Event {
    pub fn object_mut(&mut self) -> Option<&mut Object> {
        match self {
            Self::Hit(hit) => Some(&mut hit.object),
            Self::Filled { copy, .. } | Self::FillFailed(copy) | Self::Lost(copy) => {
                Some(&mut copy.object)
            }
            Self::Hinted(hint) => Some(&mut hint.object),
            Self::Timed(_) | Self::Opened(_) | Self::ViewerLeft(_) | Self::Acknowledged(_) => None,
        }
    }
}

/// The answer to a report.
#[derive(Debug)]
pub struct Receipt {
    pub evictions: Vec<Command>,
    /// The starts and seeks that were inferred from the report's hits.
    pub starts: Vec<Start>,
}

/// The outcome of a reconcile.
#[derive(Debug, Default)]
pub struct Reconciled {
    pub adopted: u64,
    pub forgotten: u64,
    pub evictions: Vec<Command>,
}

/// Sent with every reply, so that an edge can tell whether it has missed something.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Mark {
    /// The first sequence number of this ledger. When it changes, the edge must reconcile.
    pub epoch: u64,
    /// The newest command that was queued for the watcher.
    pub last_command: u64,
}

/// Tells a retried batch from a new one that has its id, as a restarted edge may send.
pub fn digest_of_batch(batch_id: u64, events: &[Event]) -> u64 {
    let of_event = |event: &Event| match event {
        Event::Hit(hit) => [
            1,
            hit.object.fingerprint().0,
            hit.session.0.map_or(0, |it| it.0),
        ],
        Event::Filled { copy, .. } => [2, copy.object.fingerprint().0, copy.generation],
        Event::FillFailed(copy) => [3, copy.object.fingerprint().0, copy.generation],
        Event::Lost(copy) => [4, copy.object.fingerprint().0, copy.generation],
        Event::Acknowledged(sequence) => [5, *sequence, 0],
        Event::ViewerLeft(session) => [6, session.0.map_or(0, |it| it.0), 0],
        Event::Hinted(hint) => [
            7,
            hint.object.fingerprint().0,
            hint.session.0.map_or(0, |it| it.0),
        ],
        Event::Opened(opening) => [8, opening.session.0.map_or(0, |it| it.0), 0],
        Event::Timed(fetch) => [9, fetch.size, 0],
    };
    // The digest goes into checkpoints, so it must not depend on a library's choice of hash.
    let mix =
        |sum: u64, word: u64| (sum.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    events.iter().flat_map(of_event).fold(mix(batch_id, 1), mix)
}
