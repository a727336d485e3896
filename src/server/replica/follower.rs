//! Following the catalogue and the settings. A replica's own writes take effect this way too, so
//! all replicas apply the same changes in the same order.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, ensure};

use super::{
    Replica,
    directory::{Directory, Listing},
};
use crate::{
    engine::Overrides,
    failure_log::FailureLog,
    server::state::{cache_handle::Closure, recovery::ConfigChanges},
    store::{
        Kind, NewerFormat, Record,
        nats::{Cursor, Filed, RolledBack, TOMBSTONE_AGE},
    },
};

/// A replica that writes tells the others at once. This poll covers a lost notice.
const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[error("NATS was out of reach for so long that deletions may have been missed; start again")]
struct TooFarBehind;

impl Replica {
    /// Reads all there is, and then writes what has changed in the config file.
    pub(super) async fn load(
        self: &Arc<Self>,
        configured: &BTreeMap<String, Overrides>,
    ) -> anyhow::Result<()> {
        let records = &self.store.records;
        if self.follow().await? == 0 {
            records.write(Record::meta(false, 0).into(), 0).await?;
            // Another replica's write may have won, and still be on its way to the other servers.
            ensure!(records.exist().await?, "NATS did not take the first record");
        }
        ensure!(records.exist().await?, "a restore to it has not finished");

        let seen = self.follow().await?;
        let changes: Vec<Filed> = {
            let directory = self.directory.read();
            let changes = ConfigChanges::between(&directory.configured, configured);
            // Caches are written first. If this start is interrupted, the next one finds the same
            // changes.
            let puts = changes
                .put
                .iter()
                .map(|(name, overrides)| directory.file(name, overrides));
            puts.chain(changes.records().map(Filed::from)).collect()
        };
        // A conflict is ignored: the other writer was a replica with the same config, or a later
        // API call.
        for filed in changes {
            records.write(filed, seen).await?;
        }
        self.follow().await.map(drop)
    }

    pub(super) async fn keep_following(self: &Arc<Self>) -> anyhow::Error {
        let mut failures = FailureLog::new("follow the catalogue");
        loop {
            tokio::time::sleep(INTERVAL).await;
            match self.follow().await {
                Err(error) if error.is::<TooFarBehind>() || error.is::<NewerFormat>() => {
                    return error;
                }
                followed => {
                    if followed.is_err() {
                        _ = self.store.make_missing_buckets().await;
                    }
                    failures.note(&followed.map(drop));
                }
            }
        }
    }

    /// Applies all that was written before the call. Returns the revision reached.
    pub(super) async fn follow(self: &Arc<Self>) -> anyhow::Result<u64> {
        let followed_at = self.directory.read().followed_at;
        ensure!(
            followed_at.is_none_or(|at| at.elapsed() < TOMBSTONE_AGE / 2),
            TooFarBehind
        );
        loop {
            let (seen, reading) = {
                let directory = self.directory.read();
                (directory.cursor, directory.readings)
            };
            let (changes, are_last) = match self.store.records.after(seen).await {
                Err(error) if error.is::<RolledBack>() => {
                    self.recover_records(seen).await?;
                    continue;
                }
                read => read?,
            };
            if !changes.is_empty() {
                let replica = Arc::clone(self);
                let apply = move |_: &mut _| {
                    changes
                        .into_iter()
                        .try_for_each(|(cursor, filed)| replica.apply(reading, cursor, filed))
                };
                self.node.writer.run_own(apply).await??;
            }
            let mut directory = self.directory.write();
            if are_last && directory.readings == reading {
                directory.followed_at = Some(Instant::now());
                return Ok(directory.cursor.revision);
            }
        }
    }

    /// Runs on the writer's executor. Several callers may have fetched the same change, so it may
    /// come twice, or from before the store was read afresh.
    fn apply(&self, reading: u64, cursor: Cursor, value: Filed) -> anyhow::Result<()> {
        let is_new =
            |it: &Directory| it.readings == reading && cursor.revision > it.cursor.revision;
        if !is_new(&self.directory.read()) {
            return Ok(());
        }
        let record = &value.record;
        let applied = match Kind::try_from(record.kind)? {
            Kind::Meta => record.to_meta().map(drop),
            Kind::Video => self.apply_video(record),
            Kind::Cache => self.apply_cache(record, value.incarnation),
            Kind::Configured => self.apply_configured(record),
            Kind::Checkpoint => Err(anyhow!("it is in the wrong bucket")),
        };
        applied.with_context(|| format!("{:?} {:?}", record.kind(), record.name))?;
        let mut directory = self.directory.write();
        if is_new(&directory) {
            directory.note_applied(cursor, value);
        }
        Ok(())
    }

    fn apply_video(&self, record: &Record) -> anyhow::Result<()> {
        if record.value.is_none() {
            self.node.unlist_video(&record.name);
            return Ok(());
        }
        let video = record.to_video()?;
        self.node.catalog.read().take_measured_sizes(&video);
        // Two replicas can each fill the catalogue's last free place. Failing here would block all
        // later changes.
        if let Err(full) = self.node.list_video(video) {
            tracing::error!(video = record.name, %full, "left a video out");
        }
        Ok(())
    }

    fn apply_cache(&self, record: &Record, incarnation: u64) -> anyhow::Result<()> {
        let overrides = record
            .value
            .as_ref()
            .map(|_| record.to_settings())
            .transpose()?;
        if let Some(handle) = self.node.find_cache(&record.name) {
            let is_same = handle
                .ownership
                .as_ref()
                .is_some_and(|ownership| ownership.incarnation == incarnation);
            match overrides.clone().filter(|_| is_same) {
                Some(overrides) => {
                    let settings = overrides.resolve()?;
                    handle.reconfigure(self.node.clock.now(), overrides, settings);
                    self.node.seat(&handle);
                }
                None => self.node.unhost(&handle, Closure::Deleted),
            }
        }
        let caches = &mut self.directory.write().caches;
        match overrides {
            Some(overrides) => caches.insert(
                record.name.clone(),
                Listing {
                    overrides,
                    incarnation,
                },
            ),
            None => caches.remove(&record.name),
        };
        self.has_work.notify_one();
        Ok(())
    }

    fn apply_configured(&self, record: &Record) -> anyhow::Result<()> {
        let configured = &mut self.directory.write().configured;
        match record.value {
            Some(_) => configured.insert(record.name.clone(), record.to_settings()?),
            None => configured.remove(&record.name),
        };
        Ok(())
    }
}
