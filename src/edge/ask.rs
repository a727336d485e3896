//! The edge's question on a miss. The answer is a status code, which both edges can branch on.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::State,
    response::{IntoResponse, Response},
};
use http::{HeaderMap, StatusCode};
use tokio::sync::oneshot;

use super::{
    Sidecar, Undecided,
    keeper::Task,
    key,
    session::{Viewer, header},
};
use crate::{
    client::{Event, Verdict},
    model::Key,
};

/// The edge gives up after 50 ms.
const DEADLINE: Duration = Duration::from_millis(40);
const STORE: StatusCode = StatusCode::IM_A_TEAPOT;
const PASS: StatusCode = StatusCode::GONE;
const UNDECIDED: StatusCode = StatusCode::SERVICE_UNAVAILABLE;

pub async fn ask(State(sidecar): State<Arc<Sidecar>>, headers: HeaderMap) -> Response {
    let key = key::parse(header(&headers, "x-cuepoint-key"));
    let Some(key) = key.filter(|key| is_worth_storing(key, &headers)) else {
        return PASS.into_response();
    };
    let session = sidecar.sessions.of(&Viewer::from_headers(&headers));
    let (answer, verdict) = oneshot::channel();
    tokio::spawn(decide(sidecar, key, session, answer));
    match tokio::time::timeout(DEADLINE, verdict).await {
        Ok(Ok(Verdict::Store { generation })) => {
            (STORE, [("x-cuepoint-generation", generation)]).into_response()
        }
        Ok(Ok(Verdict::Pass)) => PASS.into_response(),
        _ => UNDECIDED.into_response(),
    }
}

/// A range with an open end is not in the key. Storing would fetch the file from its beginning.
fn is_worth_storing(key: &Key, headers: &HeaderMap) -> bool {
    let is_whole = matches!(header(headers, "x-cuepoint-range"), "" | "bytes=0-");
    header(headers, "x-cuepoint-method") == "GET" && (is_whole || key.range().is_some())
}

/// Goes on when the edge has stopped waiting, since a late answer's evictions are still due.
async fn decide(
    sidecar: Arc<Sidecar>,
    key: Key,
    session: String,
    answer: oneshot::Sender<Verdict>,
) {
    let admission = sidecar.client.admit(&key, &session).await;
    if !admission.evictions.is_empty() {
        sidecar.submit(Task::Commands(admission.evictions));
    }
    let Verdict::Store { generation } = admission.verdict else {
        _ = answer.send(admission.verdict);
        return;
    };
    let is_free = sidecar.inventory.lock().admit(&key, generation);
    let is_heard = answer
        .send(if is_free {
            admission.verdict
        } else {
            Verdict::Pass
        })
        .is_ok();
    let will_store = if is_heard {
        is_free
    } else {
        sidecar.layout.undecided == Undecided::Store
    };
    if !will_store {
        sidecar.submit(Task::Report(Event::fill_failed(key, generation)));
    }
}
