//! From a question, through the engine, to the answer on the wire.

use tonic::Status;

use super::{
    hosted::Hosted,
    node::Node,
    question::{Asked, Question},
};
use crate::{
    engine::{Cache, Event, Reason, Seek, Target, Verdict, Visit},
    model::Time,
    wire::{
        self,
        pb::{self, decide_response::Answer},
    },
};

pub fn answer(
    node: &Node,
    Asked {
        hosted,
        now,
        question,
    }: Asked,
) -> Result<Answer, Status> {
    // The question may have waited for a client that was slow to read the answers before it.
    if hosted.deleted.is_cancelled() {
        return Err(Status::not_found("cache: it was deleted"));
    }
    // A replay must plan at the same request on every run, so it cannot leave that to a timer.
    if node.clock.follows_requests() {
        hosted.run_round(now);
    }
    Ok(match question {
        Question::Serve(seek) => Answer::Serve(serve(&hosted, now, &seek)),
        Question::Admit(miss) => Answer::Admit(admit(&hosted, now, miss)),
        Question::Evict(target) => Answer::Evict(evict(&hosted, now, target)),
        Question::Report { batch_id, events } => {
            Answer::Report(report(&hosted, now, batch_id, events))
        }
    })
}

fn with_mark<T>(
    hosted: &Hosted,
    decide: impl FnOnce(&mut Cache) -> T,
) -> (T, Option<pb::LedgerMark>) {
    hosted.with(|cache| (decide(cache), Some(cache.mark().into())))
}

fn serve(hosted: &Hosted, now: Time, seek: &Seek) -> pb::ServeResponse {
    let ((served, fetch), ledger) = with_mark(hosted, |cache| {
        let served = cache.serve(now, seek);
        let fetch = cache.parts_to_fetch(&seek.gop, &served.start);
        (served, fetch)
    });
    let (start, rendition) = (served.start, &seek.gop.rendition);
    if served.is_counted {
        hosted.histograms.record_start(&start);
    }
    if !served.is_advice {
        return pb::ServeResponse {
            start_gop: seek.gop.index,
            start_s: rendition.start_of(seek.gop.index).as_secs_f64(),
            ledger,
            ..Default::default()
        };
    }
    pb::ServeResponse {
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
    }
}

fn admit(hosted: &Hosted, now: Time, miss: Visit) -> pb::AdmitResponse {
    let (admission, ledger) = with_mark(hosted, |cache| cache.admit(now, miss));
    if let Some(start) = &admission.start {
        hosted.histograms.record_start(start);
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
        Reason::NotWanted => pb::AdmitReason::NotWanted,
        Reason::Backlog => pb::AdmitReason::Backlog,
        Reason::Shadow => pb::AdmitReason::Shadow,
    };
    pb::AdmitResponse {
        verdict: verdict.into(),
        reason: reason.into(),
        level: level.into(),
        generation,
        evictions: wire::commands(admission.evictions),
        ledger,
    }
}

fn evict(hosted: &Hosted, now: Time, target: Target) -> pb::EvictResponse {
    let (evicted, ledger) = with_mark(hosted, |cache| cache.evict(now, target));
    pb::EvictResponse {
        evictions: wire::commands(evicted.evictions),
        freed_bytes: evicted.freed,
        ledger,
    }
}

fn report(hosted: &Hosted, now: Time, batch_id: u64, mut events: Vec<Event>) -> pb::ReportResponse {
    let (receipt, ledger) = with_mark(hosted, |cache| cache.report(now, batch_id, &mut events));
    for start in &receipt.starts {
        hosted.histograms.record_start(start);
    }
    let evictions = wire::commands(receipt.evictions);
    pb::ReportResponse { evictions, ledger }
}
