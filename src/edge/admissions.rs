//! Fills that the service has admitted and the edge has not finished, and evictions that could
//! collide with them.

use std::time::{Duration, Instant};

use hashlink::{LinkedHashMap, LruCache};

use super::stored_copy::Locator;
use crate::model::{Key, Set};

/// An admission that nothing has settled by then is forgotten. The service's own timeout is shorter.
const MAX_AGE: Duration = Duration::from_mins(15);
/// A request is logged when its download ends, which is seldom later than this.
const LOG_DELAY: Duration = Duration::from_secs(30);
const MAX_PENDING: usize = 100_000;
const REMEMBERED_EVICTIONS: usize = 4096;

/// The service's answer about a fill. It is `Awaited` only for a presumed fill, which a busy edge
/// begins before the service has answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Approval {
    Given,
    Awaited,
    Refused,
}

#[derive(Debug, Clone)]
pub struct Pending {
    pub generation: u64,
    pub approval: Approval,
    /// Where the copy will appear. `None` for a prefetch, whose end the worker hears of directly.
    pub locator: Option<Locator>,
    since: Instant,
}

pub struct Admissions {
    /// Oldest first.
    pending: LinkedHashMap<Key, Pending>,
    evicting: Set<Key>,
    /// A hit can be logged after its object was evicted, and must not bring the object back.
    recently_evicted: LruCache<Key, Instant>,
}

impl Default for Admissions {
    fn default() -> Self {
        Self {
            pending: LinkedHashMap::new(),
            evicting: Set::default(),
            recently_evicted: LruCache::new(REMEMBERED_EVICTIONS),
        }
    }
}

impl Admissions {
    /// Notes a verdict to store. Returns false while the object is being evicted, since the new
    /// copy could be removed with the old one.
    pub fn expect(&mut self, key: &Key, generation: u64, locator: Option<Locator>) -> bool {
        self.insert(key, generation, Approval::Given, locator)
    }

    fn insert(
        &mut self,
        key: &Key,
        generation: u64,
        approval: Approval,
        locator: Option<Locator>,
    ) -> bool {
        if self.evicting.contains(key) {
            return false;
        }
        if self.pending.len() >= MAX_PENDING {
            self.pending.pop_front();
        }
        let pending = Pending {
            generation,
            approval,
            locator,
            since: Instant::now(),
        };
        self.pending.insert(key.clone(), pending);
        true
    }

    /// Notes a fill that begins before the service has answered. Returns false if anything else is
    /// under way for the object.
    pub fn presume(&mut self, key: &Key, locator: &Locator) -> bool {
        !self.pending.contains_key(key)
            && self.insert(key, 0, Approval::Awaited, Some(locator.clone()))
    }

    /// Notes the service's answer for a presumed fill. Returns false if the fill is over already.
    pub fn answer(&mut self, key: &Key, approval: Approval, generation: u64) -> bool {
        let Some(pending) = self.pending.get_mut(key) else {
            return false;
        };
        if pending.approval == Approval::Awaited {
            (pending.approval, pending.generation) = (approval, generation);
        }
        true
    }

    pub fn get(&self, key: &Key) -> Option<&Pending> {
        self.pending.get(key)
    }

    pub fn settle(&mut self, key: &Key) -> Option<Pending> {
        self.recently_evicted.remove(key);
        self.pending.remove(key)
    }

    /// The viewers' fills that have been pending for at least `age`.
    pub fn older_than(&mut self, age: Duration) -> Vec<(Key, Locator)> {
        while (self.pending.front()).is_some_and(|(_, oldest)| oldest.since.elapsed() > MAX_AGE) {
            self.pending.pop_front();
        }
        self.pending
            .iter()
            .take_while(|(_, pending)| pending.since.elapsed() >= age)
            .filter_map(|(key, pending)| Some((key.clone(), pending.locator.clone()?)))
            .collect()
    }

    pub fn begin_eviction(&mut self, key: &Key) {
        self.evicting.insert(key.clone());
    }

    pub fn end_eviction(&mut self, key: Key) {
        self.evicting.remove(&key);
        self.recently_evicted.insert(key, Instant::now());
    }

    /// Whether a hit that is logged now was probably served before an eviction.
    pub fn was_just_evicted(&self, key: &Key) -> bool {
        let evicted_at = self.recently_evicted.peek(key);
        !self.pending.contains_key(key) && evicted_at.is_some_and(|time| time.elapsed() < LOG_DELAY)
    }
}
