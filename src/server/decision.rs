//! `DecisionService`: the questions that an edge asks while it serves viewers.

use std::{iter, sync::Arc, time::Instant};

use futures_util::{StreamExt, stream::BoxStream};
use tonic::{Code, Request, Response, Status, Streaming};

use super::{
    Api, Reply,
    auth::Caller,
    hosted::Hosted,
    metrics::Item,
    node::Node,
    parse::{self, Refusal},
    streams::Lease,
};
use crate::{
    engine::{Cache, Reason, Verdict},
    model::Time,
    wire::{
        self,
        pb::{self, decide_request::Call, decide_response::Answer},
    },
};

/// The cache that a question is for, and the time at which it is asked.
struct Asked {
    hosted: Arc<Hosted>,
    now: Time,
    plans_first: bool,
}

impl Asked {
    fn new(node: &Node, caller: &Caller, cache: &str, time_s: Option<f64>) -> Result<Self, Status> {
        Ok(Self {
            hosted: node.cache(caller, cache)?,
            now: node.clock.of_request(time_s)?,
            plans_first: node.clock.follows_requests(),
        })
    }

    fn decide<T>(&self, decide: impl FnOnce(&mut Cache, Time) -> T) -> (T, Option<pb::LedgerMark>) {
        // A replay must plan at the same request on every run, so it cannot leave that to a timer.
        if self.plans_first {
            self.hosted.run_round(self.now);
        }
        self.hosted
            .with(|cache| (decide(cache, self.now), Some(cache.mark().into())))
    }
}

fn serve(
    node: &Node,
    caller: &Caller,
    request: &pb::ServeRequest,
) -> Result<pb::ServeResponse, Status> {
    let asked = Asked::new(node, caller, &request.cache, request.time_s)?;
    let seek = parse::seek(&node.catalog.read(), request)?;
    let ((served, fetch), ledger) = asked.decide(|cache, now| {
        let served = cache.serve(now, &seek);
        let fetch = cache.parts_to_fetch(&seek.gop, &served.start);
        (served, fetch)
    });
    let (start, rendition) = (served.start, &seek.gop.rendition);
    if served.is_counted {
        asked.hosted.histograms.record_start(&start);
    }
    if !served.is_advice {
        return Ok(pb::ServeResponse {
            start_gop: seek.gop.index,
            start_s: rendition.start_of(seek.gop.index).as_secs_f64(),
            ledger,
            ..Default::default()
        });
    }
    Ok(pb::ServeResponse {
        mode: pb::ServeMode::from(start.mode).into(),
        start_gop: start.gop,
        start_s: rendition.start_of(start.gop).as_secs_f64(),
        shift_s: start.shift_s,
        wait_s: start.wait_s,
        score: start.score,
        fetch: fetch
            .into_iter()
            .map(|part| rendition.key(part).into())
            .collect(),
        ledger,
    })
}

fn admit(
    node: &Node,
    caller: &Caller,
    request: pb::AdmitRequest,
) -> Result<pb::AdmitResponse, Status> {
    let asked = Asked::new(node, caller, &request.cache, request.time_s)?;
    let miss = parse::visit(
        &node.catalog.read(),
        request.object,
        request.size_bytes,
        &request.session,
    )?;
    let (admission, ledger) = asked.decide(|cache, now| cache.admit(now, miss));
    if let Some(start) = &admission.start {
        asked.hosted.histograms.record_start(start);
    }
    let (verdict, level, generation) = match admission.verdict {
        Verdict::Store { level, generation } => (pb::Verdict::Store, level.into(), generation),
        Verdict::Pass => (pb::Verdict::Pass, pb::Level::Unspecified, 0),
        Verdict::NoAdvice => (pb::Verdict::Unspecified, pb::Level::Unspecified, 0),
    };
    let reason = match admission.reason {
        Reason::Recent => pb::AdmitReason::Recent,
        Reason::Planned => pb::AdmitReason::Planned,
        Reason::AlreadyFilling => pb::AdmitReason::AlreadyFilling,
        Reason::TooLarge => pb::AdmitReason::TooLarge,
        Reason::NoRoom => pb::AdmitReason::NoRoom,
        Reason::Backlog => pb::AdmitReason::Backlog,
        Reason::Shadow => pb::AdmitReason::Shadow,
    };
    Ok(pb::AdmitResponse {
        verdict: verdict.into(),
        reason: reason.into(),
        level: level.into(),
        generation,
        evictions: wire::commands(admission.evictions),
        ledger,
    })
}

