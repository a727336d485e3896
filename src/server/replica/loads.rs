//! Moves busy caches from the busiest replica to the idlest.
//!
//! Each replica publishes its load with its session. Only the busiest acts, by naming a new place in
//! a cache's lease. The rebalancer then hands the cache over as it would any other.

use std::{sync::Arc, time::Instant};

use super::Replica;
use crate::{model::Map, server::state::cache_handle::CacheHandle};

/// A replica sheds caches only if its load is this far above the mean.
const TOLERANCE: f64 = 1.25;
/// In requests a second. A smaller difference is not worth a handover.
const LEAST_GAP: u64 = 200;
/// After a move, so many measurements pass until every replica's load shows it.
const SETTLING_ROUNDS: u32 = 2;

/// The load of this replica's caches, in requests a second.
#[derive(Default)]
pub struct Loads {
    /// Each cache's count of requests, and when they were read.
    counts: Option<(Instant, Map<Arc<str>, u64>)>,
    rates: Option<Vec<(Arc<str>, u64)>>,
    settling_rounds: u32,
}

impl Loads {
    pub fn total(&self) -> Option<u64> {
        Some(self.rates.as_ref()?.iter().map(|(_, rate)| rate).sum())
    }

    fn measure(&mut self, counts: Map<Arc<str>, u64>) {
        if let Some((then, before)) = &self.counts {
            let rate = |(name, count): (&Arc<str>, &u64)| {
                // The counters of a cache begin anew when it arrives.
                let requests = count.saturating_sub(before.get(name).copied().unwrap_or(0));
                (
                    Arc::clone(name),
                    (requests as f64 / then.elapsed().as_secs_f64()) as u64,
                )
            };
            self.rates = Some(counts.iter().map(rate).collect());
        }
        self.counts = Some((Instant::now(), counts));
        self.settling_rounds = self.settling_rounds.saturating_sub(1);
    }
}

/// The caches to move, each with the URL of its new replica. `others` are the other replicas' loads.
fn shed(
    mut movable: Vec<(Arc<str>, u64)>,
    mut own: u64,
    mut others: Vec<(u64, String)>,
) -> Vec<(Arc<str>, String)> {
    let mean = (own + others.iter().map(|it| it.0).sum::<u64>()) as f64 / (others.len() + 1) as f64;
    if own as f64 <= mean * TOLERANCE || others.iter().any(|it| it.0 > own) {
        return Vec::new();
    }
    movable.sort_by(|a, b| b.1.cmp(&a.1).then(a.0.cmp(&b.0)));
    let place = |(cache, rate): (Arc<str>, u64)| {
        let (idlest, url) = others.iter_mut().min()?;
        let gap = own.saturating_sub(*idlest);
        // A cache of more than two thirds of the gap would only move the trouble, and an idle one is no help.
        let helps =
            gap >= LEAST_GAP && (gap / 100..=gap * 2 / 3).contains(&rate) && own as f64 > mean;
        helps.then(|| {
            (own, *idlest) = (own - rate, *idlest + rate);
            (cache, url.clone())
        })
    };
    movable.into_iter().filter_map(place).collect()
}

impl Replica {
    pub(super) async fn balance(&self) -> anyhow::Result<()> {
        let count = |handle: Arc<CacheHandle>| {
            (
                Arc::clone(&handle.name),
                handle.read(|cache| cache.stats().requests()),
            )
        };
        let counts = self.node.caches().into_iter().map(count).collect();
        let (mut movable, own) = {
            let mut loads = self.loads.lock();
            loads.measure(counts);
            let rates = loads.rates.clone().filter(|_| loads.settling_rounds == 0);
            (rates.unwrap_or_default(), loads.total().unwrap_or(0))
        };
        // The caches of a group share memory, so none can move alone.
        movable.retain(|(cache, _)| self.directory.read().unit(cache) == &**cache);
        let others = {
            let roster = self.roster.read();
            let others = roster
                .sessions()
                .filter(|it| it.url != self.membership.url && !it.is_leaving);
            others
                .filter_map(|it| Some((it.load?, it.url.clone())))
                .collect()
        };
        for (cache, url) in shed(movable, own, others) {
            self.loads.lock().settling_rounds = SETTLING_ROUNDS + 1;
            self.place_at(&cache, url).await?;
        }
        Ok(())
    }

    async fn place_at(&self, cache: &str, url: String) -> anyhow::Result<()> {
        let handle = self.node.find_cache(cache);
        let Some(ownership) = handle.as_ref().and_then(|it| it.ownership.as_ref()) else {
            return Ok(());
        };
        let _no_checkpoint_meanwhile = ownership.saved_revision.lock().await;
        let old = self.store.leases.ownership(cache).await?;
        if old.value.term == ownership.term {
            tracing::info!(cache, to = url, "moving a cache for its load");
            let mut new = old.value.clone();
            new.placed_at = url;
            self.store.leases.swap_ownership(&old, &new).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moves(own: &[u64], others: &[u64]) -> Vec<String> {
        let caches = own
            .iter()
            .map(|&rate| (rate.to_string().into(), rate))
            .collect();
        let others = others
            .iter()
            .zip(["a", "b"])
            .map(|(&load, url)| (load, url.into()))
            .collect();
        let moves = shed(caches, own.iter().sum(), others);
        moves
            .iter()
            .map(|(cache, url)| format!("{cache}>{url}"))
            .collect()
    }

    #[test]
    fn only_the_busiest_replica_sheds_and_only_what_evens_the_load() {
        assert_eq!(moves(&[1000, 900, 800, 1], &[0, 100]), ["1000>a", "900>b"]);
        assert!(moves(&[1000, 900], &[2000, 0]).is_empty());
        assert!(moves(&[5000], &[0, 0]).is_empty());
        assert!(moves(&[600, 500], &[1000, 900]).is_empty());
        assert!(moves(&[50, 50], &[0, 0]).is_empty());
    }
}
