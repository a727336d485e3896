//! A plain LRU cache of the same size, simulated beside the real one, to measure what is gained.
//!
//! It runs on a sample of the keys. What the real cache fetches and waits for is counted on the same
//! sample, so most of the sampling error falls on both sides alike.

use hashlink::LinkedHashSet;

use super::demand::Session;
use crate::{
    model::{Bytes, Fingerprint, Link},
    policy::SampledLru,
};

/// The most lead-in requests that are expected at once.
const MAX_LEAD_INS: usize = 1024;

/// One cost under a plain cache, and under this one.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Compared {
    pub plain: f64,
    pub own: f64,
}

impl Compared {
    pub fn add(&mut self, other: Self) {
        self.plain += other.plain;
        self.own += other.own;
    }
}

/// One GOP of the window that a viewer needs in order to start.
pub struct Awaited {
    pub object: Fingerprint,
    pub size: Bytes,
    /// This cache makes the viewer wait for it.
    pub is_missing: bool,
    /// Another viewer's miss is fetching it, so a plain cache would not have it yet either.
    pub is_arriving: bool,
}

#[derive(Debug)]
pub struct Baseline {
    pub(super) lru: SampledLru,
    /// The requests that early starts are about to add, which a plain cache would not get.
    pub(super) lead_ins: LinkedHashSet<u64>,
}

impl Baseline {
    pub fn new(max_objects: usize) -> Self {
        Self {
            lru: SampledLru::new(max_objects),
            lead_ins: LinkedHashSet::new(),
        }
    }

    /// The origin bytes that a viewer's request stands for. `is_fetched` says whether this cache
    /// went to the origin for it.
    pub fn request(
        &mut self,
        (object, size): (Fingerprint, Bytes),
        session: Session,
        is_fetched: bool,
        capacity: Bytes,
    ) -> Option<Compared> {
        let bytes = self.stands_for(object, size)?;
        let is_lead_in = !self.lead_ins.is_empty() && self.lead_ins.remove(&key(session, object));
        // A plain cache would not empty itself for an object that cannot fit.
        let plain_misses =
            !is_lead_in && (size > capacity || self.lru.request(object, size, capacity));
        Some(Compared {
            plain: bytes * f64::from(plain_misses),
            own: bytes * f64::from(is_fetched),
        })
    }

    /// The object's size times the sampling factor. `None` if it is not sampled.
    pub fn stands_for(&self, object: Fingerprint, size: Bytes) -> Option<f64> {
        (self.lru.samples(object)).then(|| size as f64 * self.lru.scale())
    }

    /// The seconds of waiting that a start stands for.
    pub fn start(&self, window: &[Awaited], link: Link) -> Compared {
        let sampled = || window.iter().filter(|gop| self.lru.samples(gop.object));
        let wait_s = |is_missing: &dyn Fn(&Awaited) -> bool| {
            let missing = sampled().filter(|gop| is_missing(gop));
            let bytes: Bytes = missing.map(|gop| gop.size).sum();
            if bytes == 0 {
                return 0.0;
            }
            // A window waits for the latency once, so the latency is shared out among its GOPs.
            let unsampled = 1.0 - sampled().count() as f64 / window.len() as f64;
            (link.seconds_to_fetch(bytes) - link.latency.as_secs_f64() * unsampled)
                * self.lru.scale()
        };
        Compared {
            plain: wait_s(&|gop| gop.is_arriving || self.lru.size_of(gop.object).is_none()),
            own: wait_s(&|gop| gop.is_missing),
        }
    }

    pub fn expect_lead_in(&mut self, session: Session, object: Fingerprint) {
        if self.lru.samples(object) {
            self.lead_ins.insert(key(session, object));
            if self.lead_ins.len() > MAX_LEAD_INS {
                self.lead_ins.pop_front();
            }
        }
    }

    /// The edge had this object without the cache's doing, so a plain cache has it too.
    pub fn adopt(&mut self, object: Fingerprint, size: Bytes, capacity: Bytes) {
        if self.lru.samples(object) && size <= capacity {
            self.lru.request(object, size, capacity);
        }
    }

    /// A fill has shown the object's true size.
    pub fn correct_size(&mut self, object: Fingerprint, size: Bytes, capacity: Bytes) {
        if self.lru.size_of(object).is_some_and(|guess| guess != size) {
            self.lru.remove(object);
            self.adopt(object, size, capacity);
        }
    }

    /// The object has expired, was purged or cannot be stored, as it would in a plain cache.
    pub fn forget(&mut self, object: Fingerprint) {
        if self.lru.samples(object) {
            self.lru.remove(object);
        }
    }
}

fn key(session: Session, object: Fingerprint) -> u64 {
    object.0 ^ session.0.map_or(0, |session| session.0)
}
