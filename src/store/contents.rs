//! From records to a catalogue and caches. Nothing in a record is trusted.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use prost::Message;

use super::{FORMAT_VERSION, Kind, Meta, Record, checkpoint, videos::Videos};
use crate::{
    engine::{Overrides, snapshot::Snapshot},
    model::{Catalog, Time, check_cache_name, limits},
    wire::pb,
};

#[derive(Debug, Default)]
pub struct Contents {
    pub meta: Meta,
    pub catalog: Catalog,
    pub caches: BTreeMap<String, Overrides>,
    pub configured: BTreeMap<String, Overrides>,
    pub checkpoints: BTreeMap<String, Snapshot>,
}

#[derive(Debug, thiserror::Error)]
#[error("it has format {0}, and this release reads up to {FORMAT_VERSION}; run a newer Cuepoint")]
pub struct NewerFormat(u32);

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
        let value = record.value.as_deref().unwrap_or_default();
        match kind {
            Kind::Meta => self.add_meta(value),
            Kind::Video => self.videos.add(record.clone()),
            _ => self
                .add_named(kind, &record.name, value)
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

    fn add_meta(&mut self, value: &[u8]) -> anyhow::Result<()> {
        let meta = Meta::decode(value)?;
        if meta.format_version > FORMAT_VERSION {
            bail!(NewerFormat(meta.format_version));
        }
        ensure!(meta.format_version > 0, "it has no format version");
        ensure!(
            meta.last_epoch <= limits::NUMBER,
            "its epoch is out of range"
        );
        self.contents.meta = meta;
        Ok(())
    }

    fn add_named(&mut self, kind: Kind, name: &str, value: &[u8]) -> anyhow::Result<()> {
        let Contents {
            catalog,
            caches,
            configured,
            checkpoints,
            ..
        } = &mut self.contents;
        check_cache_name(name)?;
        if kind == Kind::Checkpoint {
            // A delete that was reported as failed may have reached the disk, and the cache run on.
            if caches.contains_key(name) {
                checkpoints.insert(name.into(), checkpoint::decode(value, catalog, self.now)?);
            }
        } else {
            let overrides = Overrides::try_from(pb::CacheSettings::decode(value)?)?;
            overrides.resolve()?;
            if kind == Kind::Cache {
                caches
            } else {
                configured
            }
            .insert(name.into(), overrides);
        }
        Ok(())
    }
}
