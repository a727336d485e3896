//! Points in time, and hours of the day. Callers supply the time: nothing here reads a clock.

use std::{
    fmt,
    ops::{Add, Sub},
    str::FromStr,
    time::Duration,
};

/// Microseconds since 1970, UTC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub i64);

impl Time {
    pub const ZERO: Self = Self(0);

    /// The time since `earlier`, or zero if that is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).max(0) as u64)
    }

    pub fn seconds_since(self, earlier: Self) -> f64 {
        self.0.saturating_sub(earlier.0).max(0) as f64 * 1e-6
    }

    fn minute_of_day(self) -> u16 {
        self.0.div_euclid(60_000_000).rem_euclid(24 * 60) as u16
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let micros = i64::try_from(duration.as_micros()).unwrap_or(i64::MAX);
        Self(self.0.saturating_add(micros))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        let micros = i64::try_from(duration.as_micros()).unwrap_or(i64::MAX);
        Self(self.0.saturating_sub(micros))
    }
}

/// A stretch of each day, in UTC. It may cross midnight.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hours {
    from_minute: u16,
    until_minute: u16,
}

impl Hours {
    pub fn contains(self, time: Time) -> bool {
        let minute = time.minute_of_day();
        if self.from_minute < self.until_minute {
            (self.from_minute..self.until_minute).contains(&minute)
        } else {
            minute >= self.from_minute || minute < self.until_minute
        }
    }
}

impl FromStr for Hours {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        fn minute(clock: &str) -> Option<u16> {
            let (hour, minute) = clock.trim().split_once(':')?;
            let (hour, minute): (u8, u8) = (hour.parse().ok()?, minute.parse().ok()?);
            let total = u16::from(hour) * 60 + u16::from(minute);
            (minute < 60 && total <= 24 * 60).then_some(total)
        }
        let ends = text.split_once('-');
        match ends.and_then(|(from, until)| minute(from).zip(minute(until))) {
            Some((from_minute, until_minute)) if from_minute != until_minute => Ok(Self {
                from_minute,
                until_minute,
            }),
            _ => Err(format!(
                "{text:?} is not two different times of day, such as \"01:00-06:00\""
            )),
        }
    }
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clock = |minute: u16| format!("{:02}:{:02}", minute / 60, minute % 60);
        write!(
            f,
            "{}-{}",
            clock(self.from_minute),
            clock(self.until_minute)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_may_cross_midnight() {
        let night: Hours = "22:30-6:00".parse().unwrap();
        let open = |minutes| night.contains(Time::ZERO + Duration::from_mins(minutes));
        assert!(open(0) && open(359) && open(22 * 60 + 30) && open(24 * 60 + 5));
        assert!(!open(360) && !open(22 * 60 + 29));
        assert_eq!(night.to_string(), "22:30-06:00");
    }

    #[test]
    fn impossible_hours_are_refused() {
        for text in ["", "1-6", "01:00-01:00", "25:00-01:00", "01:60-03:00"] {
            assert!(text.parse::<Hours>().is_err(), "{text}");
        }
    }
}
