//! Passing a call on to the replica that owns its cache.

use std::{
    error::Error as _, future::ready, ops::Bound, sync::atomic::Ordering::Relaxed, time::Duration,
};

use futures_util::{
    StreamExt,
    future::{BoxFuture, FutureExt, join_all},
    stream::{self, BoxStream},
};
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status, Streaming};

use super::{PeerRequest, Replica, outage::isolated};
use crate::{
    backoff::Backoff,
    client::{self, Connection, Pipeline},
    server::{
        auth::Caller,
        rpc::{parse, views},
        status::{Reply, between_owners, no_such_cache},
    },
    wire::{
        RETRY_HEADER,
        pb::{self, decide_request::Call, decide_response::Answer},
    },
};

/// Answers on a stream keep their order, so later ones wait for a forwarded request. This bounds
/// that wait.
const FORWARD_DEADLINE: Duration = Duration::from_secs(5);
/// How long a call that describes a cache waits for the cache's owner.
const OWNER_TIMEOUT: Duration = Duration::from_secs(2);

/// Returns from a unary handler with the owner's reply, unless the cache is here.
macro_rules! forward {
    ($api:expr, $caller:expr, $request:expr, $service:ident.$method:ident) => {
        if let Some(owner) = $api.owner(&$caller, &$request.cache)? {
            return owner
                .reply(owner.connection.$service().$method($request))
                .await;
        }
    };
}
pub(in crate::server) use forward;

/// Another replica, to be called with the caller's own token.
pub struct Owner {
    pub connection: Connection,
    url: String,
    session: u64,
    gone: CancellationToken,
}

impl Owner {
    pub async fn reply<T>(&self, call: impl Future<Output = Reply<T>>) -> Reply<T> {
        let reply = self
            .gone
            .run_until_cancelled(call)
            .await
            .unwrap_or_else(|| Err(between_owners()));
        reply
            .map(|reply| Response::new(reply.into_inner()))
            .map_err(|status| explain(&self.url, status))
    }

    pub async fn stream<T: Send + 'static>(
        &self,
        call: impl Future<Output = Reply<Streaming<T>>>,
    ) -> Result<BoxStream<'static, Result<T, Status>>, Status> {
        let (url, gone) = (self.url.clone(), self.gone.clone());
        let items = self.reply(call).await?.into_inner();
        let items = items.map(move |item| item.map_err(|status| explain(&url, status)));
        let ending = stream::iter([()])
            .filter_map(move |()| ready(gone.is_cancelled().then(|| Err(between_owners()))));
        Ok(items
            .take_until(self.gone.clone().cancelled_owned())
            .chain(ending)
            .boxed())
    }
}

/// A broken link to the owner is not the caller's fault, whatever code the transport gave it.
fn explain(url: &str, status: Status) -> Status {
    match status.source() {
        Some(_) => Status::unavailable(format!(
            "cache: its owner is {url}: {}",
            client::Error::from(status)
        )),
        None if status.metadata().contains_key(RETRY_HEADER) => status,
        None => Status::new(status.code(), status.message()),
    }
}

/// The streams that carry one Decide stream's requests to the replicas that own their caches.
#[derive(Default)]
pub struct Relay {
    pipes: Vec<(Owner, Pipeline)>,
}

impl Relay {
    /// The request has been queued when this returns, so requests keep their order.
    pub fn send(&mut self, owner: Owner, call: Call) -> BoxFuture<'static, Result<Answer, Status>> {
        self.pipes.retain(|(known, _)| !known.gone.is_cancelled());
        let gone = owner.gone.clone();
        let known = self
            .pipes
            .iter()
            .position(|(known, _)| known.session == owner.session);
        let index = known.unwrap_or_else(|| {
            let pipeline = Pipeline::spawn(owner.connection.separate());
            self.pipes.push((owner, pipeline));
            self.pipes.len() - 1
        });
        let answer =
            gone.run_until_cancelled_owned(self.pipes[index].1.ask(call, FORWARD_DEADLINE));
        let explain = |error| Status::unavailable(format!("cache: its owner failed: {error}"));
        async move { answer.await.ok_or_else(between_owners)?.map_err(explain) }.boxed()
    }
}

