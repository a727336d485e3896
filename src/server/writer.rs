//! Changes to the catalogue and the set of caches. Each is on the disk before it takes effect.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use tonic::Status;

use super::{hosted::Hosted, limits, node::Node, parse};
use crate::{
    engine::{Cache, Overrides, Settings},
    model::{Change, Map, Rendition, Video, limits::GROUP_CACHES},
    store::{Kind, Record, Store},
};

#[derive(Default)]
pub struct Writer {
    /// `None` with no data folder.
    pub store: Option<Store>,
    pub is_closed: bool,
    /// At or above every epoch so far, and every number that a deleted cache drew.
    pub last_epoch: u64,
    /// The caches of the config file.
    pub configured: BTreeMap<String, Overrides>,
    /// Records from the start that could not be written. They go before all later ones.
    pub overdue: Vec<Record>,
    /// The revision of each cache that the store has.
    pub saved_revisions: Map<Arc<str>, u64>,
    pub measured_videos: BTreeSet<Arc<str>>,
}

#[derive(Debug, Clone, Copy)]
pub struct StoreHealth {
    pub writes: u64,
    pub failed_writes: u64,
    pub last_write_failed: bool,
    /// When all caches were last saved, or the server started.
    pub checkpointed_at: Instant,
    pub checkpoint_duration: Duration,
}

impl Writer {
    pub fn save(
        &mut self,
        node: &Node,
        records: impl FnOnce() -> Vec<Record>,
    ) -> Result<(), Status> {
        if self.is_closed {
            return Err(Status::unavailable("the server is stopping"));
        }
        let Some(store) = &mut self.store else {
            return Ok(());
        };
        let mut all = self.overdue.clone();
        all.extend(records());
        let result = store.write(&all);
        let failed_before = node.store_health.lock().as_mut().is_some_and(|health| {
            health.writes += 1;
            health.failed_writes += u64::from(result.is_err());
            std::mem::replace(&mut health.last_write_failed, result.is_err())
        });
        match result {
            Ok(()) => {
                self.overdue.clear();
                if failed_before {
                    tracing::info!("the store takes writes again");
                }
                Ok(())
            }
            Err(error) => {
                if !failed_before {
                    tracing::error!(
                        error = format!("{error:#}"),
                        "cannot write to the store; decisions go on"
                    );
                }
                Err(Status::unavailable(format!(
                    "cannot write to the store: {error:#}"
                )))
            }
        }
    }

    pub fn new_epoch(&mut self, node: &Node) -> u64 {
        self.last_epoch = node.clock.new_epoch().max(self.last_epoch + 1);
        self.last_epoch
    }

    pub fn put_cache(
        &mut self,
        node: &Node,
        name: &str,
        overrides: Overrides,
        settings: Settings,
    ) -> Result<Arc<Hosted>, Status> {
        if settings
            .group
            .as_ref()
            .is_some_and(|group| node.others_in_group(group, name) >= GROUP_CACHES)
        {
            return Err(Status::resource_exhausted(format!(
                "settings.group: the limit is {GROUP_CACHES} caches"
            )));
        }
        let record = Record::settings(Kind::Cache, name, &overrides);
        if let Some(hosted) = node.find_cache(name) {
            self.save(node, || vec![record])?;
            hosted.reconfigure(node.clock.now(), overrides, settings);
            node.seat(&hosted);
            return Ok(hosted);
        }
        if node.cache_count() >= limits::CACHES {
            return Err(Status::resource_exhausted(format!(
                "cache: the limit is {} caches",
                limits::CACHES
            )));
        }
        let epoch = self.new_epoch(node);
        self.save(node, || {
            vec![
                record,
                Record::deleted(Kind::Checkpoint, name),
                Record::meta(false, epoch),
            ]
        })?;
        Ok(node.host(
            name,
            overrides,
            Cache::new(settings, epoch, node.clock.now()),
        ))
    }

    pub fn delete_cache(&mut self, node: &Node, hosted: &Hosted) -> Result<(), Status> {
        let name = &hosted.name;
        let last_epoch = self.last_epoch.max(hosted.read(Cache::next_number));
        let deletions = [Kind::Cache, Kind::Checkpoint].map(|kind| Record::deleted(kind, name));
        self.save(node, || {
            [&deletions[..], &[Record::meta(false, last_epoch)]].concat()
        })?;
        self.last_epoch = last_epoch;
        self.saved_revisions.remove(name);
        node.caches.write().remove(name);
        hosted.deleted.cancel();
        hosted.with(Cache::stand_alone);
        Ok(())
    }

    pub fn put_video(&mut self, node: &Node, video: Video) -> Result<Change, Status> {
        let full = |full| Status::resource_exhausted(format!("video: {full}"));
        {
            let catalog = node.catalog.read();
            if catalog.has(&video) {
                return Ok(Change::Unchanged);
            }
            catalog.check_room_for(&video).map_err(full)?;
        }
        self.save(node, || {
            vec![Record::video(node.catalog.read().spec_after_put(&video))]
        })?;
        let change = node.catalog.write().put(video).map_err(full)?;
        if let Change::Replaced { retired } = &change {
            // A live playlist moves on, and leaves the bytes of its segments as they were.
            retire(node, retired, |rendition| !rendition.live);
        }
        Ok(change)
    }

    pub fn delete_video(&mut self, node: &Node, id: &str) -> Result<(), Status> {
        parse::video(&node.catalog.read(), id)?;
        self.save(node, || vec![Record::deleted(Kind::Video, id)])?;
        let removed = node.catalog.write().remove(id);
        if let Some(video) = removed {
            retire(node, &video.renditions, |_| true);
        }
        Ok(())
    }
}

fn retire(node: &Node, renditions: &[Arc<Rendition>], is_outdated: fn(&Rendition) -> bool) {
    for hosted in node.caches() {
        for rendition in renditions {
            let now = node.clock.now();
            hosted.with(|cache| cache.retire(now, rendition, is_outdated(rendition)));
        }
    }
}
