//! Recovers when NATS has lost its latest writes, or has come back empty.
//!
//! Each replica writes back what it holds and NATS lacks. Of two versions of a record, the one that
//! NATS first took later wins, so replicas that knew more or less arrive at the same store.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::Replica;
use crate::{
    engine::Cache,
    server::state::cache_handle::{CacheHandle, Closure},
    store::{
        Kind, Record,
        nats::{Cursor, Filed},
    },
};

const REPAIRS_AT_ONCE: usize = 16;

impl Replica {
    fn raise_alarm(&self, bucket: &str) {
        self.tally.rollbacks.fetch_add(1, Relaxed);
        tracing::error!(
            bucket,
            "NATS has lost writes that it had acknowledged; writing them again from memory"
        );
    }

    /// `lost` is the cursor at which the loss was found.
    pub(super) async fn recover_records(&self, lost: Cursor) -> anyhow::Result<()> {
        let mut alarmed_at = self.recovering.lock().await;
        if self.directory.read().cursor != lost {
            return Ok(());
        }
        if std::mem::replace(&mut *alarmed_at, lost) != lost {
            self.raise_alarm("records");
        }
        // A replica that starts meanwhile waits for the meta record, and must then find the settings.
        let mut repaired = 0;
        for kind in [Kind::Cache, Kind::Configured, Kind::Meta, Kind::Video] {
            let versions = self.directory.read().versions_of(kind);
            let repair = async |(name, version): (String, u64)| {
                self.store
                    .records
                    .repair(kind, &name, version, || self.held_record(kind, &name))
                    .await
            };
            let repairs = stream::iter(versions)
                .map(repair)
                .buffer_unordered(REPAIRS_AT_ONCE);
            repaired += repairs
                .try_fold(0, async |sum, is_repaired| Ok(sum + u64::from(is_repaired)))
                .await?;
        }
        tracing::info!(repaired, "the store has all that this replica knows");
        self.directory.write().read_afresh();
        Ok(())
    }

    fn held_record(&self, kind: Kind, name: &str) -> Filed {
        let held = match kind {
            Kind::Meta => Some(Record::meta(false, 0).into()),
            Kind::Video => {
                let video = self.node.catalog.read().video(name).cloned();
                video.map(|video| Record::video(video.to_spec()).into())
            }
            Kind::Cache => {
                let directory = self.directory.read();
                directory
                    .caches
                    .get(name)
                    .map(|it| directory.file(name, &it.overrides))
            }
            Kind::Configured => (self.directory.read().configured.get(name))
                .map(|it| Record::settings(kind, name, it).into()),
            Kind::Checkpoint => None,
        };
        held.unwrap_or_else(|| Record::deleted(kind, name).into())
    }

    /// The rebalancer then finds which of this replica's leases are missing.
    pub(super) fn recover_leases(&self, lost: Cursor) {
        let mut roster = self.roster.write();
        if roster.cursor == lost {
            roster.roll_back();
            self.raise_alarm("leases");
            self.has_work.notify_one();
            // The checkpoints may be lost with them. This makes each cache count as unsaved.
            drop(roster);
            for handle in self.node.caches() {
                handle.with(Cache::mark_changed);
            }
        }
    }

    /// Writes a cache's lease again if the store has fallen back to an earlier term, and gives the
    /// cache up if the store has a later one.
    pub(super) async fn reassert(&self, handle: &Arc<CacheHandle>) -> anyhow::Result<()> {
        let Some(ownership) = &handle.ownership else {
            return Ok(());
        };
        let mut saved_revision = ownership.saved_revision.lock().await;
        let old = self.store.leases.ownership(&handle.name).await?;
        if old.value.term > ownership.term {
            handle.close(Closure::Moved);
        } else if old.value.term < ownership.term {
            let mut new = old.value.clone().without_checkpoint();
            (new.owner_url, new.owner_session) =
                (self.membership.url.clone(), ownership.fence.session);
            (new.incarnation, new.term) = (ownership.incarnation, ownership.term);
            new.next_number = handle.read(Cache::next_number);
            self.store.leases.swap_ownership(&old, &new).await?;
            *saved_revision = None;
        }
        Ok(())
    }
}
