//! The kinds of guess, and how often each has been right lately.

use crate::model::Bytes;

/// A kind of guess is acted on while viewers ask for this share of its bytes.
const WORTHWHILE: f64 = 0.75;
/// Each outcome multiplies the earlier ones by this, so about the last fifty count.
const DECAY: f64 = 0.98;
/// A new kind is trusted as if this many guesses had been right.
const BENEFIT_OF_DOUBT: f64 = 4.0;

/// What a guess rests on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum GuessKind {
    /// The viewer has begun a window, and will want the rest.
    Window,
    /// The viewer has begun in one track, and will want the others, such as the sound.
    OtherTrack,
    /// The viewer has picked a rendition, and will begin where viewers usually do.
    UsualStart,
    /// The viewer has opened a video, and will also pick the rendition that viewers usually do.
    UsualRendition,
    /// The player has named the object.
    PlayerHint,
    /// The origin has named the object.
    OriginHint,
}

impl GuessKind {
    pub const ALL: [Self; 6] = [
        Self::Window,
        Self::OtherTrack,
        Self::UsualStart,
        Self::UsualRendition,
        Self::PlayerHint,
        Self::OriginHint,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Window => "window",
            Self::OtherTrack => "other_track",
            Self::UsualStart => "usual_start",
            Self::UsualRendition => "usual_rendition",
            Self::PlayerHint => "player_hint",
            Self::OriginHint => "origin_hint",
        }
    }

    pub fn is_hint(self) -> bool {
        matches!(self, Self::PlayerHint | Self::OriginHint)
    }
}

/// Decaying sums over the guesses of one kind, whether or not they were fetched. So a kind that has
/// been stopped comes back once it would pay again, and finding that out costs no traffic.
#[derive(Debug, Clone, Copy, Default)]
pub struct Payoff {
    guesses: f64,
    bytes: f64,
    used_bytes: f64,
}

impl Payoff {
    pub fn record(&mut self, size: Bytes, was_used: bool) {
        self.guesses = self.guesses * DECAY + 1.0;
        self.bytes = self.bytes * DECAY + size as f64;
        self.used_bytes = self.used_bytes * DECAY + size as f64 * f64::from(was_used);
    }

    pub fn pays(&self) -> bool {
        let trusted_bytes = BENEFIT_OF_DOUBT * self.bytes / self.guesses.max(1.0);
        self.used_bytes + trusted_bytes >= WORTHWHILE * (self.bytes + trusted_bytes)
    }
}
