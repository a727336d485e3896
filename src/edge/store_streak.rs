//! Notices when the service admits every miss of a busy edge, so that the sidecar can say "store"
//! without waiting for it. The service is still asked about each miss, but in batches.

use std::time::{Duration, Instant};

use crate::client::Verdict;

/// This many admissions in a row within a [`PERIOD`] begin a streak. At a lower rate, a batch would
/// seldom have more than one miss.
pub const ADMISSIONS: u32 = 250;
const PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct StoreStreak {
    /// When the present count began, and the count.
    counted: Option<(Instant, u32)>,
    holds_until: Option<Instant>,
}

impl StoreStreak {
    pub fn observe(&mut self, verdict: Verdict, now: Instant) {
        if !matches!(verdict, Verdict::Store { .. }) {
            *self = Self::default();
            return;
        }
        let recent = self.counted.filter(|&(since, _)| now < since + PERIOD);
        let (since, count) = recent.unwrap_or((now, 0));
        self.counted = Some((since, count + 1));
        if count + 1 == ADMISSIONS {
            (self.counted, self.holds_until) = (None, Some(now + PERIOD));
        }
    }

    pub fn holds(&self, now: Instant) -> bool {
        self.holds_until.is_some_and(|end| now < end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The streak after 1,000 admissions at this pace, and the time of the last.
    fn admitted(apart: Duration) -> (StoreStreak, Instant) {
        let (mut streak, mut now) = (StoreStreak::default(), Instant::now());
        for generation in 0..1000 {
            now += apart;
            streak.observe(Verdict::Store { generation }, now);
        }
        (streak, now)
    }

    #[test]
    fn only_a_busy_edge_has_a_streak_and_it_lapses() {
        let (quiet, now) = admitted(Duration::from_millis(5));
        assert!(!quiet.holds(now));
        let (busy, now) = admitted(Duration::from_millis(3));
        assert!(busy.holds(now) && !busy.holds(now + PERIOD));
    }

    #[test]
    fn any_other_verdict_ends_it() {
        for verdict in [Verdict::Pass, Verdict::Undecided] {
            let (mut streak, now) = admitted(Duration::ZERO);
            streak.observe(verdict, now);
            streak.observe(Verdict::Store { generation: 1 }, now);
            assert!(!streak.holds(now));
        }
    }
}
