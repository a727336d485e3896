//! `SyncService`: commands to the edge, and the edge's own account of its disk.

use std::{future::ready, sync::Arc, time::Duration};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Request, Response, Status, Streaming};

use super::{api::Api, parse, streams::StreamPermit};
use crate::{
    engine::{Cache, StoredCopy, expected_copies},
    model::{Invalid, Object},
    server::{
        auth::Caller,
        limits,
        replica::forward,
        state::{
            cache_handle::{CacheHandle, Watcher},
            node::Node,
        },
        status::{Reply, overloaded},
    },
    wire::{self, pb},
};

/// An open Watch. Commands stay in the engine until the stream is polled, so a slow reader costs
/// no memory.
struct Watch {
    node: Arc<Node>,
    handle: Arc<CacheHandle>,
    watcher: Arc<Watcher>,
    told_epoch: Option<u64>,
}

impl Watch {
    async fn next(&mut self) -> Result<pb::WatchResponse, Status> {
        loop {
            if self.watcher.replaced.is_cancelled() {
                return Err(Status::aborted("cache: another Watch has taken over"));
            }
            let (commands, mark) = self.handle.decide(Cache::take_commands)?;
            if self.told_epoch.replace(mark.epoch) != Some(mark.epoch) || !commands.is_empty() {
                return Ok(pb::WatchResponse {
                    commands: wire::commands(commands),
                    ledger: Some(mark),
                });
            }
            tokio::select! {
                () = self.watcher.has_news.notified() => {}
                () = self.watcher.replaced.cancelled() => {}
                () = self.handle.closed.cancelled() => {}
                () = tokio::time::sleep(FENCE_POLL), if self.handle.ownership.is_some() => {}
            }
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // A stop or a handover ends the Watch too, but must not change the cache's state.
        if !self.node.stopping.is_cancelled() && !self.handle.closed.is_cancelled() {
            self.handle
                .detach_watcher(self.node.clock.now(), &self.watcher);
        }
    }
}

/// A fence closes by the clock alone, so a Watch has to look at it.
const FENCE_POLL: Duration = Duration::from_millis(500);
/// How long an edge may take over one message of its inventory.
const PART_TIMEOUT: Duration = Duration::from_mins(5);
/// The memory that one listed object takes, not counting a key that is outside the catalogue.
const OBJECT_BYTES: usize = 100;
const OBJECTS_PER_PAGE: usize = 1000;

fn reserve(node: &Node, bytes: usize) -> Result<OwnedSemaphorePermit, Status> {
    let kib = u32::try_from(bytes / 1024 + 1).unwrap_or(u32::MAX);
    Arc::clone(&node.inventory_memory)
        .try_acquire_many_owned(kib)
        .map_err(|_| {
            let gib = limits::INVENTORY_KIB >> 20;
            overloaded(format!(
                "objects: the inventories under way take over {gib} GiB"
            ))
        })
}

async fn next_part(
    parts: &mut Streaming<pb::ReconcileRequest>,
    lease: &StreamPermit,
) -> Result<pb::ReconcileRequest, Status> {
    // A cancelled stream looks like one that has ended, and a partial list would make the ledger
    // forget the rest.
    let cut_short = || Invalid::new("complete", "the stream ended before a message had it set");
    tokio::select! {
        part = parts.message() => Ok(part?.ok_or_else(cut_short)?),
        status = lease.ended() => Err(status),
        () = tokio::time::sleep(PART_TIMEOUT) => Err(Status::deadline_exceeded("objects: none came for five minutes")),
    }
}

/// What an edge has listed so far.
#[derive(Default)]
struct Inventory {
    copies: Vec<StoredCopy>,
    memory: Vec<OwnedSemaphorePermit>,
}

impl Inventory {
    fn add(
        &mut self,
        node: &Node,
        objects: Vec<pb::HeldObject>,
        highest: u64,
    ) -> Result<(), Status> {
        let copies = {
            let catalog = node.catalog.read();
            let mut copies = parse::batch("objects", objects, |held| {
                parse::held(&catalog, held, highest)
            })?;
            catalog.resolve_all(copies.iter_mut().map(|copy| &mut copy.object));
            copies
        };
        let size = |copy: &StoredCopy| match &copy.object {
            Object::Listed(_) => OBJECT_BYTES,
            Object::Unlisted(_, key) => 2 * OBJECT_BYTES + key.path().len(),
        };
        self.memory
            .push(reserve(node, copies.iter().map(size).sum())?);
        self.copies.extend(copies);
        Ok(())
    }
}

#[tonic::async_trait]
impl pb::sync_service_server::SyncService for Api {
    type WatchStream = BoxStream<'static, Result<pb::WatchResponse, Status>>;

    type ListHeldStream = BoxStream<'static, Result<pb::ListHeldResponse, Status>>;

