//! Taking the caches that belong here, and giving up those that do not.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::{PeerRequest, Replica};
use crate::{
    engine::{Cache, snapshot::Restart},
    failure_log::FailureLog,
    server::state::{
        cache_handle::{CacheHandle, Closure},
        ownership::{Fence, Ownership},
        recovery::CRASH_MARGIN,
    },
    store::{
        checkpoint,
        nats::{Damaged, OwnerRecord},
    },
};

/// Each move holds a checkpoint in memory, and its cache answers no request meanwhile.
const MOVES_AT_ONCE: usize = 4;
/// If a checkpoint stays damaged for this long, the cache starts empty rather than staying down.
const DAMAGE_TIMEOUT: Duration = Duration::from_secs(10);

enum Move {
    Claim(String),
    HandOver(Arc<CacheHandle>),
    /// This replica's session has ended, so another replica has resumed the cache from its last
    /// checkpoint.
    Abandon(Arc<CacheHandle>),
    /// The store does not show the term under which the cache is hosted.
    Reassert(Arc<CacheHandle>),
    /// Removes the lease and checkpoint of a deleted cache.
    RemoveLease(String),
}

impl Replica {
    pub(super) async fn keep(self: &Arc<Self>, interval: Duration) -> Infallible {
        let mut failures = FailureLog::new("move a cache");
        loop {
            let round = self.moving.lock().await;
            let mut moves = stream::iter(self.moves())
                .map(|one| self.make(one))
                .buffer_unordered(MOVES_AT_ONCE);
            let mut outcome = Ok(());
            while let Some(made) = moves.next().await {
                outcome = outcome.and(made);
            }
            drop(round);
            failures.note(&outcome);
            _ = tokio::time::timeout(interval, self.has_work.notified()).await;
        }
    }

    fn moves(&self) -> Vec<Move> {
        let fence = self.membership.fence();
        let session = fence.as_ref().map(|fence| fence.session);
        let (handle, former): (Vec<_>, Vec<_>) =
            self.node.caches().into_iter().partition(|handle| {
                handle
                    .ownership
                    .as_ref()
                    .map(|ownership| ownership.fence.session)
                    == session
            });
        if !former.is_empty() || !fence.is_some_and(|fence| fence.is_open()) {
            return former.into_iter().map(Move::Abandon).collect();
        }

        let (directory, roster) = (self.directory.read(), self.roster.read());
        let belongs_here = |cache: &str| {
            !self.membership.is_leaving() && roster.place(cache, directory.unit(cache)) == session
        };
        let is_disputed = |handle: &&Arc<CacheHandle>| {
            let stored = roster.ownerships.get(&*handle.name).map(|it| it.term);
            !handle.closed.is_cancelled() && stored != handle.ownership.as_ref().map(|it| it.term)
        };
        let disputes: Vec<_> = handle
            .iter()
            .filter(is_disputed)
            .cloned()
            .map(Move::Reassert)
            .collect();
        // A cache whose lease was lost only looks unowned.
        if !disputes.is_empty() || roster.is_recovering(self.membership.lease) {
            return disputes;
        }
        let is_hosted = |cache: &str| {
            handle
                .binary_search_by(|handle| (*handle.name).cmp(cache))
                .is_ok()
        };
        // One of our own claims may have been written although it seemed to fail.
        let is_free = |cache: &str| {
            roster
                .owner(cache)
                .is_none_or(|(owner, _)| Some(owner.session.id) == session)
        };
        let is_ours = |cache: &str| roster.owner(cache).is_some() && is_free(cache);

        let claims = directory.caches.keys().filter(|cache| {
            !is_hosted(cache) && (is_ours(cache) || (is_free(cache) && belongs_here(cache)))
        });
        let handovers = handle
            .iter()
            .filter(|handle| handle.closed.is_cancelled() || !belongs_here(&handle.name));
        let burials = roster
            .ownerships
            .keys()
            .filter(|cache| !directory.caches.contains_key(*cache) && belongs_here(cache));
        let claims = claims.cloned().map(Move::Claim);
        claims
            .chain(handovers.cloned().map(Move::HandOver))
            .chain(burials.cloned().map(Move::RemoveLease))
            .collect()
    }

    async fn make(self: &Arc<Self>, one: Move) -> anyhow::Result<()> {
        match one {
            Move::Claim(cache) => self.claim(cache).await?,
            Move::HandOver(handle) => self.hand_over(handle).await?,
            Move::Reassert(handle) => self.reassert(&handle).await?,
            Move::RemoveLease(cache) => self.remove_lease(&cache).await?,
            Move::Abandon(handle) => {
                self.tally.lost.fetch_add(1, Relaxed);
                self.has_work.notify_one();
                return self.unhost(handle).await;
            }
        }
        self.announce(PeerRequest::CatchUp).await;
        self.observe().await
    }

