//! Saving the caches that this replica owns, and reading all for a backup.

use std::{collections::BTreeSet, mem, sync::Arc, time::Instant};

use anyhow::{Context, ensure};
use tokio::runtime::Handle;
use tonic::Status;

use super::{PeerRequest, Replica};
use crate::{
    engine::Cache,
    server::{
        state::{
            cache_handle::{CacheHandle, Closure},
            writer,
        },
        status::between_owners,
    },
    store::{
        Kind, Record, backup, checkpoint,
        nats::{Damaged, OwnerRecord},
    },
};

/// The owner may replace a checkpoint while a backup reads it.
const READ_ATTEMPTS: usize = 3;

impl Replica {
    pub(super) async fn checkpoint_all(self: &Arc<Self>) -> anyhow::Result<()> {
        let began = Instant::now();
        let mut outcome = Ok(());
        for handle in self.node.caches() {
            outcome = outcome.and(self.checkpoint(&handle, false).await);
        }
        outcome.and(self.save_measured_sizes().await)?;
        self.node.note_checkpoint(began);
        Ok(())
    }

    /// Saves one cache now.
    pub async fn save(&self, handle: &Arc<CacheHandle>) -> Result<(), Status> {
        let saved = self.checkpoint(handle, false).await;
        saved.map_err(|error| writer::cannot_write(&error))?;
        // Nothing is written for a cache that has moved away.
        (handle.is_answering().then_some(())).ok_or_else(between_owners)
    }

    /// The last checkpoint before a handover also releases the lease. If another replica already
    /// has the lease, nothing is written.
    pub(super) async fn checkpoint(
        &self,
        handle: &Arc<CacheHandle>,
        is_last: bool,
    ) -> anyhow::Result<()> {
        let ownership = handle
            .ownership
            .as_ref()
            .context("the cache has no lease")?;
        let mut saved_revision = ownership.saved_revision.lock().await;
        let revision = Some(handle.read(Cache::revision));
        if !is_last && (*saved_revision == revision || handle.closed.is_cancelled()) {
            return Ok(());
        }
        ensure!(ownership.fence.is_open(), "the lease has not been renewed");
        let measured = handle.with(Cache::take_measured_videos);
        self.node
            .writer
            .run_own(|writer| writer.measured_videos.extend(measured))
            .await?;

        let committing = async {
            let leases = &self.store.leases;
            let is_ours = |lease: &OwnerRecord| {
                (lease.term, lease.owner_session) == (ownership.term, ownership.fence.session)
            };
            let mut old = leases.ownership(&handle.name).await?;
            // An earlier commit that seemed to fail could still arrive, and would point to the blob
            // that is about to be overwritten. Writing the lease first makes that commit fail for
            // certain.
            if saved_revision.is_none() && is_ours(&old.value) {
                leases.swap_ownership(&old, &old.value).await?;
                old = leases.ownership(&handle.name).await?;
            }
            ensure!(old.value.term >= ownership.term, "NATS has lost the lease");
            if !is_ours(&old.value) {
                handle.close(Closure::Moved);
                return Ok(());
            }
            let cache = Arc::clone(handle);
            let (next_number, bytes) =
                tokio::task::spawn_blocking(move || checkpoint::encode(&mut cache.throttled()))
                    .await?;
            let mut new = old.value.clone();
            new.next_number = next_number;
            if is_last {
                new.owner_session = 0;
            }
            ensure!(
                leases.commit(&old, new, &bytes).await?,
                "the lease changed meanwhile"
            );
            Ok(())
        };
        let committed = committing.await;
        self.node.note_write(committed.as_ref().err());
        *saved_revision = revision.filter(|_| committed.is_ok());
        committed
    }

    /// Sizes that fills have corrected go to the catalogue, from which the other replicas take them.
    pub(super) async fn save_measured_sizes(self: &Arc<Self>) -> anyhow::Result<()> {
        let mut videos: BTreeSet<Arc<str>> = self
            .node
            .writer
            .run_own(|writer| mem::take(&mut writer.measured_videos))
            .await?;
        let saving = async {
            while let Some(id) = videos.first() {
                let seen = self.follow().await?;
                let video = self.node.catalog.read().video(id).cloned();
                let is_done = match video {
                    Some(video) => {
                        self.store
                            .records
                            .write(Record::video(video.to_spec()).into(), seen)
                            .await?
                    }
                    None => true,
                };
                if is_done {
                    videos.pop_first();
                }
            }
            Ok(())
        };
        let saved = saving.await;
        self.node
            .writer
            .run_own(|writer| writer.measured_videos.extend(videos))
            .await?;
        saved
    }

    /// All replicas save their caches first. The iterator blocks while it reads the checkpoints.
    pub async fn backup_records(
        self: &Arc<Self>,
    ) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Record>> + Send + use<>> {
        let (saved, ()) = tokio::join!(
            self.checkpoint_all(),
            self.send_to_others(PeerRequest::Checkpoint)
        );
        saved?;
        self.follow().await?;
        self.observe().await?;
        let drawn = self
            .roster
            .read()
            .ownerships
            .values()
            .map(|lease| lease.next_number)
            .max();
        let videos = self.node.video_records();
        let directory = self.directory.read();
        let settings = directory
            .caches
            .iter()
            .map(|(name, listing)| (name.clone(), listing.overrides.clone()))
            .collect();
        let head = backup::head(
            drawn.unwrap_or_default(),
            videos,
            &settings,
            &directory.configured,
        );

        let (replica, runtime) = (Arc::clone(self), Handle::current());
        let checkpoints =
            directory
                .caches
                .clone()
                .into_iter()
                .filter_map(move |(name, listing)| {
                    runtime
                        .block_on(replica.stored_checkpoint(&name, listing.incarnation))
                        .transpose()
                });
        Ok(head.map(Ok).chain(checkpoints))
    }

    async fn stored_checkpoint(
        &self,
        cache: &str,
        incarnation: u64,
    ) -> anyhow::Result<Option<Record>> {
        let mut attempts = 1;
        loop {
            let ownership = self.store.leases.ownership(cache).await?.value;
            if ownership.incarnation != incarnation {
                return Ok(None);
            }
            match self.store.leases.checkpoint(&ownership).await {
                Err(error) if error.is::<Damaged>() && attempts < READ_ATTEMPTS => attempts += 1,
                found => {
                    return Ok(
                        found?.map(|bytes| Record::with_bytes(Kind::Checkpoint, cache, bytes))
                    );
                }
            }
        }
    }
}
