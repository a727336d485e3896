//! Starting from what the store holds and the config file says.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Config,
    node::Node,
    writer::{StoreHealth, Writer},
};
use crate::{
    engine::{Cache, snapshot::Restart},
    store::{Contents, Kind, Record, Store},
};

/// More numbers than a cache can have drawn since its last checkpoint.
const CRASH_MARGIN: u64 = 1 << 32;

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
    let now = (!node.clock.follows_requests()).then(|| node.clock.now());
    let mut contents = match &writer.store {
        Some(store) => store.load(now)?,
        None => Contents::default(),
    };
    *node.store_health.lock() = writer.store.as_ref().map(|_| StoreHealth {
        writes: 0,
        failed_writes: 0,
        last_write_failed: false,
        checkpointed_at: Instant::now(),
        checkpoint_duration: Duration::ZERO,
    });

    let is_first_start = contents.meta.format_version == 0;
    let drawn = contents
        .checkpoints
        .values()
        .map(|snapshot| snapshot.next_number);
    writer.last_epoch = drawn.fold(contents.meta.last_epoch, u64::max) + CRASH_MARGIN;
    let epoch = writer.new_epoch(node);
    writer.overdue = apply_config(writer, &mut contents);
    writer.overdue.push(Record::meta(false, epoch));
    // Until this is written, the store goes on claiming a clean stop, so that cannot be relied on.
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
            Some(snapshot) => {
                let mut cache = Cache::restore(snapshot, restart);
                cache.reconfigure(cache.now(), settings);
                cache
            }
            None => Cache::new(settings, epoch, now),
        };
        node.host(&name, overrides, cache);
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

/// The file sets a cache only when its table has changed since the last start. So the later of an
/// edit to the file and a call to the API wins.
fn apply_config(writer: &Writer, contents: &mut Contents) -> Vec<Record> {
    let dropped = contents
        .configured
        .keys()
        .filter(|name| !writer.configured.contains_key(*name));
    let mut records: Vec<Record> = dropped
        .map(|name| Record::deleted(Kind::Configured, name))
        .collect();
    for (name, overrides) in &writer.configured {
        let configured = Record::settings(Kind::Configured, name, overrides);
        let before = contents.configured.get(name);
        if before
            .is_none_or(|before| Record::settings(Kind::Configured, name, before) != configured)
        {
            records.extend([configured, Record::settings(Kind::Cache, name, overrides)]);
            contents.caches.insert(name.clone(), overrides.clone());
        }
    }
    records
}
