//! Saving what the caches have learned, away from the request path.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
    vec,
};

use tokio::time::MissedTickBehavior;
use tonic::Status;

use super::{cache_handle::CacheHandle, node::Node, write_state::Writer};
use crate::{
    engine::{Cache, snapshot::Snapshot},
    server::runtime::background::{self, Priority},
    store::Record,
};

/// A checkpoint is committed in pieces of this size, so that callers' writes can run in between.
const BYTES_PER_COMMIT: usize = 16 << 20;

pub async fn run(node: &Arc<Node>, interval: Duration) -> Infallible {
    let mut ticks = tokio::time::interval_at(tokio::time::Instant::now() + interval, interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        // A failure is logged and counted where it happens, and the next tick tries again.
        _ = checkpoint(node).await;
    }
}

/// `is_clean` is true if all requests have ended, so that the checkpoint will be exact.
pub async fn at_stop(node: &Arc<Node>, is_clean: bool) -> Result<(), Status> {
    checkpoint(node).await?;
    let stopping = Arc::clone(node);
    let close = move |writer: &mut Writer| {
        let meta = Record::meta(is_clean, writer.last_epoch);
        let saved = writer.save(&stopping, || vec![meta]);
        (writer.store, writer.is_closed) = (None, true);
        saved
    };
    node.writer.run_own(close).await?
}

async fn checkpoint(node: &Arc<Node>) -> Result<(), Status> {
    let began = Instant::now();
    let mut caches = node.caches().into_iter();
    loop {
        let node_in_turn = Arc::clone(node);
        let turn = move |writer: &mut Writer| {
            save_some(writer, &node_in_turn, &mut caches).map(|is_done| (is_done, caches))
        };
        match node.writer.run_own(turn).await?? {
            (true, _) => break,
            (false, rest) => caches = rest,
        }
    }
    node.note_checkpoint(began);
    Ok(())
}

/// Makes one commit. Returns whether everything is saved now.
fn save_some(
    writer: &mut Writer,
    node: &Node,
    caches: &mut vec::IntoIter<Arc<CacheHandle>>,
) -> Result<bool, Status> {
    if writer.store.is_none() {
        return Ok(true);
    }
    let (mut records, mut revisions, mut videos) = (Vec::new(), Vec::new(), Vec::new());
    let (mut bytes, mut rows) = (0, 0);
    while bytes < BYTES_PER_COMMIT {
        let record = if let Some(handle) = caches.next() {
            writer
                .measured_videos
                .append(&mut handle.with(Cache::take_measured_videos));
            let saved = writer.saved_revisions.get(&handle.name).copied();
            let revision = handle.read(Cache::revision);
            (saved != Some(revision) && !handle.closed.is_cancelled()).then(|| {
                revisions.push((Arc::clone(&handle.name), revision));
                let snapshot = Snapshot::take(&mut handle.throttled());
                rows += snapshot.rows();
                background::run(Priority::Low, snapshot.rows(), move || {
                    Record::checkpoint(&handle.name, &snapshot)
                })
            })
        } else if let Some(id) = writer.measured_videos.pop_first() {
            let video = node.catalog.read().video(&id).cloned();
            videos.push(id);
            video.map(|video| Record::video(video.to_spec()))
        } else {
            break;
        };
        bytes += record.as_ref().map_or(0, Record::size);
        records.extend(record);
    }

    let has_failed = node
        .store_health
        .lock()
        .is_some_and(|health| health.last_write_failed);
    if (has_failed || !records.is_empty())
        && let Err(status) = background::run(Priority::Low, rows, || writer.save(node, || records))
    {
        writer.measured_videos.extend(videos);
        return Err(status);
    }
    writer.saved_revisions.extend(revisions);
    Ok(bytes < BYTES_PER_COMMIT)
}
