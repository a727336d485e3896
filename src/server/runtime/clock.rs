//! Where the server's time comes from.

use std::time::{Instant, SystemTime};

use serde::Deserialize;

use crate::model::{Invalid, Time, seconds};

/// Generations start from the time in microseconds. One from an earlier ledger with a wrong clock
/// is at most this far ahead.
const CLOCK_ERROR_MICROS: u64 = 20 * 365 * 86_400_000_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ClockSource {
    /// This machine's clock
    #[default]
    System,
    /// The `time_s` of each request, for `cuepoint replay --server`
    Requests,
}

/// Reads the wall clock once and then counts on from it, so a jump of that clock changes nothing.
#[derive(Debug, Clone, Copy)]
pub struct Clock {
    source: ClockSource,
    started_at: Time,
    started: Instant,
}

impl Clock {
    pub fn new(source: ClockSource) -> Self {
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            source,
            started_at: Time::ZERO + since_1970,
            started: Instant::now(),
        }
    }

    pub fn follows_requests(&self) -> bool {
        self.source == ClockSource::Requests
    }

    /// Under the request clock this is zero. A cache's time never runs backwards, so zero leaves it
    /// unchanged.
    pub fn now(&self) -> Time {
        match self.source {
            ClockSource::System => self.wall(),
            ClockSource::Requests => Time::ZERO,
        }
    }

    /// The time that a loaded checkpoint is moved to. Under the request clock it keeps its own.
    pub fn resume_at(&self) -> Option<Time> {
        (!self.follows_requests()).then(|| self.now())
    }

    /// `None` if the request has no time, or its time does not count.
    pub fn of_request(&self, time_s: Option<f64>) -> Result<Option<Time>, Invalid> {
        let time = time_s.map(|time_s| seconds("time_s", time_s)).transpose()?;
        Ok(time
            .filter(|_| self.follows_requests())
            .map(|time| Time::ZERO + time))
    }

    /// The time in microseconds. It is above every number that earlier ledgers used, since none
    /// uses a million numbers a second for long.
    pub fn new_epoch(&self) -> u64 {
        self.wall().0.max(1) as u64
    }

    /// Above this, a generation cannot be from any ledger.
    pub fn highest_generation(&self) -> u64 {
        self.new_epoch() + CLOCK_ERROR_MICROS
    }

    fn wall(&self) -> Time {
        self.started_at + self.started.elapsed()
    }
}
