//! Pauses guessing where the edge cannot fetch or keep what is guessed, as on a site whose media need
//! a viewer's cookie.

use std::time::Duration;

use hashlink::LruCache;

use super::payoff::GuessKind;
use crate::model::{Fingerprint, Time};

const REMEMBERED_FETCHES: usize = 4096;
/// A kind of guess pauses after this many of its fetches have failed in a row.
const TOLERATED: u32 = 4;
/// The first pause is a second, and each further failure doubles it up to this.
const LONGEST_PAUSE: Duration = Duration::from_mins(10);

#[derive(Debug, Clone, Copy, Default)]
struct Streak {
    failures: u32,
    paused_until: Time,
}

#[derive(Debug)]
pub struct Failures {
    under_way: LruCache<Fingerprint, GuessKind>,
    streaks: [Streak; GuessKind::ALL.len()],
}

impl Default for Failures {
    fn default() -> Self {
        Self {
            under_way: LruCache::new(REMEMBERED_FETCHES),
            streaks: Default::default(),
        }
    }
}

impl Failures {
    pub fn is_paused(&self, now: Time, kind: GuessKind) -> bool {
        now < self.streaks[kind as usize].paused_until
    }

    pub fn begin_fetch(&mut self, object: Fingerprint, kind: GuessKind) {
        self.under_way.insert(object, kind);
    }

    /// Takes the end of any fill, whether or not it was for a guess.
    pub fn end_fetch(&mut self, now: Time, object: Fingerprint, is_stored: bool) {
        if self.under_way.is_empty() {
            return;
        }
        let Some(kind) = self.under_way.remove(&object) else {
            return;
        };
        let streak = &mut self.streaks[kind as usize];
        if is_stored {
            *streak = Streak::default();
            return;
        }
        streak.failures = streak.failures.saturating_add(1);
        if let Some(doublings) = streak.failures.checked_sub(TOLERATED) {
            let pause = Duration::from_secs(2u64.saturating_pow(doublings));
            streak.paused_until = now + pause.min(LONGEST_PAUSE);
        }
    }
}
