//! The pauses between the attempts of a retry loop.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Pauses that double up to a limit. Each is shortened at random by up to half, so that callers who
/// failed together do not all retry together.
pub struct Backoff {
    schedule: ExponentialBuilder,
    pauses: ExponentialBackoff,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        // The crate's jitter adds up to the whole delay again, so it is given half of each.
        let schedule = ExponentialBuilder::new()
            .with_min_delay(first / 2)
            .with_max_delay(longest / 2)
            .with_jitter()
            .without_max_times();
        Self {
            schedule,
            pauses: schedule.build(),
        }
    }

    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }

    /// Goes back to the first pause, after a success.
    #[cfg_attr(not(feature = "server"), expect(dead_code))]
    pub fn reset(&mut self) {
        self.pauses = self.schedule.build();
    }

    fn next_pause(&mut self) -> Duration {
        self.pauses.next().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_limit_and_begin_again_after_a_reset() {
        let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(600));
        for _ in 0..2 {
            for most in [100, 200, 400, 600, 600, 600] {
                let pause = backoff.next_pause().as_millis();
                assert!(
                    (most / 2 - 1..=most + 1).contains(&pause),
                    "{pause} of {most}"
                );
            }
            backoff.reset();
        }
    }

    #[test]
    fn callers_who_fail_together_pause_for_different_times() {
        let first_pause =
            || Backoff::new(Duration::from_secs(1), Duration::from_secs(1)).next_pause();
        let one = first_pause();
        assert!((0..20).any(|_| first_pause() != one));
    }
}
