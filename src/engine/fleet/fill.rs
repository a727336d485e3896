//! Prefetches the starts that the fleet has shown to matter, likeliest first, before a viewer of this
//! cache asks for them.

use smallvec::SmallVec;

use crate::{
    engine::storage::{Purpose, Transaction},
    model::{Bytes, Object, Part},
    policy::fleet::{LikelyStart, Prior},
};

/// One operation looks at no more than this many starts, so that it never holds the lock for long.
const STEPS_PER_OPERATION: usize = 256;

/// A start is fetched if it is expected to be used this often while misses turn the cache over once.
/// The policy keeps a start for several turnovers, and what is used costs no extra bytes.
const LEAST_USES: f64 = 1.0 / 16.0;

type Parts = SmallVec<[Part; 8]>;

/// How much a cache may still prefetch for its fleet. It earns the share `fleet_fill` of the bytes
/// that it serves, and spends the bytes that it prefetches.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct FillBudget {
    pub served: f64,
    pub spent: f64,
}

impl FillBudget {
    /// A new cache counts as having served its capacity, so that it can start warm.
    fn left(&self, share: f64, capacity: Bytes) -> f64 {
        self.served.max(capacity as f64) * share - self.spent
    }

    /// No more than the capacity is ever saved up.
    fn earn(&mut self, bytes: f64, share: f64, capacity: Bytes) {
        self.served += bytes;
        self.spent = self.spent.max(self.served * share - capacity as f64);
    }
}

#[derive(Debug, Default)]
pub struct FleetFill {
    pub budget: FillBudget,
    /// The next place of the ranking to look at.
    cursor: usize,
    /// The bytes of the starts before it, held or not.
    bytes_before: Bytes,
}

impl FleetFill {
    pub fn restart(&mut self) {
        (self.cursor, self.bytes_before) = (0, 0);
    }

    /// A cache earns only as far as it trusts the fleet.
    pub fn earn(&mut self, served: Bytes, prior: &Prior, share: f64, capacity: Bytes) {
        (self.budget).earn(served as f64 * prior.trust(), share, capacity);
    }

    /// Returns the bytes ordered.
    pub fn order_prefetches(&mut self, storage: &mut Transaction<'_>) -> Bytes {
        let mut ordered = 0;
        for _ in 0..STEPS_PER_OPERATION {
            let Some(parts) = self.next_start(storage) else {
                break;
            };
            for part in parts {
                let size = part.size();
                // The windows of picture and sound may share an init object.
                if storage.is_missing(part.fingerprint()) && storage.can_fit(size) {
                    self.budget.spent += size as f64;
                    ordered += size;
                    storage.order_prefetch(Object::Listed(part), Purpose::Prefetch);
                }
            }
        }
        ordered
    }

    /// What the next start lacks. A start is fetched whole, so it waits until the budget covers that.
    fn next_start(&mut self, storage: &Transaction<'_>) -> Option<Parts> {
        let (settings, prior) = (storage.settings, storage.popularity.fleet.as_ref()?);
        let start = prior.ranking.starts().get(self.cursor)?;
        let left = self.budget.left(settings.fleet_fill, settings.capacity) as Bytes;
        if left == 0 || !storage.can_prefetch() || !storage.is_in_prefetch_hours() {
            return None;
        }
        if !is_likely_used(start, prior, storage) || self.bytes_before > settings.capacity / 2 {
            self.cursor = usize::MAX;
            return None;
        }
        let mut parts = parts_of(start, settings.rules.prefix_gops);
        let bytes = |parts: &[Part]| parts.iter().map(Part::size).sum::<Bytes>();
        let all_bytes = bytes(&parts);
        parts.retain(|it| storage.is_fetchable(it.fingerprint()) && !it.rendition.is_retired());
        if bytes(&parts) > left {
            return None;
        }
        (self.cursor, self.bytes_before) = (self.cursor + 1, self.bytes_before + all_bytes);
        Some(parts)
    }
}

fn is_likely_used(start: &LikelyStart, prior: &Prior, storage: &Transaction<'_>) -> bool {
    let per_turnover = storage.settings.capacity as f64 / prior.pool.bytes_per_start();
    let starts = per_turnover.min(prior.expected_starts(storage.now));
    start.chance * prior.trust() * starts >= LEAST_USES
}

/// The picture's window and the sound's, with their init objects.
fn parts_of(start: &LikelyStart, prefix: u32) -> Parts {
    let Part {
        rendition, index, ..
    } = &start.gop;
    let picture = rendition.parts_to_start(*index, prefix);
    let mut parts: Parts = picture.map(|part| Part::new(rendition, part)).collect();
    if let Some(sound) = &start.sound {
        let along = sound.parts_along(rendition, rendition.window(*index, prefix));
        parts.extend(along.map(|part| Part::new(sound, part)));
    }
    parts
}
