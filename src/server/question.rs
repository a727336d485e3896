//! An edge's questions, read in batches so that their waits for memory overlap.

use std::sync::Arc;

use tonic::Status;

use super::{
    auth::Caller,
    hosted::Hosted,
    node::Node,
    parse::{self, Refusal},
};
use crate::{
    engine::{Event, Seek, Target, Visit},
    model::{Catalog, Object, Time},
    wire::pb::{DecideRequest, decide_request::Call},
};

/// A question whose fields have all passed.
pub struct Asked {
    pub hosted: Arc<Hosted>,
    pub now: Time,
    pub question: Question,
}

pub enum Question {
    Serve(Seek),
    Admit(Visit),
    Evict(Target),
    Report { batch_id: u64, events: Vec<Event> },
}

/// Reads the questions, and warms the caches that they are for.
pub fn read_all(
    node: &Node,
    caller: &Caller,
    calls: Vec<Option<Call>>,
) -> Vec<Result<Asked, Status>> {
    let now = node.clock.now();
    let mut last: Option<Arc<Hosted>> = None;
    let mut address = |call: &Option<Call>| {
        let (name, time_s) =
            cache_and_time(call.as_ref().ok_or_else(|| Refusal::required("call"))?);
        let hosted = match last.take().filter(|last| last.is_called(name)) {
            Some(hosted) => hosted,
            None => node.cache(caller, name)?,
        };
        let hosted = Arc::clone(last.insert(hosted));
        Ok((hosted, node.clock.of_request(time_s)?.unwrap_or(now)))
    };
    let addresses: Vec<Result<_, Status>> = calls.iter().map(&mut address).collect();

    let catalog = node.catalog.read();
    let read = |(call, address): (Option<Call>, Result<_, Status>)| {
        let (hosted, now) = address?;
        let question = Question::parse(&catalog, call.ok_or_else(|| Refusal::required("call"))?)?;
        Ok(Asked {
            hosted,
            now,
            question,
        })
    };
    let mut all: Vec<Result<Asked, Status>> = calls.into_iter().zip(addresses).map(read).collect();
    catalog.resolve_all(
        all.iter_mut()
            .flatten()
            .flat_map(|asked| asked.question.objects()),
    );
    drop(catalog);

    if all.len() > 1 {
        warm_for_misses(&all);
    }
    all
}

/// A report is a batch in itself, and the engine warms for it.
fn warm_for_misses(all: &[Result<Asked, Status>]) {
    let all: Vec<&Asked> = all.iter().flatten().collect();
    for run in all.chunk_by(|a, b| Arc::ptr_eq(&a.hosted, &b.hosted)) {
        let mut misses = Vec::with_capacity(run.len());
        misses.extend(run.iter().filter_map(|asked| match &asked.question {
            Question::Admit(miss) => Some(miss),
            _ => None,
        }));
        run[0]
            .hosted
            .read(|cache| cache.warm(&misses, misses.len()));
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

impl Question {
    fn parse(catalog: &Catalog, call: Call) -> Result<Self, Refusal> {
        Ok(match call {
            Call::Serve(call) => Self::Serve(parse::seek(catalog, &call)?),
            Call::Admit(call) => Self::Admit(parse::visit(
                catalog,
                call.object,
                call.size_bytes,
                &call.session,
            )?),
            Call::Evict(call) => Self::Evict(parse::target(catalog, call.target)?),
            Call::Report(call) => Self::Report {
                batch_id: call.batch_id,
                events: parse::events(catalog, call.events)?,
            },
        })
    }

    fn objects(&mut self) -> impl Iterator<Item = &mut Object> {
        let (own, events) = match self {
            Self::Admit(Visit { object, .. }) | Self::Evict(Target::Object(object)) => {
                (Some(object), &mut [][..])
            }
            Self::Report { events, .. } => (None, &mut events[..]),
            Self::Serve(_) | Self::Evict(_) => (None, &mut [][..]),
        };
        own.into_iter()
            .chain(events.iter_mut().filter_map(Event::object_mut))
    }
}