fn evict(
    node: &Node,
    caller: &Caller,
    request: pb::EvictRequest,
) -> Result<pb::EvictResponse, Status> {
    let asked = Asked::new(node, caller, &request.cache, request.time_s)?;
    let target = parse::target(&node.catalog.read(), request.target)?;
    let (evicted, ledger) = asked.decide(|cache, now| cache.evict(now, target));
    Ok(pb::EvictResponse {
        evictions: wire::commands(evicted.evictions),
        freed_bytes: evicted.freed,
        ledger,
    })
}

fn report(
    node: &Node,
    caller: &Caller,
    request: pb::ReportRequest,
) -> Result<pb::ReportResponse, Status> {
    let asked = Asked::new(node, caller, &request.cache, request.time_s)?;
    let events = {
        let catalog = node.catalog.read();
        parse::batch("events", request.events, |event| {
            parse::event(&catalog, event)
        })?
    };
    let events = events
        .into_iter()
        .flat_map(|(event, timing)| iter::once(event).chain(timing));
    let (receipt, ledger) = asked.decide(|cache, now| cache.report(now, request.batch_id, events));
    for start in &receipt.starts {
        asked.hosted.histograms.record_start(start);
    }
    let evictions = wire::commands(receipt.evictions);
    Ok(pb::ReportResponse { evictions, ledger })
}

fn decide(node: &Node, caller: &Caller, request: pb::DecideRequest) -> pb::DecideResponse {
    let began = Instant::now();
    let (item, answer) = match request.call {
        Some(Call::Serve(call)) => (Item::Serve, serve(node, caller, &call).map(Answer::Serve)),
        Some(Call::Admit(call)) => (Item::Admit, admit(node, caller, call).map(Answer::Admit)),
        Some(Call::Evict(call)) => (Item::Evict, evict(node, caller, call).map(Answer::Evict)),
        Some(Call::Report(call)) => (Item::Report, report(node, caller, call).map(Answer::Report)),
        None => (Item::Other, Err(Refusal::required("call").into())),
    };
    let code = answer.as_ref().map_or_else(Status::code, |_| Code::Ok);
    node.metrics.record_item(item, code, began.elapsed());
    let answer = answer.unwrap_or_else(|status| {
        Answer::Error(pb::ItemError {
            code: code.into(),
            message: status.message().into(),
        })
    });
    pb::DecideResponse {
        answer: Some(answer),
    }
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
        let (caller, request) = Caller::and_message(request)?;
        serve(&self.node, &caller, &request).map(Response::new)
    }

    async fn admit(&self, request: Request<pb::AdmitRequest>) -> Reply<pb::AdmitResponse> {
        let (caller, request) = Caller::and_message(request)?;
        admit(&self.node, &caller, request).map(Response::new)
    }

    async fn evict(&self, request: Request<pb::EvictRequest>) -> Reply<pb::EvictResponse> {
        let (caller, request) = Caller::and_message(request)?;
        evict(&self.node, &caller, request).map(Response::new)
    }

    async fn report(&self, request: Request<pb::ReportRequest>) -> Reply<pb::ReportResponse> {
        let (caller, request) = Caller::and_message(request)?;
        report(&self.node, &caller, request).map(Response::new)
    }

    /// A question is read only when its answer can be sent, so nothing queues here.
    async fn decide(
        &self,
        request: Request<Streaming<pb::DecideRequest>>,
    ) -> Reply<Self::DecideStream> {
        let node = Arc::clone(&self.node);
        let (caller, calls) = Caller::and_message(request)?;
        let lease = Lease::new(&node, &caller)?;
        let answers = calls.map(move |call| Ok(decide(&node, &caller, call?)));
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
