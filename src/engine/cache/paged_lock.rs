//! Lets long jobs, such as plans and checkpoints, use a cache in short locked steps, so that
//! requests can run in between.
//!
//! It takes the cache's lock for about a page of rows at a time. Any request may run in between.

use super::Cache;
use crate::{collections::Paging, model::Fingerprint, policy::Curve};

/// Access to a cache that others may be using.
pub trait CacheAccess {
    fn with_lock<T>(&mut self, step: impl FnOnce(&mut Cache) -> T) -> T;

    /// Runs `work`, which goes through about `rows` rows and does not need the cache.
    fn unlocked<T: Send>(&mut self, _rows: usize, work: impl FnOnce() -> T + Send) -> T {
        work()
    }

    /// Calls `work` for page 0, 1 and so on, taking the lock once for each.
    fn each_page(&mut self, mut work: impl FnMut(&mut Cache, usize) -> Paging) {
        (0..).find(|&page| self.with_lock(|cache| work(cache, page)) == Paging::Done);
    }

    /// Collects the rows of all pages. `read` returns `None` past the last page.
    fn pages<T: Send>(&mut self, read: impl FnMut(&mut Cache, usize) -> Option<Vec<T>>) -> Vec<T> {
        self.pages_then(read, |rows| rows)
    }

    /// Like [`Self::pages`], and then runs `finish` on the rows without the lock.
    fn pages_then<T: Send, U: Send>(
        &mut self,
        read: impl FnMut(&mut Cache, usize) -> Option<Vec<T>>,
        finish: impl FnOnce(Vec<T>) -> U + Send,
    ) -> U {
        self.sized_pages_then(0, read, finish)
    }

    /// Like [`Self::pages_then`] for about `expected` rows, which are then never moved in memory.
    fn sized_pages_then<T: Send, U: Send>(
        &mut self,
        expected: usize,
        mut read: impl FnMut(&mut Cache, usize) -> Option<Vec<T>>,
        finish: impl FnOnce(Vec<T>) -> U + Send,
    ) -> U {
        let mut rows = Vec::with_capacity(expected + expected / 8);
        for page in (0..).map_while(|page| self.with_lock(|cache| read(cache, page))) {
            rows.extend(page);
        }
        self.unlocked(rows.len(), || finish(rows))
    }

    /// Every rendition that has a popularity curve, in the same order on every run.
    fn renditions_in_demand(&mut self) -> Vec<Fingerprint> {
        let mut renditions = self.pages(|cache, page| {
            let curves = cache.demand.popularity.page(page)?;
            Some(curves.map(|curve| curve.rendition.content).collect())
        });
        renditions.sort_unstable();
        renditions.dedup();
        renditions
    }

    /// Reads the popularity of these renditions. One can have many GOPs, so the lock is taken once
    /// for each.
    fn curves_of<T>(
        &mut self,
        renditions: impl IntoIterator<Item = Fingerprint>,
        mut read: impl FnMut(&Curve) -> Option<T>,
    ) -> impl Iterator<Item = T> {
        renditions.into_iter().filter_map(move |content| {
            self.with_lock(|cache| read(cache.demand.popularity.curve_of(content)?))
        })
    }

    fn curves<T>(&mut self, read: impl FnMut(&Curve) -> Option<T>) -> impl Iterator<Item = T> {
        let renditions = self.renditions_in_demand();
        self.curves_of(renditions, read)
    }
}

/// A cache that nobody else is using needs no lock.
impl CacheAccess for Cache {
    fn with_lock<T>(&mut self, step: impl FnOnce(&mut Cache) -> T) -> T {
        step(self)
    }
}
