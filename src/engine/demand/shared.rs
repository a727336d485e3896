//! Requests for objects that several titles list, such as an advert before the film.
//!
//! Until a viewer asks for an object of one title alone, nothing says which it is playing. Its
//! requests wait here, and are counted once that is known.

use hashlink::LruCache;

use super::Session;
use crate::model::{Fingerprint, MediaKind, Part};

const MAX_VIEWERS: usize = 100_000;
/// A viewer who plays more shared GOPs than this in a row is counted for the title that owns them.
const MAX_WAITING_GOPS: u32 = 64;

/// Which title a request for a shared object counts for.
pub enum Attribution {
    To(Part),
    Later { is_start: bool },
}

#[derive(Debug)]
pub struct SharedRequests {
    /// The first GOP that waits, and how many do.
    waiting: LruCache<(Fingerprint, MediaKind), (Fingerprint, u32)>,
}

impl Default for SharedRequests {
    fn default() -> Self {
        Self {
            waiting: LruCache::new(MAX_VIEWERS),
        }
    }
}

impl SharedRequests {
    pub fn defer(&mut self, session: Fingerprint, gop: &Part) -> Attribution {
        let viewer = (session, gop.rendition.kind);
        let (first, before) = self
            .waiting
            .remove(&viewer)
            .unwrap_or((gop.fingerprint(), 0));
        if before >= MAX_WAITING_GOPS {
            return Attribution::To(gop.clone());
        }
        self.waiting.insert(viewer, (first, before + 1));
        Attribution::Later {
            is_start: before == 0,
        }
    }

    /// The viewer asks for a GOP that is not shared. Returns the GOPs of its rendition that were
    /// waiting.
    pub fn settle(&mut self, Session(session): Session, gop: &Part) -> Vec<Part> {
        let session = session.filter(|_| !self.waiting.is_empty());
        let Some((first, count)) =
            session.and_then(|it| self.waiting.remove(&(it, gop.rendition.kind)))
        else {
            return Vec::new();
        };
        let rendition = &gop.rendition;
        let found = (0..gop.index).rfind(|&index| rendition.fingerprint(index) == first);
        let gops = found
            .into_iter()
            .flat_map(|first| first..gop.index.min(first + count));
        gops.map(|index| Part::new(rendition, index)).collect()
    }
}
