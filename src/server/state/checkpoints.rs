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
    engine::Cache,
    server::{
        runtime::background::{self, Priority},
        status::no_such_cache,
    },
    store::{Kind, Record, checkpoint},
};

/// A checkpoint is committed in pieces of this size, so that callers' writes can run in between.
const BYTES_PER_COMMIT: usize = 16 << 20;
/// A cache with this many objects and viewers has a commit of its own, and is never whole in memory.
const LARGE_CACHE_ROWS: usize = 50_000;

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

/// Saves one cache now.
pub async fn save(node: &Arc<Node>, handle: Arc<CacheHandle>) -> Result<(), Status> {
    node.write(move |writer, node| {
        if handle.closed.is_cancelled() {
            return Err(no_such_cache(&handle.name));
        }
        save_alone(writer, node, &handle)
    })
    .await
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

/// Makes one commit, and one more if it comes to a large cache. Returns whether everything is saved now.
fn save_some(
    writer: &mut Writer,
    node: &Node,
    caches: &mut vec::IntoIter<Arc<CacheHandle>>,
) -> Result<bool, Status> {
    if writer.store.is_none() {
        return Ok(true);
    }
    let (mut records, mut revisions, mut videos) = (Vec::new(), Vec::new(), Vec::new());
    let (mut bytes, mut rows, mut large) = (0, 0, None);
    while bytes < BYTES_PER_COMMIT {
        let record = if let Some(handle) = caches.next() {
            writer
                .measured_videos
                .append(&mut handle.with(Cache::take_measured_videos));
            let saved = writer.saved_revisions.get(&handle.name).copied();
            let revision = handle.read(Cache::revision);
            if saved == Some(revision) || handle.closed.is_cancelled() {
                continue;
            }
            let occupancy = handle.read(Cache::occupancy);
            let cache_rows = occupancy.objects + occupancy.viewers;
            if cache_rows >= LARGE_CACHE_ROWS {
                large = Some((handle, revision));
                break;
            }
            revisions.push((Arc::clone(&handle.name), revision));
            rows += cache_rows;
            Some(Record::checkpoint(&handle.name, &mut handle.throttled()))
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
    let Some((handle, revision)) = large else {
        return Ok(bytes < BYTES_PER_COMMIT);
    };
    save_alone(writer, node, &handle)?;
    (writer.saved_revisions).insert(Arc::clone(&handle.name), revision);
    Ok(false)
}

fn save_alone(writer: &mut Writer, node: &Node, handle: &CacheHandle) -> Result<(), Status> {
    writer.commit(node, |store, overdue| {
        store.write_with_large(&overdue, (Kind::Checkpoint, &handle.name), |out| {
            checkpoint::write(&mut handle.throttled(), out).map(drop)
        })
    })
}
