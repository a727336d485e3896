//! The requests of some of the viewers, from which a log's naming is learned.

use crate::{model::Map, sim::logs::access_log::entry::Entry};

const MAX_REQUESTS: usize = 40_000;
/// Once the sample has been full, each viewer keeps only so many, so that there are many viewers.
const REQUESTS_PER_VIEWER: usize = 60;

#[derive(Default)]
pub struct Sample {
    viewers: Map<u64, Vec<Entry>>,
    requests: usize,
    /// How often it has been full. Each time after the first leaves out half of the viewers.
    times_full: u32,
}

impl Sample {
    pub fn offer(&mut self, entry: &Entry) {
        if !Self::includes(self.times_full, entry.viewer) {
            return;
        }
        let own = self.viewers.entry(entry.viewer).or_default();
        if self.times_full == 0 || own.len() < REQUESTS_PER_VIEWER {
            own.push(entry.clone());
            self.requests += 1;
        }
        if self.requests > MAX_REQUESTS {
            self.times_full += 1;
            self.viewers.retain(|&viewer, own| {
                own.truncate(REQUESTS_PER_VIEWER);
                own.shrink_to_fit();
                Self::includes(self.times_full, viewer)
            });
            self.requests = self.viewers.values().map(Vec::len).sum();
        }
    }

    /// A viewer is a hash, so its last bits are as good as random.
    fn includes(times_full: u32, viewer: u64) -> bool {
        viewer.trailing_zeros() + 1 >= times_full
    }

    /// By viewer, and then by time.
    pub fn into_entries(self) -> Vec<Entry> {
        let mut entries: Vec<_> = self.viewers.into_values().flatten().collect();
        entries.sort_by_key(|entry| (entry.viewer, entry.micros));
        entries
    }
}