impl Replica {
    /// `None` if the cache is here.
    pub fn owner(&self, caller: &Caller, name: &str) -> Result<Option<Owner>, Status> {
        let name = self.check_name(caller, name)?;
        if self
            .node
            .find_cache(name)
            .is_some_and(|handle| handle.is_answering())
        {
            return Ok(None);
        }
        let roster = self.roster.read();
        let member = roster.owner(name).map(|(member, _)| member);
        // Two replicas can each believe that the other is the owner, so a call is forwarded at most
        // once.
        let Some(member) = member
            .filter(|member| member.session.url != self.membership.url && !caller.is_forwarded)
        else {
            return Err(match self.holds_lease() {
                true => between_owners(),
                false if self.is_isolated() => isolated(),
                false => Status::unavailable(
                    "cache: this replica cannot renew its lease in NATS, so it decides nothing",
                ),
            });
        };
        let connection = self.dialer.connection(member).map_err(|error| {
            Status::unavailable(format!("cache: cannot call its owner: {error:#}"))
        })?;
        self.tally.forwarded.fetch_add(1, Relaxed);
        Ok(Some(Owner {
            connection: connection.forwarding(caller.authorization.as_ref()),
            url: member.session.url.clone(),
            session: member.session.id,
            gone: member.gone.clone(),
        }))
    }

    pub fn locate(&self, caller: &Caller, name: &str) -> Result<pb::LocateResponse, Status> {
        let (name, mut located) = (self.check_name(caller, name)?, self.overview());
        // An isolated replica knows who the others are, but not who owns what by now.
        if let Some((owner, term)) = self
            .roster
            .read()
            .owner(name)
            .filter(|_| !self.is_isolated())
        {
            (located.owner_url, located.term) = (owner.session.url.clone(), term);
        }
        Ok(located)
    }

    fn check_name<'a>(&self, caller: &Caller, name: &'a str) -> Result<&'a str, Status> {
        let name = parse::cache_name(name)?;
        caller.check_cache(name)?;
        match self.directory.read().caches.contains_key(name) {
            true => Ok(name),
            false if self.is_isolated() => Err(isolated()),
            false => Err(no_such_cache(name)),
        }
    }

    pub async fn describe_after(&self, caller: &Caller, name: &str, most: usize) -> Vec<pb::Cache> {
        let names: Vec<String> = {
            let directory = self.directory.read();
            let later = directory
                .caches
                .range::<str, _>((Bound::Excluded(name), Bound::Unbounded));
            later.take(most).map(|(name, _)| name.clone()).collect()
        };
        self.describe_all(caller, &names).await
    }

    pub async fn describe_all(&self, caller: &Caller, names: &[String]) -> Vec<pb::Cache> {
        let caches = join_all(names.iter().map(|name| self.describe(caller, name)));
        caches.await.into_iter().flatten().collect()
    }

    /// Asks the owner to describe the cache. If it does not answer in time, only the settings are
    /// given.
    async fn describe(&self, caller: &Caller, name: &str) -> Option<pb::Cache> {
        let asking = async {
            let mut backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(100));
            loop {
                match self.ask_for(caller, name).await {
                    Err(status) if status.code() == tonic::Code::Unavailable => {
                        backoff.pause().await
                    }
                    described => return described.ok().flatten(),
                }
            }
        };
        tokio::time::timeout(OWNER_TIMEOUT, asking)
            .await
            .ok()
            .flatten()
            .or_else(|| {
                let directory = self.directory.read();
                Some(views::unhosted_cache(
                    name,
                    &directory.caches.get(name)?.overrides,
                ))
            })
    }

    /// Waits until a cache that was just put answers requests, and all replicas know its owner.
    pub async fn describe_put(&self, caller: &Caller, name: &str) -> Option<pb::Cache> {
        let cache = self.describe(caller, name).await;
        _ = tokio::join!(self.observe(), self.send_to_others(PeerRequest::CatchUp));
        cache
    }

    async fn ask_for(&self, caller: &Caller, name: &str) -> Result<Option<pb::Cache>, Status> {
        let Some(owner) = self.owner(caller, name)? else {
            return Ok(Some(views::cache(&*self.node.cache(caller, name)?)));
        };
        let request = pb::GetCacheRequest { cache: name.into() };
        Ok(owner
            .reply(owner.connection.admin().get_cache(request))
            .await?
            .into_inner()
            .cache)
    }
}
