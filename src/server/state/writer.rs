//! Changes to the catalogue and the set of caches. Each is on the disk before it takes effect.

use std::sync::Arc;

use tonic::Status;

use super::{
    cache_handle::{CacheHandle, Closure},
    node::Node,
    settings_change::SettingsChange,
    write_state::Writer,
};
use crate::{
    engine::Cache,
    model::{Catalog, CatalogFull, Video, limits::GROUP_CACHES},
    server::{auth::Caller, limits, rpc::parse},
    store::{Kind, Record, Store},
    wire::pb,
};

impl Writer {
    pub fn save(
        &mut self,
        node: &Node,
        records: impl FnOnce() -> Vec<Record>,
    ) -> Result<(), Status> {
        self.commit(node, |store, mut all| {
            all.extend(records());
            store.write(&all)
        })
    }

    /// `write` is given the overdue records, which must go into the same commit.
    pub fn commit(
        &mut self,
        node: &Node,
        write: impl FnOnce(&mut Store, Vec<Record>) -> anyhow::Result<()>,
    ) -> Result<(), Status> {
        if self.is_closed {
            return Err(Status::unavailable("the server is stopping"));
        }
        let Some(store) = &mut self.store else {
            return Ok(());
        };
        let result = write(store, self.overdue.clone());
        node.note_write(result.as_ref().err());
        result.map_err(|error| cannot_write(&error))?;
        self.overdue.clear();
        Ok(())
    }

    pub fn new_epoch(&mut self, node: &Node) -> u64 {
        self.last_epoch = node.clock.new_epoch().max(self.last_epoch + 1);
        self.last_epoch
    }

    pub fn put_cache(
        &mut self,
        node: &Node,
        name: &str,
        change: &SettingsChange,
    ) -> Result<Arc<CacheHandle>, Status> {
        let known = node.find_cache(name);
        let (overrides, settings) = change.apply(name, known.as_ref().map(|it| it.overrides()))?;
        let in_group = settings
            .group
            .as_ref()
            .map_or(0, |group| node.others_in_group(group, name));
        check_cache(in_group, known.is_none().then(|| node.cache_count()))?;
        let record = Record::settings(Kind::Cache, name, &overrides);
        if let Some(handle) = known {
            self.save(node, || vec![record])?;
            handle.reconfigure(node.clock.now(), overrides, settings);
            node.seat(&handle);
            return Ok(handle);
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
            None,
        ))
    }

    pub fn delete_cache(&mut self, node: &Node, handle: &Arc<CacheHandle>) -> Result<(), Status> {
        let name = &handle.name;
        let last_epoch = self.last_epoch.max(handle.read(Cache::next_number));
        let deletions = [Kind::Cache, Kind::Checkpoint].map(|kind| Record::deleted(kind, name));
        self.save(node, || {
            [&deletions[..], &[Record::meta(false, last_epoch)]].concat()
        })?;
        self.last_epoch = last_epoch;
        self.saved_revisions.remove(name);
        node.unhost(handle, Closure::Deleted);
        Ok(())
    }

    pub fn put_video(
        &mut self,
        node: &Node,
        caller: &Caller,
        video: Video,
    ) -> Result<pb::PutOutcome, Status> {
        let outcome = check_video(&node.catalog.read(), caller, &video)?;
        if outcome != pb::PutOutcome::Unchanged {
            self.save(node, || {
                vec![Record::video(node.catalog.read().spec_after_put(&video))]
            })?;
            node.list_video(video).map_err(catalog_is_full)?;
        }
        Ok(outcome)
    }

    pub fn delete_video(&mut self, node: &Node, id: &str) -> Result<(), Status> {
        parse::video(&node.catalog.read(), id)?;
        self.save(node, || vec![Record::deleted(Kind::Video, id)])?;
        node.unlist_video(id);
        Ok(())
    }
}

/// What a put would do, if the caller may make it and there is room.
pub fn check_video(
    catalog: &Catalog,
    caller: &Caller,
    video: &Video,
) -> Result<pb::PutOutcome, Status> {
    let outcome = match catalog.video(&video.id) {
        None => pb::PutOutcome::Created,
        Some(_) if catalog.has(video) => pb::PutOutcome::Unchanged,
        Some(_) => pb::PutOutcome::Replaced,
    };
    caller.check_put(&video.id, outcome == pb::PutOutcome::Replaced)?;
    if outcome != pb::PutOutcome::Unchanged {
        catalog.check_room_for(video).map_err(catalog_is_full)?;
    }
    Ok(outcome)
}

/// `joins` is the number of existing caches if this cache is new, and otherwise `None`.
pub fn check_cache(others_in_group: usize, joins: Option<usize>) -> Result<(), Status> {
    let full = |field, limit| {
        Err(Status::resource_exhausted(format!(
            "{field}: the limit is {limit} caches"
        )))
    };
    if others_in_group >= GROUP_CACHES {
        return full("settings.group", GROUP_CACHES);
    }
    if joins.is_some_and(|count| count >= limits::CACHES) {
        return full("cache", limits::CACHES);
    }
    Ok(())
}

pub fn cannot_write(error: &anyhow::Error) -> Status {
    Status::unavailable(format!("cannot write to the store: {error:#}"))
}

fn catalog_is_full(full: CatalogFull) -> Status {
    Status::resource_exhausted(format!("video: {full}"))
}
