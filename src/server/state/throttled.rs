//! Paces long jobs on a busy cache, so that its lock is free for requests nine tenths of the time.
//!
//! Releasing the lock after each page is not enough: every request would then wait for one page, and
//! a queue would build up. So the work also sleeps between pages while requests keep coming.

use std::{
    thread,
    time::{Duration, Instant},
};

use super::cache_handle::CacheHandle;
use crate::{
    engine::{Cache, CacheAccess},
    server::runtime::background::{self, Priority},
};

const WORK_SLICE: Duration = Duration::from_micros(100);
/// Requests have the lock nine tenths of the time.
const REST_PER_SLICE: u32 = 9;
const LONGEST_REST: Duration = Duration::from_millis(3);
const QUIET_AFTER: Duration = Duration::from_millis(20);

struct Throttled<'a> {
    handle: &'a CacheHandle,
    /// The cache's revision after our last page. A different one shows that a request has run since.
    revision: Option<u64>,
    last_request: Option<Instant>,
    slice_began: Instant,
}

impl CacheHandle {
    /// Access for long work, on a thread that may sleep.
    pub fn throttled(&self) -> impl CacheAccess {
        Throttled {
            handle: self,
            revision: None,
            last_request: None,
            slice_began: Instant::now(),
        }
    }
}

impl CacheAccess for Throttled<'_> {
    fn with_lock<T>(&mut self, step: impl FnOnce(&mut Cache) -> T) -> T {
        if self
            .last_request
            .is_some_and(|at| at.elapsed() < QUIET_AFTER)
            && self.slice_began.elapsed() >= WORK_SLICE
        {
            thread::sleep(LONGEST_REST.min(self.slice_began.elapsed() * REST_PER_SLICE));
            self.slice_began = Instant::now();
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
