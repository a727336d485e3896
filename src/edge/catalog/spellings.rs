//! Viewers can spell one URL's query in endless ways, and each would be a video of its own.

use hashlink::LruCache;

use crate::edge::query;

const REMEMBERED_PATHS: usize = 100_000;
const MAX_SPELLINGS: u32 = 16;

/// How many ids each path has had.
pub struct Spellings(LruCache<String, u32>);

impl Default for Spellings {
    fn default() -> Self {
        Self(LruCache::new(REMEMBERED_PATHS))
    }
}

impl Spellings {
    /// Counts a new id. Returns false if its path has had too many.
    pub fn admit(&mut self, id: &str) -> bool {
        let (path, _) = query::split(id);
        let count = self.0.remove(path).unwrap_or(0).saturating_add(1);
        self.0.insert(path.into(), count);
        count <= MAX_SPELLINGS
    }
}