    async fn watch(&self, request: Request<pb::WatchRequest>) -> Reply<Self::WatchStream> {
        let (caller, request) = Caller::and_message(request)?;
        let lease = StreamPermit::new(&self.node, &caller)?;
        if let Some(owner) = self.owner(&caller, &request.cache)? {
            let items = owner
                .stream(owner.connection.separate().sync().watch(request))
                .await?;
            return Ok(Response::new(lease.guard(items)));
        }
        let handle = self.node.cache(&caller, &request.cache)?;
        let watch = Watch {
            node: Arc::clone(&self.node),
            watcher: handle.attach_watcher(self.node.clock.now(), request.speculation().into()),
            handle,
            told_epoch: None,
        };
        let batches = stream::try_unfold(watch, async |mut watch| {
            Ok(Some((watch.next().await?, watch)))
        });
        Ok(Response::new(lease.guard(batches)))
    }

    async fn list_held(
        &self,
        request: Request<pb::ListHeldRequest>,
    ) -> Reply<Self::ListHeldStream> {
        let (caller, request) = Caller::and_message(request)?;
        let lease = StreamPermit::new(&self.node, &caller)?;
        if let Some(owner) = self.owner(&caller, &request.cache)? {
            let items = owner
                .stream(owner.connection.separate().sync().list_held(request))
                .await?;
            return Ok(Response::new(lease.guard(items)));
        }
        let handle = self.node.cache(&caller, &request.cache)?;
        let copies = self
            .node
            .reader
            .run(move |()| expected_copies(&mut handle.throttled()))
            .await?;
        let memory = reserve(&self.node, copies.len() * OBJECT_BYTES)?;
        let pages = stream::iter(copies)
            .chunks(OBJECTS_PER_PAGE)
            .map(move |copies| {
                let _held_while_sent = &memory;
                let held = |copy: StoredCopy| pb::HeldObject {
                    object: Some(copy.object.key().into()),
                    size_bytes: copy.size.unwrap_or_default(),
                    generation: copy.generation,
                };
                Ok(pb::ListHeldResponse {
                    objects: copies.into_iter().map(held).collect(),
                })
            });
        Ok(Response::new(lease.guard(pages)))
    }

    async fn ack(&self, request: Request<pb::AckRequest>) -> Reply<pb::AckResponse> {
        let (caller, request) = Caller::and_message(request)?;
        forward!(self, caller, request, sync.ack);
        let handle = self.node.cache(&caller, &request.cache)?;
        let sequences = parse::batch("sequences", request.sequences, Ok)?;
        let ((), ledger) =
            handle.decide(|cache| cache.acknowledge(self.node.clock.now(), &sequences))?;
        Ok(Response::new(pb::AckResponse {
            ledger: Some(ledger),
        }))
    }

    async fn locate(&self, request: Request<pb::LocateRequest>) -> Reply<pb::LocateResponse> {
        let (caller, request) = Caller::and_message(request)?;
        Ok(Response::new(match &self.replica {
            Some(replica) => replica.locate(&caller, &request.cache)?,
            None => self
                .node
                .cache(&caller, &request.cache)
                .map(|_| pb::LocateResponse::default())?,
        }))
    }

    async fn reconcile(
        &self,
        request: Request<Streaming<pb::ReconcileRequest>>,
    ) -> Reply<pb::ReconcileResponse> {
        let (caller, mut parts) = Caller::and_message(request)?;
        let lease = StreamPermit::new(&self.node, &caller)?;
        let mut part = next_part(&mut parts, &lease).await?;
        if let Some(owner) = self.owner(&caller, &part.cache)? {
            // After a failure the forwarded list simply ends, and the owner refuses it as
            // incomplete.
            let parts = stream::iter([part]).chain(parts.scan((), |(), part| ready(part.ok())));
            let mut sync = owner.connection.separate().sync();
            return tokio::select! {
                reply = owner.reply(sync.reconcile(parts)) => reply,
                status = lease.ended() => Err(status),
            };
        }
        let handle = self.node.cache(&caller, &part.cache)?;
        let listing = handle.with(|cache| cache.begin_listing());

        let mut inventory = Inventory::default();
        let highest = self.node.highest_generation(&handle);
        loop {
            inventory.add(&self.node, part.objects, highest)?;
            if part.complete {
                break;
            }
            part = next_part(&mut parts, &lease).await?;
        }

        let clock = self.node.clock;
        let turn = Arc::clone(&handle.reconciling).lock_owned().await;
        let place = Arc::clone(&self.node.reconciles).acquire_owned().await;
        let adopt = move || {
            let _held_to_the_end = (turn, place);
            let Inventory {
                copies,
                memory: _memory,
            } = inventory;
            let outcome = listing.reconcile(&mut handle.throttled(), clock.now(), copies);
            let (adopted, forgotten) = (outcome.adopted, outcome.forgotten);
            tracing::info!(cache = &*handle.name, adopted, forgotten, "reconciled");
            let ((), ledger) = handle.decide(|_| ())?;
            Ok(Response::new(pb::ReconcileResponse {
                adopted,
                forgotten,
                evictions: wire::commands(outcome.evictions),
                ledger: Some(ledger),
            }))
        };
        let adopted = tokio::task::spawn_blocking(adopt).await;
        adopted.map_err(|error| Status::internal(error.to_string()))?
    }
}
