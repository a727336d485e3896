//! `DecisionService`: the calls that an edge makes while it serves viewers.

use std::{
    future::ready,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{
    FutureExt, StreamExt,
    stream::{self, BoxStream},
};
use prost::Message;
use tonic::{Code, Request, Response, Status, Streaming};

use super::{
    api::Api,
    batch, cue_points,
    handler::answer,
    streams::{self, StreamPermit},
};
use crate::{
    server::{
        auth::Caller,
        metrics::Item,
        replica::{Relay, Replica, forward},
        state::node::Node,
        status::Reply,
    },
    wire::pb::{self, decide_request::Call, decide_response::Answer},
};

/// Requests that have already arrived are handled as one batch, up to this size. No request waits
/// for a later one.
const BATCH_BYTES: usize = 16 << 10;

/// A request is decided only when its answer can be sent, so answers never pile up here.
fn decide_all(
    node: &Arc<Node>,
    caller: &Caller,
    requests: Vec<pb::DecideRequest>,
) -> impl Iterator<Item = pb::DecideResponse> + use<> {
    let began = Instant::now();
    let calls: Vec<_> = requests.into_iter().map(|request| request.call).collect();
    let items: Vec<_> = calls.iter().map(item).collect();
    let requests = batch::read_all(node, caller, calls);
    let reading = began.elapsed() / items.len().max(1) as u32;

    let node = Arc::clone(node);
    items.into_iter().zip(requests).map(move |(item, asked)| {
        let began = Instant::now();
        let answered = asked.and_then(|asked| answer(&node, asked));
        let code = answered.as_ref().map_or_else(Status::code, |_| Code::Ok);
        node.metrics
            .record_item(item, code, reading + began.elapsed());
        response(answered)
    })
}

/// Forwards the requests for other replicas' caches, and merges their answers with ours in order.
fn decide_or_forward(
    node: &Arc<Node>,
    replica: &Replica,
    relay: &mut Relay,
    caller: &Caller,
    requests: Vec<pb::DecideRequest>,
) -> BoxStream<'static, pb::DecideResponse> {
    let mut own: Vec<pb::DecideRequest> = Vec::with_capacity(requests.len());
    let mut route = |request: pb::DecideRequest| {
        let name = batch::cache_of(&request);
        let is_as_last = own.last().is_some_and(|last| batch::cache_of(last) == name);
        let owner = name
            .filter(|_| !is_as_last)
            .and_then(|name| replica.owner(caller, name).transpose());
        match (owner, request.call) {
            (Some(Ok(owner)), Some(call)) => Some(relay.send(owner, call)),
            (Some(Err(status)), call) => {
                node.metrics
                    .record_item(item(&call), status.code(), Duration::ZERO);
                Some(ready(Err(status)).boxed())
            }
            (_, call) => {
                own.push(pb::DecideRequest { call });
                None
            }
        }
    };
    let places: Vec<_> = requests.into_iter().map(&mut route).collect();
    let mut own = decide_all(node, caller, own);
    let answers = stream::iter(places).filter_map(move |place| match place {
        Some(answer) => answer.map(response).map(Some).left_future(),
        None => ready(own.next()).right_future(),
    });
    answers.boxed()
}

fn response(answered: Result<Answer, Status>) -> pb::DecideResponse {
    let refusal = |status: Status| {
        Answer::Error(pb::ItemError {
            code: status.code().into(),
            message: status.message().into(),
        })
    };
    pb::DecideResponse {
        answer: Some(answered.unwrap_or_else(refusal)),
    }
}

fn item(call: &Option<Call>) -> Item {
    match call {
        Some(Call::Serve(_)) => Item::Serve,
        Some(Call::Admit(_)) => Item::Admit,
        Some(Call::Evict(_)) => Item::Evict,
        Some(Call::Report(_)) => Item::Report,
        None => Item::Other,
    }
}

/// A unary call is a batch of one.
macro_rules! decide_one {
    ($api:expr, $kind:ident, $method:ident, $request:expr) => {{
        let (caller, request) = Caller::and_message($request)?;
        forward!($api, caller, request, decisions.$method);
        let mut asked = batch::read_all(&$api.node, &caller, vec![Some(Call::$kind(request))]);
        match asked
            .pop()
            .map(|asked| answer(&$api.node, asked?))
            .transpose()?
        {
            Some(Answer::$kind(response)) => Ok(Response::new(response)),
            _ => Err(Status::internal("the answer is to another request")),
        }
    }};
}

#[tonic::async_trait]
impl pb::decision_service_server::DecisionService for Api {
    type DecideStream = BoxStream<'static, Result<pb::DecideResponse, Status>>;

    async fn serve(&self, request: Request<pb::ServeRequest>) -> Reply<pb::ServeResponse> {
        decide_one!(self, Serve, serve, request)
    }

    async fn admit(&self, request: Request<pb::AdmitRequest>) -> Reply<pb::AdmitResponse> {
        decide_one!(self, Admit, admit, request)
    }

    async fn evict(&self, request: Request<pb::EvictRequest>) -> Reply<pb::EvictResponse> {
        decide_one!(self, Evict, evict, request)
    }

    async fn report(&self, request: Request<pb::ReportRequest>) -> Reply<pb::ReportResponse> {
        decide_one!(self, Report, report, request)
    }

    async fn decide(
        &self,
        request: Request<Streaming<pb::DecideRequest>>,
    ) -> Reply<Self::DecideStream> {
        let (Api { node, replica }, mut relay) = (self.clone(), Relay::default());
        let (caller, calls) = Caller::and_message(request)?;
        let lease = StreamPermit::new(&node, &caller)?;
        let batches = streams::in_batches(calls, BATCH_BYTES, Message::encoded_len);
        let answers = batches.flat_map(move |batch| match (batch, &replica) {
            (Ok(requests), None) => {
                stream::iter(decide_all(&node, &caller, requests).map(Ok)).left_stream()
            }
            (Ok(requests), Some(replica)) => {
                decide_or_forward(&node, replica, &mut relay, &caller, requests)
                    .map(Ok)
                    .boxed()
                    .right_stream()
            }
            (Err(status), _) => stream::iter([Err(status)]).boxed().right_stream(),
        });
        Ok(Response::new(lease.guard(answers)))
    }

    async fn list_cue_points(
        &self,
        request: Request<pb::ListCuePointsRequest>,
    ) -> Reply<pb::ListCuePointsResponse> {
        let (caller, request) = Caller::and_message(request)?;
        forward!(self, caller, request, decisions.list_cue_points);
        cue_points::list(&self.node, &caller, &request).map(Response::new)
    }
}
