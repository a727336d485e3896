//! The fleets that this server knows of, and one round of the exchange between their caches.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
};

use super::cache_handle::CacheHandle;
use crate::{
    engine::{Cache, Digest, Fleet},
    model::Time,
};

/// The names of each fleet's caches, on whichever replica they are.
pub type Members = BTreeMap<String, BTreeSet<String>>;

#[derive(Default)]
pub struct Fleets {
    fleets: BTreeMap<String, Fleet>,
    /// The caches whose histories another replica has asked for.
    wanted: BTreeSet<String>,
    /// The latest time of any cache. It differs from the clock's only if that follows requests.
    now: Time,
}

/// What the other replicas should hear after a round.
#[derive(Default)]
pub struct Outgoing {
    /// Each with its fleet's name.
    pub digests: Vec<(String, Digest)>,
    /// The caches elsewhere whose histories are missing here.
    pub wanted: Vec<String>,
}

impl Fleets {
    /// Collects from the caches that are `hosted` here, and hands them what their fleets know.
    pub fn exchange(
        &mut self,
        now: Time,
        members: &Members,
        hosted: impl Fn(&str) -> Option<Arc<CacheHandle>>,
    ) -> Outgoing {
        self.fleets.retain(|name, _| members.contains_key(name));
        let (wanted, mut outgoing) = (mem::take(&mut self.wanted), Outgoing::default());
        for (name, caches) in members {
            let fleet = self.fleets.entry(name.clone()).or_default();
            fleet.set_members(caches);
            let is_member = |handle: &Arc<CacheHandle>| {
                handle.read(|cache| cache.settings().fleet.as_ref() == Some(name))
            };
            let mut here = Vec::new();
            for cache in caches {
                let Some(handle) = hosted(cache).filter(is_member) else {
                    (outgoing.wanted).extend((!fleet.has_history_of(cache)).then(|| cache.clone()));
                    continue;
                };
                self.now = self.now.max(now).max(handle.read(Cache::now));
                let needs_history = !fleet.has_history_of(cache) || wanted.contains(cache);
                for digest in digests_of(&handle, needs_history) {
                    fleet.add(self.now, &digest);
                    outgoing.digests.push((name.clone(), digest));
                }
                here.push(handle);
            }
            self.now = self.now.max(now);
            fleet.settle(self.now);
            for handle in here {
                handle.with(|cache| cache.learn_from(now, fleet));
            }
        }
        outgoing
    }

    /// Takes a digest from another replica.
    pub fn receive(&mut self, fleet: &str, digest: &Digest) {
        if let Some(fleet) = self.fleets.get_mut(fleet) {
            fleet.add(self.now, digest);
        }
    }

    /// These histories go out with the next round.
    pub fn offer_histories(&mut self, caches: impl IntoIterator<Item = String>) {
        self.wanted.extend(caches);
    }
}

/// The news comes first. A fleet that lacks the history ignores it, since the history includes it.
fn digests_of(handle: &CacheHandle, with_history: bool) -> impl Iterator<Item = Digest> + use<> {
    let (name, mut cache) = (&handle.name, handle.throttled());
    let news = Some(Digest::of_news(name, &mut cache)).filter(|news| !news.tallies.is_empty());
    let history = with_history.then(|| Digest::of_history(name, &mut cache, fastrand::u64(..)));
    news.into_iter().chain(history)
}
