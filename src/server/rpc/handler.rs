//! Runs a parsed request in the engine, and encodes the reply.

use tonic::Status;

use super::batch::{CacheRequest, ParsedRequest};
use crate::{
    engine::{Access, Event, Offer, Reason, Seek, Served, Stream, Target, Verdict},
    model::Time,
    server::state::{cache_handle::CacheHandle, node::Node},
    wire::{
        self,
        pb::{self, decide_response::Answer},
    },
};

pub fn answer(
    node: &Node,
    ParsedRequest {
        handle,
        now,
        request,
    }: ParsedRequest,
) -> Result<Answer, Status> {
    // A replay must plan at the same request on every run, so it cannot leave that to a timer.
    if node.clock.follows_requests() {
        handle.run_round(now);
    }
    Ok(match request {
        CacheRequest::Serve(seek) => Answer::Serve(serve(&handle, now, &seek)?),
        CacheRequest::Admit(miss) => Answer::Admit(admit(&handle, now, miss)?),
        CacheRequest::Evict(target) => Answer::Evict(evict(&handle, now, target)?),
        CacheRequest::Report { batch_id, events } => {
            Answer::Report(report(&handle, now, batch_id, events)?)
        }
    })
}

fn serve(handle: &CacheHandle, now: Time, seek: &Seek) -> Result<pb::ServeResponse, Status> {
    let ((served, advice), ledger) = handle.decide(|cache| {
        let served = cache.serve(now, seek);
        let advice = match &served {
            // In shadow mode the start is only simulated, so the edge gets no advice.
            Served::Play(offer) if !cache.settings().shadow => {
                let stream = offer.lower.as_ref().unwrap_or(&seek.stream);
                Some((
                    cache.parts_to_fetch(&cache.with_sound(stream, seek), &offer.start),
                    cache.fetch_schedule(stream, &offer.start),
                ))
            }
            _ => None,
        };
        (served, advice)
    })?;
    let wanted = seek.stream.top();
    let no_start = |mode: pb::ServeMode, queue_place| pb::ServeResponse {
        mode: mode.into(),
        queue_place,
        start_gop: wanted.index,
        start_s: wanted.rendition.start_of(wanted.index).as_secs_f64(),
        ledger: Some(ledger),
        ..Default::default()
    };
    let Offer {
        lower,
        start,
        route,
        is_counted,
    } = match served {
        Served::Play(offer) => offer,
        Served::Queued(place) => return Ok(no_start(pb::ServeMode::Queued, place)),
        Served::Refused => return Ok(no_start(pb::ServeMode::Refused, 0)),
    };
    if is_counted {
        handle.histograms.record_start(&start);
    }
    let Some((fetch, fetch_schedule)) = advice else {
        return Ok(no_start(pb::ServeMode::Unspecified, 0));
    };
    let rendition = &lower.as_ref().map_or(wanted, Stream::top).rendition;
    let ahead = fetch_schedule.0.iter().map(|fetch| pb::FetchAhead {
        key: Some(rendition.key(fetch.gop).into()),
        fetch_in_s: fetch.fetch_in_s,
        needed_in_s: fetch.needed_in_s,
    });
    Ok(pb::ServeResponse {
        mode: pb::ServeMode::from(start.mode).into(),
        start_gop: start.gop,
        start_s: rendition.start_of(start.gop).as_secs_f64(),
        shift_s: start.shift_s,
        wait_s: start.wait_s,
        score: start.score,
        fetch: fetch.iter().map(|part| part.key().into()).collect(),
        lower_rendition: lower
            .as_ref()
            .map(|_| rendition.id.to_string())
            .unwrap_or_default(),
        queue_place: 0,
        peer: route.peer.as_deref().unwrap_or_default().into(),
        via: route.via.iter().map(ToString::to_string).collect(),
        ahead: ahead.collect(),
        buffer_bytes: fetch_schedule.buffer_bytes(),
        ledger: Some(ledger),
    })
}

fn admit(handle: &CacheHandle, now: Time, miss: Access) -> Result<pb::AdmitResponse, Status> {
    let (admission, ledger) = handle.decide(|cache| cache.admit(now, miss))?;
    if let Some(start) = &admission.start {
        handle.histograms.record_start(start);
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
    Ok(pb::AdmitResponse {
        verdict: verdict.into(),
        reason: reason.into(),
        level: level.into(),
        generation,
        evictions: wire::commands(admission.evictions),
        peer: admission.peer.as_deref().unwrap_or_default().into(),
        ledger: Some(ledger),
    })
}

fn evict(handle: &CacheHandle, now: Time, target: Target) -> Result<pb::EvictResponse, Status> {
    let (evicted, ledger) = handle.decide(|cache| cache.evict(now, target))?;
    Ok(pb::EvictResponse {
        evictions: wire::commands(evicted.evictions),
        freed_bytes: evicted.freed,
        ledger: Some(ledger),
    })
}

fn report(
    handle: &CacheHandle,
    now: Time,
    batch_id: u64,
    mut events: Vec<Event>,
) -> Result<pb::ReportResponse, Status> {
    let (receipt, ledger) = handle.decide(|cache| cache.report(now, batch_id, &mut events))?;
    for start in &receipt.starts {
        handle.histograms.record_start(start);
    }
    let evictions = wire::commands(receipt.evictions);
    Ok(pb::ReportResponse {
        evictions,
        ledger: Some(ledger),
    })
}
