//! `SyncService`: commands to the edge, and the edge's own account of its disk.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use tonic::{Request, Response, Status, Streaming};

use super::{
    Api, Reply,
    hosted::{Hosted, Watcher},
    limits,
    node::{Node, blocking},
    parse,
    streams::until_stopping,
};
use crate::{
    engine::StoredCopy,
    model::Invalid,
    wire::{self, pb},
};

/// An open Watch. Commands stay in the engine until the stream is polled, so a slow reader costs
/// no memory.
struct Watch {
    node: Arc<Node>,
    hosted: Arc<Hosted>,
    watcher: Arc<Watcher>,
    told_epoch: Option<u64>,
}

impl Watch {
    async fn next(&mut self) -> Result<pb::WatchResponse, Status> {
        loop {
            if self.watcher.replaced.is_cancelled() {
                return Err(Status::aborted("cache: another Watch has taken over"));
            }
            if self.hosted.deleted.is_cancelled() {
                return Err(Status::not_found("cache: it was deleted"));
            }
            let (commands, mark) = self
                .hosted
                .with(|cache| (cache.take_commands(), cache.mark()));
            if self.told_epoch.replace(mark.epoch) != Some(mark.epoch) || !commands.is_empty() {
                return Ok(pb::WatchResponse {
                    commands: wire::commands(commands),
                    ledger: Some(mark.into()),
                });
            }
            tokio::select! {
                () = self.watcher.has_commands.notified() => {}
                () = self.watcher.replaced.cancelled() => {}
                () = self.hosted.deleted.cancelled() => {}
            }
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // At a stop the last questions must be answered as they would have been without one.
        if !self.node.stopping.is_cancelled() {
            self.hosted
                .detach_watcher(self.node.clock.now(), &self.watcher);
        }
    }
}

async fn next_part(
    parts: &mut Streaming<pb::ReconcileRequest>,
) -> Result<pb::ReconcileRequest, Status> {
    // A cancelled stream looks like one that ended, and half a list would empty the ledger.
    let cut_short = || Invalid::new("complete", "the stream ended before a message had it set");
    Ok(parts.message().await?.ok_or_else(cut_short)?)
}

fn take_part(
    node: &Node,
    objects: Vec<pb::HeldObject>,
    inventory: &mut Vec<StoredCopy>,
) -> Result<(), Status> {
    if inventory.len() + objects.len() > limits::INVENTORY_OBJECTS {
        let message = format!("objects: the limit is {} in all", limits::INVENTORY_OBJECTS);
        return Err(Status::resource_exhausted(message));
    }
    let catalog = node.catalog.read();
    let copy =
        |held: pb::HeldObject| parse::copy(&catalog, held.object, held.generation, held.size_bytes);
    inventory.extend(parse::batch("objects", objects, copy)?);
    Ok(())
}

#[tonic::async_trait]
impl pb::sync_service_server::SyncService for Api {
    type WatchStream = BoxStream<'static, Result<pb::WatchResponse, Status>>;

    async fn watch(&self, request: Request<pb::WatchRequest>) -> Reply<Self::WatchStream> {
        let hosted = self.node.cache(&request.get_ref().cache)?;
        let watch = Watch {
            node: Arc::clone(&self.node),
            watcher: hosted.attach_watcher(self.node.clock.now()),
            hosted,
            told_epoch: None,
        };
        let batches = stream::try_unfold(watch, async |mut watch| {
            Ok(Some((watch.next().await?, watch)))
        });
        Ok(Response::new(until_stopping(&self.node, batches)))
    }

    async fn ack(&self, request: Request<pb::AckRequest>) -> Reply<pb::AckResponse> {
        let request = request.into_inner();
        let hosted = self.node.cache(&request.cache)?;
        let sequences = parse::batch("sequences", request.sequences, Ok)?;
        let ledger = hosted.with(|cache| {
            cache.acknowledge(self.node.clock.now(), &sequences);
            Some(cache.mark().into())
        });
        Ok(Response::new(pb::AckResponse { ledger }))
    }

    async fn reconcile(
        &self,
        request: Request<Streaming<pb::ReconcileRequest>>,
    ) -> Reply<pb::ReconcileResponse> {
        let mut parts = request.into_inner();
        let mut part = next_part(&mut parts).await?;
        let hosted = self.node.cache(&part.cache)?;
        let listing = hosted.with(|cache| cache.begin_listing());

        let mut inventory = Vec::new();
        loop {
            take_part(&self.node, part.objects, &mut inventory)?;
            if part.complete {
                break;
            }
            part = next_part(&mut parts).await?;
        }

        let now = self.node.clock.now();
        blocking(move || {
            let (outcome, mark) =
                hosted.with(|cache| (cache.reconcile(now, listing, inventory), cache.mark()));
            let (adopted, forgotten) = (outcome.adopted, outcome.forgotten);
            tracing::info!(cache = &*hosted.name, adopted, forgotten, "reconciled");
            Ok(Response::new(pb::ReconcileResponse {
                adopted,
                forgotten,
                evictions: wire::commands(outcome.evictions),
                ledger: Some(mark.into()),
            }))
        })
        .await
    }
}
