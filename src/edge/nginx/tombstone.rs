//! Evicts from stock nginx, which has no purge.
//!
//! Deleting a file frees the disk, but nginx goes on counting its bytes and would evict others for
//! them. So nginx is then made to store a tiny, expired reply under the same key: a tombstone. That
//! is deleted too, since it would defeat the cache lock.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::ensure;
use http::Method;

use super::files::{CacheFolder, name_of};
use crate::edge::{
    adapter::Eviction,
    edge_client::{ControlClient, Fetch},
    order_pool::Spread,
};

/// nginx may answer before it has stored its reply.
const STORED_WITHIN: Duration = Duration::from_millis(200);

pub fn evict(
    control: &ControlClient,
    folder: &CacheFolder,
    evictions: &[Eviction],
) -> Vec<anyhow::Result<()>> {
    let deleted = Vec::from_iter(evictions.iter().map(|one| delete_copies(folder, one)));
    let counted = (evictions.iter().zip(&deleted)).filter(|(_, it)| matches!(it, Ok(true)));
    let counted = Vec::from_iter(counted.map(|(eviction, _)| eviction.edge_key.as_str()));
    let mut outcomes = store_and_delete(control, folder, &counted).into_iter();
    let finish = |needs_tombstone: anyhow::Result<bool>| match needs_tombstone? {
        true => outcomes.next().unwrap_or(Ok(())),
        false => Ok(()),
    };
    deleted.into_iter().map(finish).collect()
}

/// Returns whether the key needs a tombstone. A key that no header can carry is only deleted, as
/// further variants are.
fn delete_copies(folder: &CacheFolder, eviction: &Eviction) -> anyhow::Result<bool> {
    let main = name_of(&eviction.edge_key);
    for &variant in eviction.slots.iter().filter(|&&slot| slot != main) {
        folder.delete(variant)?;
    }
    let is_printable = !eviction.edge_key.contains(|c: char| c.is_ascii_control());
    Ok(folder.delete(main)? && is_printable)
}

pub fn store_and_delete(
    control: &ControlClient,
    folder: &CacheFolder,
    edge_keys: &[&str],
) -> Vec<anyhow::Result<()>> {
    let order = |&edge_key: &&str| {
        Fetch::order(Method::GET, "/.cuepoint/evict").with("x-cuepoint-key", edge_key)
    };
    let orders = Vec::from_iter(edge_keys.iter().map(order));
    let replies = control.order_all(&orders, Spread::SideBySide);
    let answered_at = Instant::now();
    let delete = |(edge_key, reply): (&&str, anyhow::Result<http::Response<()>>)| {
        let status = reply?.status();
        ensure!(status.is_success(), "nginx answered {status}");
        while !folder.delete(name_of(edge_key))? {
            ensure!(
                answered_at.elapsed() < STORED_WITHIN,
                "cannot evict, since --zone is not the zone in {}; check --cache-dir and --zone, \
                 and print the config again",
                folder.root.display()
            );
            thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    };
    edge_keys.iter().zip(replies).map(delete).collect()
}
