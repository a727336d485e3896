//! Long work on a cache that is serving requests.
//!
//! Letting go of the lock after each turn is not enough: every request would then wait a turn, and
//! a queue would build up. So the work also rests, for as long as requests keep coming.

use std::{
    thread,
    time::{Duration, Instant},
};

use super::{
    background::{self, Priority},
    cache_handle::CacheHandle,
};
use crate::engine::{Cache, CacheAccess};

const SHIFT: Duration = Duration::from_micros(100);
/// Requests have the lock nine tenths of the time.
const REST_PER_SHIFT: u32 = 9;
const LONGEST_REST: Duration = Duration::from_millis(3);
const QUIET_AFTER: Duration = Duration::from_millis(20);

pub struct Throttled<'a> {
    handle: &'a CacheHandle,
    /// As the last turn left it. Any other shows that a request came in between.
    revision: Option<u64>,
    last_request: Option<Instant>,
    shift_began: Instant,
}

impl<'a> Throttled<'a> {
    pub fn new(handle: &'a CacheHandle) -> Self {
        Self {
            handle,
            revision: None,
            last_request: None,
            shift_began: Instant::now(),
        }
    }
}

impl CacheAccess for Throttled<'_> {
    fn with_lock<T>(&mut self, step: impl FnOnce(&mut Cache) -> T) -> T {
        if self
            .last_request
            .is_some_and(|at| at.elapsed() < QUIET_AFTER)
            && self.shift_began.elapsed() >= SHIFT
        {
            thread::sleep(LONGEST_REST.min(self.shift_began.elapsed() * REST_PER_SHIFT));
            self.shift_began = Instant::now();
        }
        self.handle.with_fairly(|cache| {
            if self.revision.is_some_and(|left| left != cache.revision()) {
                self.last_request = Some(Instant::now());
            }
            let result = step(cache);
            self.revision = Some(cache.revision());
            result
        })
    }

    fn unlocked<T: Send>(&mut self, rows: usize, work: impl FnOnce() -> T + Send) -> T {
        match self.last_request {
            Some(_) => background::run(Priority::Low, rows, work),
            None => work(),
        }
    }
}
