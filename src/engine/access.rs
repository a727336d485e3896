//! Work that is too long to do while requests wait.
//!
//! It is cut into turns of about a page of rows each. Anything may happen to the cache between two.

use super::Cache;
use crate::policy::popularity::Curve;

/// A cache that others may be using.
pub trait CacheAccess {
    /// Runs `step` with the cache to itself.
    fn with_lock<T>(&mut self, step: impl FnOnce(&mut Cache) -> T) -> T;

    /// Runs `work`, which goes through about `rows` rows and has no need of the cache.
    fn unlocked<T: Send>(&mut self, _rows: usize, work: impl FnOnce() -> T + Send) -> T {
        work()
    }

    /// Works on page after page, one a turn, until there is none.
    fn each_page(&mut self, mut work: impl FnMut(&mut Cache, usize) -> Option<()>) {
        (0..).find(|&page| self.with_lock(|cache| work(cache, page)).is_none());
    }

    /// Reads page after page, one a turn, until there is none.
    fn pages<T: Send>(&mut self, read: impl FnMut(&mut Cache, usize) -> Option<Vec<T>>) -> Vec<T> {
        self.pages_then(read, |rows| rows)
    }

    /// Reads all pages, and hands their rows to `finish`, [aside](Self::unlocked).
    fn pages_then<T: Send, U: Send>(
        &mut self,
        mut read: impl FnMut(&mut Cache, usize) -> Option<Vec<T>>,
        finish: impl FnOnce(Vec<T>) -> U + Send,
    ) -> U {
        let pages = (0..).map_while(|page| self.with_lock(|cache| read(cache, page)));
        let pages: Vec<Vec<T>> = pages.collect();
        let count = pages.iter().map(Vec::len).sum();
        self.unlocked(count, || {
            let mut rows = Vec::with_capacity(count);
            pages.into_iter().for_each(|page| rows.extend(page));
            finish(rows)
        })
    }

    /// Reads every rendition's demand, in the same order on every run. One can be large, so each
    /// has a turn of its own.
    fn curves<T>(&mut self, mut read: impl FnMut(&Curve) -> Option<T>) -> impl Iterator<Item = T> {
        let mut contents = self.pages(|cache, page| {
            let curves = cache.popularity.page(page)?;
            Some(curves.map(|curve| curve.rendition.content).collect())
        });
        contents.sort_unstable();
        contents.dedup();
        contents.into_iter().filter_map(move |content| {
            self.with_lock(|cache| read(cache.popularity.curve_of(content)?))
        })
    }
}

/// A cache that nobody else is using.
impl CacheAccess for Cache {
    fn with_lock<T>(&mut self, step: impl FnOnce(&mut Cache) -> T) -> T {
        step(self)
    }
}
