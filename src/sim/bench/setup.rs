//! Putting the made-up catalogue and its cache on a server, and taking them off again.

use tonic::{Code, Status};

use super::synthetic_catalog::Library;
use crate::{client::Connection, wire::pb};

pub async fn add_cache(
    connection: &Connection,
    library: &Library,
    policy: &str,
) -> Result<(), Status> {
    let request = pb::PutCacheRequest {
        cache: library.name.clone(),
        settings: Some(pb::CacheSettings {
            capacity_bytes: Some(library.capacity()),
            policy: Some(policy.into()),
            ..Default::default()
        }),
        ..Default::default()
    };
    connection.admin().put_cache(request).await.map(drop)
}

pub async fn add_videos(connection: &Connection, library: &Library) -> Result<(), Status> {
    for video in 0..library.videos {
        let video = Some(library.video(video).into());
        let request = pb::PutVideoRequest { video };
        connection.catalog().put_video(request).await?;
    }
    Ok(())
}

pub async fn replan(connection: &Connection, library: &Library) -> Result<(), Status> {
    let request = pb::ReplanRequest {
        cache: library.name.clone(),
        dry_run: false,
    };
    match connection.admin().replan(request).await {
        // A policy that makes no plans says so with this code.
        Err(status) if status.code() != Code::FailedPrecondition => Err(status),
        _ => Ok(()),
    }
}

pub async fn remove(connection: &Connection, library: &Library) -> Result<(), Status> {
    let cache = library.name.clone();
    let request = pb::DeleteCacheRequest { cache };
    connection.admin().delete_cache(request).await?;
    for video in (0..library.videos).map(|video| library.id(video)) {
        let request = pb::DeleteVideoRequest { video };
        match connection.catalog().delete_video(request).await {
            // Videos were added in this order, so the first missing one shows that the rest were
            // never added.
            Err(status) if status.code() == Code::NotFound => break,
            deleted => _ = deleted?,
        }
    }
    Ok(())
}
