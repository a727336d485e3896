//! An estimate of one player's buffer, made from the times of its requests. It tells whether the
//! player would stall if it were left to fetch by itself.

use std::time::Duration;

use crate::model::{Link, Part, Time};

#[derive(Debug, Clone, Copy)]
pub struct PlayerBuffer {
    /// When the player will have played all that it has asked for.
    runs_dry_at: Time,
    /// When its latest request will be complete.
    idle_at: Time,
    /// The fullest that its buffer has been at a request. It is taken to ask again at that level.
    target: Duration,
}

impl PlayerBuffer {
    /// The empty buffer of a start. A player keeps at least the `window` that it needs to begin.
    pub fn empty(now: Time, window: Duration) -> Self {
        Self {
            runs_dry_at: now,
            idle_at: now,
            target: window,
        }
    }

    /// Replaces the estimate with the level that the player has reported.
    pub fn set_level(&mut self, now: Time, level: Duration) {
        self.runs_dry_at = now + level;
    }

    pub fn note_request(&mut self, now: Time, gop: &Part, arrives_at: Time) {
        self.target = self.target.max(self.runs_dry_at.since(now));
        self.runs_dry_at = self.runs_dry_at.max(arrives_at) + gop.rendition.duration_of(gop.index);
        self.idle_at = arrives_at;
    }

    /// In how many seconds the GOP after the latest request is needed. It may be overdue.
    pub fn next_needed_in_s(&self, now: Time) -> f64 {
        self.runs_dry_at.seconds_since(now) - now.seconds_since(self.runs_dry_at)
    }

    /// The first of the `missing` GOPs after `latest` that the player's own request would bring
    /// too late, if none of them can begin before `link_free_at`.
    pub fn first_late(
        &self,
        latest: &Part,
        mut missing: impl Iterator<Item = u32>,
        link: Link,
        link_free_at: Time,
    ) -> Option<u32> {
        let (rendition, mut idle_at) = (&latest.rendition, self.idle_at.max(link_free_at));
        missing.find(|&gop| {
            let ahead = rendition.start_of(gop) - rendition.start_of(latest.index + 1);
            let needed_at = self.runs_dry_at + ahead;
            let asked_at = idle_at.max(needed_at - self.target);
            idle_at = asked_at + link.time_to_fetch(rendition.size(gop).bytes());
            idle_at > needed_at
        })
    }
}
