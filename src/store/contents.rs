//! From records to a catalogue and caches. Nothing in a record is trusted.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};

use super::{Kind, Meta, Record, checkpoint, videos::Videos};
use crate::{
    engine::{Overrides, snapshot::Snapshot},
    model::{Catalog, Time, check_cache_name},
};

#[derive(Debug, Default)]
pub struct Contents {
    pub meta: Meta,
    pub catalog: Catalog,
    pub caches: BTreeMap<String, Overrides>,
    pub configured: BTreeMap<String, Overrides>,
    pub checkpoints: BTreeMap<String, Snapshot>,
}

pub struct Loader {
    contents: Contents,
    /// Read, and not yet in the catalogue.
    videos: Videos,
    now: Option<Time>,
    last_kind: Option<Kind>,
}

impl Loader {
    /// Each checkpoint is moved in time to `now`, as if no time had passed since it was taken. So
    /// neither an outage nor a wrong clock fades demand or fires timeouts. `None` keeps its time.
    pub fn new(now: Option<Time>) -> Self {
        Self {
            contents: Contents::default(),
            videos: Videos::default(),
            now,
            last_kind: None,
        }
    }

    pub fn add(&mut self, record: &Record) -> anyhow::Result<()> {
        let kind = Kind::try_from(record.kind)?;
        let is_in_order = self
            .last_kind
            .replace(kind)
            .map_or(kind == Kind::Meta, |last| last <= kind);
        ensure!(is_in_order, "a {kind:?} record is out of order");
        if kind > Kind::Video {
            self.list_videos()?;
        }
        match kind {
            Kind::Meta => record.to_meta().map(|meta| self.contents.meta = meta),
            Kind::Video => self.videos.add(record.clone()),
            _ => self
                .add_named(kind, record)
                .with_context(|| format!("{kind:?} {:?}", record.name)),
        }
    }

    pub fn finish(mut self) -> anyhow::Result<Contents> {
        ensure!(self.last_kind.is_some(), "it has no format version");
        self.list_videos()?;
        Ok(self.contents)
    }

    fn list_videos(&mut self) -> anyhow::Result<()> {
        Ok(self.contents.catalog.put_all(self.videos.take()?)?)
    }

    fn add_named(&mut self, kind: Kind, record: &Record) -> anyhow::Result<()> {
        let Contents {
            catalog,
            caches,
            configured,
            checkpoints,
            ..
        } = &mut self.contents;
        let name = record.name.clone();
        check_cache_name(&name)?;
        match kind {
            Kind::Cache => _ = caches.insert(name, record.to_settings()?),
            Kind::Configured => _ = configured.insert(name, record.to_settings()?),
            // A delete that was reported as failed may still have reached the disk, while the cache
            // kept saving checkpoints.
            _ if !caches.contains_key(&name) => {}
            _ => {
                _ = checkpoints.insert(name, checkpoint::decode(record.bytes(), catalog, self.now)?)
            }
        }
        Ok(())
    }
}
