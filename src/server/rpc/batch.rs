//! Parses an edge's requests in batches, and loads the rows that they need into the CPU cache.

use std::sync::Arc;

use tonic::Status;

use super::parse::{self, Refusal};
use crate::{
    engine::{Access, Event, Seek, Target},
    model::{Catalog, Object, Time},
    server::{
        auth::Caller,
        state::{cache_handle::CacheHandle, node::Node},
    },
    wire::{
        self,
        pb::{DecideRequest, decide_request::Call},
    },
};

/// A request whose fields have all been checked.
pub struct ParsedRequest {
    pub handle: Arc<CacheHandle>,
    pub now: Time,
    pub request: CacheRequest,
}

pub enum CacheRequest {
    Serve(Seek),
    Admit(Access),
    Evict(Target),
    Report { batch_id: u64, events: Vec<Event> },
}

/// Parses a batch of requests, and preloads the rows that they will need.
pub fn read_all(
    node: &Node,
    caller: &Caller,
    calls: Vec<Option<Call>>,
) -> Vec<Result<ParsedRequest, Status>> {
    let now = node.clock.now();
    let mut last: Option<Arc<CacheHandle>> = None;
    let address = |call: Option<Call>| {
        let call = call.ok_or_else(|| Refusal::required("call"))?;
        let (name, time_s) = cache_and_time(&call);
        let handle = match last
            .take()
            .filter(|last| *last.name == *wire::cache_or_default(name))
        {
            Some(handle) => handle,
            None => node.cache(caller, name)?,
        };
        let handle = Arc::clone(last.insert(handle));
        let now = node.clock.of_request(time_s)?.unwrap_or(now);
        let highest_generation = match call {
            Call::Report(_) => node.highest_generation(&handle),
            _ => 0,
        };
        Ok((handle, now, call, highest_generation))
    };
    let addressed: Vec<Result<_, Status>> = calls.into_iter().map(address).collect();

    let catalog = node.catalog.read();
    let read = |addressed: Result<_, Status>| {
        let (handle, now, call, highest_generation) = addressed?;
        let request = CacheRequest::parse(&catalog, call, highest_generation)?;
        Ok(ParsedRequest {
            handle,
            now,
            request,
        })
    };
    let mut all: Vec<Result<ParsedRequest, Status>> = addressed.into_iter().map(read).collect();
    catalog.resolve_all(
        all.iter_mut()
            .flatten()
            .flat_map(|asked| asked.request.objects()),
    );
    drop(catalog);

    if all.len() > 1 {
        preload_for_misses(&all);
    }
    all
}

/// Only misses are preloaded here. The engine preloads the hits of a report by itself.
fn preload_for_misses(all: &[Result<ParsedRequest, Status>]) {
    let all: Vec<&ParsedRequest> = all.iter().flatten().collect();
    for run in all.chunk_by(|a, b| Arc::ptr_eq(&a.handle, &b.handle)) {
        let mut misses = Vec::with_capacity(run.len());
        misses.extend(run.iter().filter_map(|asked| match &asked.request {
            CacheRequest::Admit(miss) => Some(miss),
            _ => None,
        }));
        run[0]
            .handle
            .read(|cache| cache.preload(&misses, misses.len()));
    }
}

pub fn cache_of(request: &DecideRequest) -> Option<&str> {
    request.call.as_ref().map(|call| cache_and_time(call).0)
}

fn cache_and_time(call: &Call) -> (&str, Option<f64>) {
    match call {
        Call::Serve(call) => (&call.cache, call.time_s),
        Call::Admit(call) => (&call.cache, call.time_s),
        Call::Evict(call) => (&call.cache, call.time_s),
        Call::Report(call) => (&call.cache, call.time_s),
    }
}

impl CacheRequest {
    fn parse(catalog: &Catalog, call: Call, highest_generation: u64) -> Result<Self, Refusal> {
        Ok(match call {
            Call::Serve(call) => Self::Serve(parse::seek(catalog, &call)?),
            Call::Admit(call) => Self::Admit(parse::miss(catalog, call)?),
            Call::Evict(call) => Self::Evict(parse::target(catalog, call.target)?),
            Call::Report(call) => Self::Report {
                batch_id: call.batch_id,
                events: parse::events(catalog, call.events, highest_generation)?,
            },
        })
    }

    fn objects(&mut self) -> impl Iterator<Item = &mut Object> {
        let (own, events) = match self {
            Self::Admit(Access { object, .. }) | Self::Evict(Target::Object(object)) => {
                (Some(object), &mut [][..])
            }
            Self::Report { events, .. } => (None, &mut events[..]),
            Self::Serve(_) | Self::Evict(_) => (None, &mut [][..]),
        };
        own.into_iter()
            .chain(events.iter_mut().filter_map(Event::object_mut))
    }
}
