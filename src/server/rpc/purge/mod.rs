//! `Purge`: orders evictions, and waits for the edges to confirm them.

mod pattern;

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;
use tonic::Status;

use self::pattern::{Address, Pattern};
use super::{
    api::Api,
    parse::{self, Refusal},
    scope,
};
use crate::{
    engine::{Cache, PinKind, Purge},
    model::{Invalid, seconds},
    server::{auth::Caller, state::cache_handle::CacheHandle},
    wire::pb::{self, purge_request::Target},
};

const DEFAULT_WAIT: Duration = Duration::from_secs(3);
const LONGEST_WAIT: Duration = Duration::from_mins(1);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

pub async fn purge(
    api: &Api,
    caller: &Caller,
    request: pb::PurgeRequest,
) -> Result<pb::PurgeResponse, Status> {
    let wait = (request.timeout_s.map(|wait| seconds("timeout_s", wait))).transpose()?;
    if wait > Some(LONGEST_WAIT) {
        return Err(Invalid::new("timeout_s", "must be at most 60").into());
    }
    let pattern = Arc::new(pattern(api, request.target.as_ref()).await?);
    let at_one = async |cache: String| {
        if let Some(owner) = api.owner(caller, &cache)? {
            let request = pb::PurgeRequest {
                cache,
                fleet: String::new(),
                ..request.clone()
            };
            let reply = owner.reply(owner.connection.admin().purge(request)).await?;
            return Ok(reply.into_inner().caches);
        }
        let (handle, pattern) = (api.node.cache(caller, &cache)?, Arc::clone(&pattern));
        let purged = purge_here(api, handle, pattern, wait.unwrap_or(DEFAULT_WAIT)).await?;
        Ok(vec![purged])
    };
    let (caches, failures) = scope::for_each(api, (&request.cache, &request.fleet), at_one).await?;
    Ok(pb::PurgeResponse { caches, failures })
}

async fn pattern(api: &Api, target: Option<&Target>) -> Result<Pattern, Status> {
    match target.ok_or_else(|| Refusal::required("target"))? {
        Target::Video(id) => {
            let video = parse::video(&api.node.catalog.read(), id)?.clone();
            api.node.reader.run(|()| Pattern::of_video(video)).await
        }
        Target::Url(url) => Ok(Pattern::Url(Address::parse("url", url)?)),
        Target::Prefix(prefix) => Ok(Pattern::Prefix(Address::parse("prefix", prefix)?)),
    }
}

async fn purge_here(
    api: &Api,
    handle: Arc<CacheHandle>,
    pattern: Arc<Pattern>,
    wait: Duration,
) -> Result<pb::Purged, Status> {
    handle.check_takes_orders()?;
    let deadline = Instant::now() + wait;
    // After a crash the edge's reconcile is usually seconds away, and may bring more that matches.
    let is_in_doubt = || handle.read(Cache::is_in_doubt);
    while is_in_doubt() && handle.is_watched() && Instant::now() < deadline {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    let (ledger_in_doubt, now) = (is_in_doubt(), api.node.clock.now());

    let cache = Arc::clone(&handle);
    let begin = move |(): &mut ()| {
        // A warming would fetch the video again. A pin is meant to.
        let warming = match &*pattern {
            Pattern::Video { video, .. } => {
                cache.with(|cache| cache.unpin_kind(now, &video.id, PinKind::Warm))
            }
            Pattern::Url(_) | Pattern::Prefix(_) => None,
        };
        let also = if ledger_in_doubt || !cache.is_watched() {
            pattern.named_objects()
        } else {
            Vec::new()
        };
        let matches = |object: &_| pattern.matches(object);
        let purge = Purge::begin(&mut cache.throttled(), now, &matches, also);
        (purge, warming.is_some())
    };
    let (purge, has_ended_warming) = api.node.reader.run(begin).await?;
    let (objects, size_bytes) = (purge.objects as u64, purge.bytes);
    let pending = pending_at(deadline, purge, &handle).await?;
    if pending > 0 || has_ended_warming {
        api.save(&handle).await?;
    }
    Ok(pb::Purged {
        cache: handle.name.to_string(),
        objects,
        size_bytes,
        pending: pending as u64,
        connected: handle.is_watched(),
        ledger_in_doubt,
    })
}

/// Returns as soon as nothing is pending.
async fn pending_at(
    deadline: Instant,
    mut purge: Purge,
    handle: &Arc<CacheHandle>,
) -> Result<usize, Status> {
    loop {
        let cache = Arc::clone(handle);
        let check = move || (purge.pending(&mut cache.throttled()), purge);
        let checked = tokio::task::spawn_blocking(check).await;
        let pending;
        (pending, purge) = checked.map_err(|error| Status::internal(error.to_string()))?;
        if pending == 0 || Instant::now() >= deadline {
            return Ok(pending);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
