//! `DecisionService`: the questions that an edge asks while it serves viewers.

use std::{sync::Arc, time::Instant};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use prost::Message;
use tonic::{Code, Request, Response, Status, Streaming};

use super::{
    Api, Reply,
    answer::answer,
    auth::Caller,
    metrics::Item,
    node::Node,
    parse, question,
    streams::{self, Lease},
};
use crate::wire::pb::{self, decide_request::Call, decide_response::Answer};

/// Questions that have arrived are read together, up to this size. None waits for another.
const BATCH_BYTES: usize = 16 << 10;

/// Each question is answered only when its answer can be sent, so answers never queue here.
fn decide_all(
    node: &Arc<Node>,
    caller: &Caller,
    requests: Vec<pb::DecideRequest>,
) -> impl Iterator<Item = pb::DecideResponse> + use<> {
    let began = Instant::now();
    let calls: Vec<_> = requests.into_iter().map(|request| request.call).collect();
    let items: Vec<_> = calls.iter().map(item).collect();
    let questions = question::read_all(node, caller, calls);
    let reading = began.elapsed() / items.len().max(1) as u32;

    let node = Arc::clone(node);
    items.into_iter().zip(questions).map(move |(item, asked)| {
        let began = Instant::now();
        let (code, answer) = match asked.and_then(|asked| answer(&node, asked)) {
            Ok(answer) => (Code::Ok, answer),
            Err(status) => (
                status.code(),
                Answer::Error(pb::ItemError {
                    code: status.code().into(),
                    message: status.message().into(),
                }),
            ),
        };
        node.metrics
            .record_item(item, code, reading + began.elapsed());
        pb::DecideResponse {
            answer: Some(answer),
        }
    })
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
    ($node:expr, $kind:ident, $request:expr) => {{
        let (caller, request) = Caller::and_message($request)?;
        let mut asked = question::read_all($node, &caller, vec![Some(Call::$kind(request))]);
        match asked.pop().map(|asked| answer($node, asked?)).transpose()? {
            Some(Answer::$kind(response)) => Ok(Response::new(response)),
            _ => Err(Status::internal("the answer is to another question")),
        }
    }};
}

fn list_cue_points(
    node: &Node,
    caller: &Caller,
    request: &pb::ListCuePointsRequest,
) -> Result<pb::ListCuePointsResponse, Status> {
    let hosted = node.cache(caller, &request.cache)?;
    let rendition = {
        let catalog = node.catalog.read();
        let video = parse::video(&catalog, &request.video)?;
        Arc::clone(parse::rendition(video, &request.rendition)?)
    };
    // In shadow mode the cue points are imagined, and no player should snap to them.
    let runs =
        hosted.read(|cache| (!cache.settings().shadow).then(|| cache.cue_points(&rendition)));
    let runs = runs.into_iter().flatten();
    let runs = runs.map(|run| pb::CueRun {
        first_gop: *run.start(),
        last_gop: *run.end(),
        start_s: rendition.start_of(*run.start()).as_secs_f64(),
        last_start_s: rendition.start_of(*run.end()).as_secs_f64(),
        end_s: rendition.start_of(run.end() + 1).as_secs_f64(),
    });
    Ok(pb::ListCuePointsResponse {
        runs: runs.collect(),
    })
}

#[tonic::async_trait]
impl pb::decision_service_server::DecisionService for Api {
    type DecideStream = BoxStream<'static, Result<pb::DecideResponse, Status>>;

    async fn serve(&self, request: Request<pb::ServeRequest>) -> Reply<pb::ServeResponse> {
        decide_one!(&self.node, Serve, request)
    }

    async fn admit(&self, request: Request<pb::AdmitRequest>) -> Reply<pb::AdmitResponse> {
        decide_one!(&self.node, Admit, request)
    }

    async fn evict(&self, request: Request<pb::EvictRequest>) -> Reply<pb::EvictResponse> {
        decide_one!(&self.node, Evict, request)
    }

    async fn report(&self, request: Request<pb::ReportRequest>) -> Reply<pb::ReportResponse> {
        decide_one!(&self.node, Report, request)
    }

    async fn decide(
        &self,
        request: Request<Streaming<pb::DecideRequest>>,
    ) -> Reply<Self::DecideStream> {
        let node = Arc::clone(&self.node);
        let (caller, calls) = Caller::and_message(request)?;
        let lease = Lease::new(&node, &caller)?;
        let batches = streams::in_batches(calls, BATCH_BYTES, Message::encoded_len);
        let answers = batches.flat_map(move |batch| match batch {
            Ok(requests) => {
                stream::iter(decide_all(&node, &caller, requests).map(Ok)).left_stream()
            }
            Err(status) => stream::iter([Err(status)]).right_stream(),
        });
        Ok(Response::new(lease.guard(answers)))
    }

    async fn list_cue_points(
        &self,
        request: Request<pb::ListCuePointsRequest>,
    ) -> Reply<pb::ListCuePointsResponse> {
        let (caller, request) = Caller::and_message(request)?;
        list_cue_points(&self.node, &caller, &request).map(Response::new)
    }
}
