//! Starting from what the store holds and the config file says.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    node::Node,
    write_state::{StoreHealth, Writer},
};
use crate::{
    engine::{Cache, Overrides, snapshot::Restart},
    server::Config,
    store::{Contents, Kind, Record, Store},
};

/// More sequence numbers than a cache can have used since its last checkpoint.
pub const CRASH_MARGIN: u64 = 1 << 32;

pub async fn start(config: &Config) -> anyhow::Result<Arc<Node>> {
    let writer = Writer {
        store: config.data_dir.as_deref().map(Store::lock).transpose()?,
        configured: config.caches.clone(),
        ..Writer::default()
    };
    let node = Arc::new(Node::new(config, writer)?);
    let starting = Arc::clone(&node);
    node.writer
        .run_own(move |writer| recover(writer, &starting))
        .await??;
    Ok(node)
}

fn recover(writer: &mut Writer, node: &Node) -> anyhow::Result<()> {
    let now = node.clock.resume_at();
    let mut contents = match &writer.store {
        Some(store) => store.load(now)?,
        None => Contents::default(),
    };
    *node.store_health.lock() = writer.store.as_ref().map(|_| StoreHealth::new());

    let is_first_start = contents.meta.format_version == 0;
    let drawn = contents
        .checkpoints
        .values()
        .map(|snapshot| snapshot.next_number);
    writer.last_epoch = drawn.fold(contents.meta.last_epoch, u64::max) + CRASH_MARGIN;
    let epoch = writer.new_epoch(node);
    writer.overdue = apply_config(writer, &mut contents);
    writer.overdue.push(Record::meta(false, epoch));
    // The store says "stopped cleanly" until this write succeeds. If it fails, that mark could
    // outlive a later crash, so it is not trusted.
    let is_clean = writer.save(node, Vec::new).is_ok() && contents.meta.stopped_cleanly;
    let restart = if is_clean {
        Restart::Clean
    } else {
        Restart::Crashed { epoch }
    };

    let (videos, caches) = (contents.catalog.video_count(), contents.caches.len());
    *node.catalog.write() = contents.catalog;
    for (name, overrides) in contents.caches {
        let (settings, now) = (overrides.resolve()?, node.clock.now());
        let cache = match contents.checkpoints.remove(&name) {
            Some(snapshot) => Cache::resume(snapshot, restart, settings),
            None => Cache::new(settings, epoch, now),
        };
        node.host(&name, overrides, cache, None);
    }
    match (&writer.store, is_first_start, is_clean) {
        (None, ..) => tracing::info!("there is no data folder, so a restart forgets everything"),
        (_, true, _) => tracing::info!("began a new store"),
        (.., true) => tracing::info!(videos, caches, "loaded the store"),
        _ => tracing::warn!(
            videos,
            caches,
            "loaded the store after an unclean stop or a restore; edges should reconcile"
        ),
    }
    Ok(())
}

fn apply_config(writer: &Writer, contents: &mut Contents) -> Vec<Record> {
    let changes = ConfigChanges::between(&contents.configured, &writer.configured);
    let puts = changes
        .put
        .iter()
        .map(|(name, overrides)| Record::settings(Kind::Cache, name, overrides));
    let records = puts.chain(changes.records()).collect();
    contents.caches.extend(changes.put);
    records
}

/// The file sets a cache only when its table has changed since the last start. So the later of an
/// edit to the file and a call to the API wins.
pub struct ConfigChanges {
    pub put: Vec<(String, Overrides)>,
    dropped: Vec<String>,
}

impl ConfigChanges {
    pub fn between(
        before: &BTreeMap<String, Overrides>,
        now: &BTreeMap<String, Overrides>,
    ) -> Self {
        let stored = |name, overrides| Record::settings(Kind::Configured, name, overrides);
        let put = now.iter().filter(|(name, overrides)| {
            before
                .get(*name)
                .is_none_or(|before| stored(name, before) != stored(name, overrides))
        });
        Self {
            put: put
                .map(|(name, overrides)| (name.clone(), overrides.clone()))
                .collect(),
            dropped: before
                .keys()
                .filter(|name| !now.contains_key(*name))
                .cloned()
                .collect(),
        }
    }

    /// The config file's tables, stored so that the next start can tell which have changed.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let dropped = self
            .dropped
            .iter()
            .map(|name| Record::deleted(Kind::Configured, name));
        dropped.chain(
            self.put
                .iter()
                .map(|(name, given)| Record::settings(Kind::Configured, name, given)),
        )
    }
}
