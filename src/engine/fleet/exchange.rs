//! Adds up what the caches of one fleet tell it.
//!
//! Nothing here is stored. A fleet that does not know a cache takes that cache's whole history, which
//! its checkpoint keeps, and from then on only its news. So a restart loses nothing, and a cache that
//! moves to another replica does not count twice.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::{
    model::Time,
    policy::fleet::{Pool, Ranking, Tally},
};

pub const EXCHANGE_INTERVAL: Duration = Duration::from_secs(2);
/// The starts are ranked again once this share of them is new, or the oldest new one has waited this
/// long.
const RERANK_SHARE: f64 = 0.01;
const RERANK_AFTER: Duration = Duration::from_mins(5);
const MAX_FORMER_MEMBERS: usize = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DigestKind {
    News,
    /// A history may come in several digests, which have the same number.
    History(u64),
}

#[derive(Debug)]
pub struct Digest {
    pub cache: String,
    pub kind: DigestKind,
    pub tallies: Vec<Tally>,
}

#[derive(Debug, Default)]
pub struct Fleet {
    pool: Pool,
    ranking: Ranking,
    /// The number of the history that was taken from each cache.
    histories: BTreeMap<String, u64>,
    unranked_starts: f64,
    ranked_at: Time,
    has_changed: bool,
}

impl Fleet {
    pub fn has_history_of(&self, cache: &str) -> bool {
        self.histories.contains_key(cache)
    }

    /// What a cache counted stays in the pool when it leaves. So it is remembered, and its history
    /// is not taken again if it comes back.
    pub fn set_members(&mut self, members: &BTreeSet<String>) {
        self.pool.members = members.len();
        if self.histories.len() > members.len() + MAX_FORMER_MEMBERS {
            self.histories.retain(|cache, _| members.contains(cache));
        }
    }

    /// Ignores a second history of a cache, and news that its history will include.
    pub fn add(&mut self, now: Time, digest: &Digest) {
        let add = match digest.kind {
            DigestKind::News if self.has_history_of(&digest.cache) => Pool::add_news,
            DigestKind::History(number)
                if *self.histories.entry(digest.cache.clone()).or_insert(number) == number =>
            {
                self.has_changed = true;
                Pool::add_history
            }
            DigestKind::News | DigestKind::History(_) => return,
        };
        for tally in &digest.tallies {
            if !tally.gop.rendition.is_retired() {
                add(&mut self.pool, now, tally);
                self.unranked_starts += tally.counts.starts;
                self.has_changed = true;
            }
        }
    }

    /// Ends an exchange. Returns whether there is anything new for the caches.
    pub fn settle(&mut self, now: Time) -> bool {
        let is_due = self.unranked_starts >= self.pool.all_starts(now) * RERANK_SHARE
            || now.since(self.ranked_at) >= RERANK_AFTER;
        if self.unranked_starts > 0.0 && is_due {
            self.pool.forget_faded(now);
            self.ranking = Ranking::of(&self.pool, now);
            (self.unranked_starts, self.ranked_at) = (0.0, now);
            self.has_changed = true;
        }
        std::mem::take(&mut self.has_changed)
    }

    pub(in crate::engine) fn knowledge(&self) -> (&Pool, &Ranking) {
        (&self.pool, &self.ranking)
    }
}
