//! What an edge tells the server.

use std::time::Duration;

use super::Command;
use crate::{
    model::Key,
    wire::pb::{self, event::Kind},
};

/// A viewer wants playback to begin somewhere.
#[derive(Debug, Clone)]
#[must_use]
pub struct Seek {
    pub(super) position: Duration,
    request: pb::ServeRequest,
}

impl Seek {
    /// A start at `position` in the video's first rendition.
    pub fn new(video: impl Into<String>, position: Duration) -> Self {
        let request = pb::ServeRequest {
            video: video.into(),
            position: Some(pb::serve_request::Position::PositionS(
                position.as_secs_f64(),
            )),
            ..Default::default()
        };
        Self { position, request }
    }

    /// The rendition that will be played.
    pub fn rendition(mut self, id: impl Into<String>) -> Self {
        self.request.rendition = id.into();
        self
    }

    /// Any text that is the same for all of this viewer's requests.
    pub fn session(mut self, session: impl Into<String>) -> Self {
        self.request.session = session.into();
        self
    }

    /// How much earlier playback may begin. Zero forbids an early start.
    pub fn max_shift(mut self, shift: Duration) -> Self {
        self.request.max_shift_s = Some(shift.as_secs_f64());
        self
    }

    /// The viewer would take a rendition of a lower bit rate.
    pub fn allow_lower_quality(mut self) -> Self {
        self.request.allow_lower_quality = true;
        self
    }

    pub(super) fn into_request(self, cache: String) -> pb::ServeRequest {
        pb::ServeRequest {
            cache,
            ..self.request
        }
    }
}

/// One thing that happened at the edge. A size or a generation that it does not know is 0.
#[derive(Debug, Clone)]
pub struct Event(Kind);

impl Event {
    /// A viewer was served from the cache.
    pub fn hit(key: Key, size_bytes: u64, session: impl Into<String>) -> Self {
        Self(Kind::Hit(pb::Hit {
            object: Some(key.into()),
            session: session.into(),
            size_bytes,
            player: None,
        }))
    }

    /// Adds to a hit what the player said of itself.
    pub(crate) fn with_player(mut self, player: Option<pb::PlayerState>) -> Self {
        if let Kind::Hit(hit) = &mut self.0 {
            hit.player = player;
        }
        self
    }

    /// A viewer fetched the playlist of a rendition or, if `rendition` is empty, the video's own
    /// manifest. With [`Speculation`](crate::Speculation), its likely start is prefetched.
    pub fn opened(
        video: impl Into<String>,
        rendition: impl Into<String>,
        session: impl Into<String>,
    ) -> Self {
        Self(Kind::Opened(pb::Opened {
            video: video.into(),
            rendition: rendition.into(),
            session: session.into(),
        }))
    }

    /// A player says that it will ask for an object next. With
    /// [`Speculation`](crate::Speculation), that is prefetched.
    pub fn hinted(key: Key, session: impl Into<String>) -> Self {
        Self::hint(key, session.into(), false)
    }

    /// Like [`hinted`](Self::hinted), for an object that the origin has named.
    pub fn hinted_by_origin(key: Key, session: impl Into<String>) -> Self {
        Self::hint(key, session.into(), true)
    }

    fn hint(key: Key, session: String, from_origin: bool) -> Self {
        Self(Kind::Hinted(pb::Hinted {
            object: Some(key.into()),
            session,
            from_origin,
        }))
    }

    /// An object was fetched and stored.
    pub fn filled(key: Key, generation: u64, size_bytes: u64, fetch_time: Duration) -> Self {
        Self(Kind::Filled(pb::Filled {
            object: Some(key.into()),
            generation,
            size_bytes,
            fetch_s: fetch_time.as_secs_f64(),
            ..Default::default()
        }))
    }

    /// Adds to a fill how long its first byte took, from which the origin's latency is learned.
    #[must_use]
    pub fn with_first_byte(mut self, first_byte: Duration) -> Self {
        if let Kind::Filled(filled) = &mut self.0 {
            filled.first_byte_s = first_byte.as_secs_f64();
        }
        self
    }

    /// An object that the edge was told to store turned out to be there.
    pub fn already_held(key: Key, generation: u64, size_bytes: u64) -> Self {
        Self(Kind::Filled(pb::Filled {
            object: Some(key.into()),
            generation,
            size_bytes,
            already_held: true,
            ..Default::default()
        }))
    }

    /// An object could not be stored.
    pub fn fill_failed(key: Key, generation: u64) -> Self {
        let object = Some(key.into());
        Self(Kind::FillFailed(pb::FillFailed { object, generation }))
    }

    /// The edge dropped an object without being told to, or an eviction removed a copy of
    /// generation 0.
    pub fn lost(key: Key, generation: u64) -> Self {
        let object = Some(key.into());
        Self(Kind::Lost(pb::Lost { object, generation }))
    }

    /// A viewer stopped watching.
    pub fn viewer_left(session: impl Into<String>) -> Self {
        Self(Kind::ViewerLeft(pb::ViewerLeft {
            session: session.into(),
        }))
    }

    /// A command was carried out.
    pub fn acknowledged(command: &Command) -> Self {
        Self(Kind::Acknowledged(command.sequence))
    }
}

/// Up to 10,000 events, oldest first. The server counts a batch once however often it is sent.
#[derive(Debug, Clone)]
pub struct Batch {
    id: u64,
    events: Vec<pb::Event>,
}

impl Batch {
    /// Gives the events an id.
    pub fn new(events: impl IntoIterator<Item = Event>) -> Self {
        let events = events
            .into_iter()
            .map(|Event(kind)| pb::Event { kind: Some(kind) });
        Self {
            id: fastrand::u64(1..),
            events: events.collect(),
        }
    }

    pub(super) fn to_request(&self, cache: String) -> pb::ReportRequest {
        pb::ReportRequest {
            cache,
            events: self.events.clone(),
            batch_id: self.id,
            time_s: None,
        }
    }
}

/// An object on the edge's disk.
#[derive(Debug, Clone)]
pub struct HeldObject(pub(super) pb::HeldObject);

impl HeldObject {
    /// A size or a generation that the edge does not know is 0.
    pub fn new(key: Key, generation: u64, size_bytes: u64) -> Self {
        Self(pb::HeldObject {
            object: Some(key.into()),
            size_bytes,
            generation,
        })
    }
}