    async fn claim(self: &Arc<Self>, cache: String) -> anyhow::Result<()> {
        let leases = &self.store.leases;
        let Some(fence) = self.membership.fence() else {
            return Ok(());
        };
        let old = leases.ownership(&cache).await?;
        // The roster may be out of date, so the owner is checked against the store.
        let is_foreign = ![0, fence.session].contains(&old.value.owner_session);
        if is_foreign
            && leases.session(&old.value.owner_url).await?.value.id == old.value.owner_session
        {
            return Ok(());
        }
        // The checkpoint may refer to videos that were put a moment ago.
        self.follow().await?;
        let Some(incarnation) = self
            .directory
            .read()
            .caches
            .get(&cache)
            .map(|listing| listing.incarnation)
        else {
            return Ok(());
        };

        let is_same_cache = old.value.incarnation == incarnation;
        let mut new = if is_same_cache {
            old.value.clone()
        } else {
            old.value.clone().without_checkpoint()
        };
        let checkpoint = self.fetch_checkpoint(&new).await?;
        let now = self.node.clock.new_epoch();
        (new.owner_url, new.owner_session) = (self.membership.url.clone(), fence.session);
        (new.incarnation, new.term) = (incarnation, now.max(new.term + 1));
        new.next_number = now.max(new.next_number + CRASH_MARGIN);
        if !leases.swap_ownership(&old, &new).await? {
            return Ok(());
        }

        let has_crashed = is_same_cache && old.value.owner_session != 0;
        let (restart, count) = match has_crashed {
            true => (
                Restart::Crashed {
                    epoch: new.next_number,
                },
                &self.tally.failed_over,
            ),
            false => (Restart::Clean, &self.tally.claimed),
        };
        let replica = Arc::clone(self);
        let host = move |_: &mut _| replica.host(&new, fence, checkpoint, restart);
        self.node.writer.run_own(host).await??;
        count.fetch_add(1, Relaxed);
        tracing::info!(cache, after_failure = has_crashed, "took a cache");
        Ok(())
    }

    async fn fetch_checkpoint(&self, record: &OwnerRecord) -> anyhow::Result<Option<Vec<u8>>> {
        let (cache, fetched) = (&record.cache, self.store.leases.checkpoint(record).await);
        let mut damaged_since = self.damaged_since.lock();
        let since = damaged_since.remove(cache).unwrap_or_else(Instant::now);
        match fetched {
            Err(error) if error.is::<Damaged>() && since.elapsed() > DAMAGE_TIMEOUT => {
                tracing::error!(cache, %error, "the checkpoint is lost, so the cache begins anew");
                Ok(None)
            }
            Err(error) if error.is::<Damaged>() => {
                damaged_since.insert(cache.clone(), since);
                Err(error)
            }
            fetched => fetched,
        }
    }

    /// Runs on the writer's executor, so that the cache misses no change to the catalogue or its
    /// settings.
    fn host(
        &self,
        record: &OwnerRecord,
        fence: Arc<Fence>,
        checkpoint: Option<Vec<u8>>,
        restart: Restart,
    ) -> anyhow::Result<()> {
        let (node, name) = (&self.node, &record.cache);
        let listing = self.directory.read().caches.get(name).cloned();
        let Some(listing) = listing.filter(|listing| listing.incarnation == record.incarnation)
        else {
            return Ok(());
        };
        let settings = listing.overrides.resolve()?;
        let now = node.clock.resume_at();
        let snapshot = checkpoint.and_then(|bytes| {
            let decoded = checkpoint::decode(&bytes, &node.catalog.read(), now);
            let complain = |error: &anyhow::Error| {
                tracing::error!(
                    cache = name,
                    error = format!("{error:#}"),
                    "the checkpoint is damaged, so the cache begins anew"
                );
            };
            decoded.inspect_err(complain).ok()
        });
        let cache = match snapshot {
            Some(snapshot) => Cache::resume(snapshot, restart, settings),
            None => Cache::new(settings, record.next_number, node.clock.now()),
        };
        let ownership = Ownership {
            term: record.term,
            fence,
            incarnation: record.incarnation,
            saved_revision: tokio::sync::Mutex::default(),
        };
        node.host(name, listing.overrides, cache, Some(ownership));
        Ok(())
    }

    /// If this fails the cache stays closed, since the release may have been written after all.
    async fn hand_over(self: &Arc<Self>, handle: Arc<CacheHandle>) -> anyhow::Result<()> {
        // A first checkpoint shows that saving works. If it does not, the cache stays here.
        if !self.membership.is_leaving() {
            self.checkpoint(&handle, false).await?;
        }
        self.reassert(&handle).await?;
        handle.close(Closure::Moved);
        self.checkpoint(&handle, true).await?;
        self.tally.handed_over.fetch_add(1, Relaxed);
        tracing::info!(cache = &*handle.name, "handed a cache over");
        self.unhost(handle).await
    }

    async fn unhost(&self, handle: Arc<CacheHandle>) -> anyhow::Result<()> {
        let node = Arc::clone(&self.node);
        Ok(self
            .node
            .writer
            .run_own(move |_| node.unhost(&handle, Closure::Moved))
            .await?)
    }

    async fn remove_lease(self: &Arc<Self>, cache: &str) -> anyhow::Result<()> {
        let old = self.store.leases.ownership(cache).await?;
        // The lease may belong to a cache so new that this replica has not heard of it yet.
        self.follow().await?;
        if !self.directory.read().caches.contains_key(cache) {
            let mut new = old.value.clone().without_checkpoint();
            (new.incarnation, new.owner_session, new.term) = (0, 0, new.term + 1);
            self.store.leases.swap_ownership(&old, &new).await?;
        }
        Ok(())
    }
}
