//! On a miss, the edge asks here how to handle the request. The answer is an HTTP status, so that
//! its config can branch on it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant, SystemTime},
};

use axum::{
    extract::{RawQuery, State},
    response::{IntoResponse, Response},
};
use http::{HeaderMap, StatusCode};
use tokio::sync::oneshot;

use super::{
    Sidecar, Undecided, hints,
    log_intake::Decision,
    media::{self, Kind},
    session::Viewer,
    slices::Layout,
    stored_copy::{Audience, Locator, header},
};
use crate::{
    client::{Admission, Event, Verdict},
    model::Key,
};

/// A waiting viewer gets no byte, and players give up on a first byte after about ten seconds. The
/// edge's own limit for [`await_prefetch`] is a second longer than this.
const LONGEST_AWAIT: Duration = Duration::from_secs(8);

/// What the edge is to do with a miss. The numbers are those of `nginx/templates/site.conf`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Handler {
    Pass = 410,
    Store = 418,
    /// As `Store`, but if the origin fails, the expired copy is served.
    StoreOrStale = 420,
    Manifest = 421,
    ManifestOrStale = 422,
    /// Nothing is known of the URL. The reply is stored if its type says that it is media.
    ByType = 423,
    /// The object is being prefetched. The edge calls [`await_prefetch`], and then stores.
    Await = 425,
    /// The reply is put together from slices. The edge asks again about each one that it misses.
    Slices = 426,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Answer {
    pub handler: Handler,
    /// For the edge's log. Only a miss on media has one.
    pub decision: Option<Decision>,
    pub generation: u64,
}

impl From<Handler> for Answer {
    fn from(handler: Handler) -> Self {
        Self {
            handler,
            decision: None,
            generation: 0,
        }
    }
}

impl Answer {
    const PASS: Self = Self {
        handler: Handler::Pass,
        decision: Some(Decision::Pass),
        generation: 0,
    };
    pub const PRESUMED_STORE: Self = Self {
        handler: Handler::Store,
        decision: Some(Decision::Store),
        generation: 0,
    };
}

/// Regular expressions are compiled when first used, which must not cost the first miss its deadline.
pub fn compile_patterns(sidecar: &Sidecar) {
    if let Some(key) = sidecar.names.key("localhost/segment.ts") {
        sidecar.slices.layout(&key, "");
        media::suggests_manifest(key.path());
    }
}

pub async fn ask(State(sidecar): State<Arc<Sidecar>>, headers: HeaderMap) -> Response {
    let answer = decide(&sidecar, &headers).await;
    let is_outdated = !headers.contains_key("x-cuepoint-kind");
    let status = match (answer.decision, answer.handler) {
        // An outdated config knows only three answers.
        (Some(Decision::Undecided), _) if is_outdated => 503,
        (_, Handler::StoreOrStale | Handler::Await) if is_outdated => Handler::Store as u16,
        (_, handler) => handler as u16,
    };
    let headers = [
        ("x-cuepoint-generation", answer.generation.to_string()),
        (
            "x-cuepoint-verdict",
            answer.decision.map_or("", Decision::word).into(),
        ),
    ];
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::GONE);
    (status, headers).into_response()
}

pub async fn decide(sidecar: &Arc<Sidecar>, headers: &HeaderMap) -> Answer {
    let locator = |name| Locator {
        edge_key: header(headers, name).into(),
        audience: Audience::of_request(headers),
    };
    let kind_word = header(headers, "x-cuepoint-kind");
    let is_outdated = kind_word.is_empty();
    let key = sidecar.names.key(header(headers, "x-cuepoint-key"));
    let Some(key) = key.filter(|key| !sidecar.facts.is_secret(key)) else {
        return Answer::PASS;
    };
    let kind = match (Kind::from_word(kind_word), sidecar.facts.kind(&key)) {
        // An outdated config handles manifests by itself, and asks about everything else.
        _ if is_outdated || key.range.is_some() => Kind::Media,
        (Kind::Manifest, _) | (_, Some(Kind::Manifest)) => Kind::Manifest,
        (Kind::Media, _) | (_, Some(Kind::Media)) => Kind::Media,
        (_, None) if media::suggests_manifest(header(headers, "x-cuepoint-uri")) => Kind::Manifest,
        _ => Kind::Other,
    };
    let range = header(headers, "x-cuepoint-range");
    match kind {
        // Storing by type would fetch the whole file. If it is media, later requests are sliced.
        Kind::Other if !range.is_empty() => Handler::Pass.into(),
        Kind::Other => Handler::ByType.into(),
        Kind::Manifest => for_manifest(sidecar, &key, locator("x-cuepoint-manifest-key")).await,
        Kind::Media if header(headers, "x-cuepoint-method") != "GET" => Answer::PASS,
        Kind::Media => match layout(sidecar, &key, range, is_outdated) {
            Layout::Uncached => Answer::PASS,
            Layout::Slices => Handler::Slices.into(),
            Layout::Whole => {
                let viewer = sidecar.sessions.in_headers(headers);
                let locator = locator("x-cuepoint-key");
                let answer = for_media(sidecar, key, locator.clone(), &viewer).await;
                // The log will have these hints too, but only once the fetch is over.
                if !viewer.cmcd.next.is_empty() {
                    let name = sidecar.names.plain_name(&locator.edge_key);
                    let route = sidecar.routes.lock().to(&name);
                    let uri = header(headers, "x-cuepoint-uri");
                    hints::report(sidecar, &route, uri, &viewer, "");
                }
                answer
            }
        },
    }
}

/// A key with a range is a slice, or a closed range that an outdated config stores as one object.
fn layout(sidecar: &Sidecar, key: &Key, range: &str, is_outdated: bool) -> Layout {
    match range {
        _ if key.range.is_some() => Layout::Whole,
        _ if !is_outdated => sidecar.slices.layout(key, range),
        "" | "bytes=0-" => Layout::Whole,
        _ => Layout::Uncached,
    }
}

/// Answers when the prefetch with the generation in the query has been stored, or is no longer worth
/// waiting for.
pub async fn await_prefetch(
    State(sidecar): State<Arc<Sidecar>>,
    RawQuery(generation): RawQuery,
    headers: HeaderMap,
) -> Response {
    if let Some(generation) = generation.and_then(|text| text.parse().ok()) {
        let audience = Audience::of_request(&headers);
        let stored = sidecar.prefetches.until_stored(generation, &audience);
        _ = tokio::time::timeout(LONGEST_AWAIT, stored).await;
    }
    let headers = [
        ("x-cuepoint-verdict", Decision::Store.word()),
        ("x-accel-redirect", header(&headers, "x-cuepoint-then")),
    ];
    (StatusCode::NO_CONTENT, headers).into_response()
}

/// Varnish asks this when the origin has failed and it has an expired copy. A 304 revives the copy.
pub async fn stale(State(sidecar): State<Arc<Sidecar>>, headers: HeaderMap) -> StatusCode {
    let key = sidecar.names.key(header(&headers, "x-cuepoint-key"));
    let is_allowed = key.is_some_and(|key| {
        sidecar.facts.is_on_demand(&key) || sidecar.inventory.lock().get(&key).is_some()
    });
    if is_allowed {
        StatusCode::NOT_MODIFIED
    } else {
        StatusCode::NOT_FOUND
    }
}

async fn for_manifest(sidecar: &Sidecar, key: &Key, locator: Locator) -> Answer {
    let is_on_demand = sidecar.facts.is_on_demand(key);
    let expire = sidecar.on_edge(move |edge| Ok(edge.expire_manifest(&locator, is_on_demand)));
    match tokio::time::timeout(sidecar.verdict_deadline, expire).await {
        Ok(Ok(true)) => Handler::ManifestOrStale.into(),
        _ => Handler::Manifest.into(),
    }
}

async fn for_media(sidecar: &Arc<Sidecar>, key: Key, locator: Locator, viewer: &Viewer) -> Answer {
    // The viewer's earlier hits must reach the service before this miss does.
    sidecar.edge.catch_up(sidecar);
    let (is_new, has_stale_copy) = {
        let (inventory, now) = (sidecar.inventory.lock(), SystemTime::now());
        let is_new = inventory.get(&key).is_none();
        if is_new && sidecar.backlog.is_too_long(inventory.len()) {
            sidecar.metrics.passed_for_backlog.increment(1);
            return Answer::PASS;
        }
        let copies = inventory.copies(&key);
        let may_serve_stale = copies.iter().all(|copy| copy.may_serve_on_error(now));
        (is_new, !copies.is_empty() && may_serve_stale)
    };
    if is_new && presume_store(sidecar, &key, &locator) {
        sidecar.metrics.presumed.increment(1);
        sidecar.reporter.admit_soon(key, locator, viewer);
        return Answer::PRESUMED_STORE;
    }
    let admission = sidecar.reporter.admit(&key, viewer, None);
    let (sender, receiver) = oneshot::channel();
    let waiting = await_admission(Arc::clone(sidecar), key, locator, admission, sender);
    tokio::spawn(waiting);
    let verdict = tokio::time::timeout(sidecar.verdict_deadline, receiver).await;
    let verdict = verdict.ok().and_then(Result::ok);
    let decision = verdict.map_or(Decision::Undecided, Decision::from);
    let generation = match verdict {
        Some(Verdict::Store { generation }) => generation,
        _ => 0,
    };
    Answer {
        handler: match decision.stores(sidecar.settings.undecided) {
            true if has_stale_copy => Handler::StoreOrStale,
            true if sidecar.prefetches.has(generation) => Handler::Await,
            true => Handler::Store,
            false => Handler::Pass,
        },
        decision: Some(decision),
        generation,
    }
}

/// Whether to say "store" before the service does. If the service then refuses, the copy is evicted.
fn presume_store(sidecar: &Sidecar, key: &Key, locator: &Locator) -> bool {
    let is_likely = sidecar.settings.undecided == Undecided::Store
        && sidecar.store_streak.lock().holds(Instant::now());
    is_likely && sidecar.admissions.lock().presume(key, locator)
}

/// Goes on when the edge has stopped waiting, since a late answer's evictions are still due.
async fn await_admission(
    sidecar: Arc<Sidecar>,
    key: Key,
    locator: Locator,
    admission: impl Future<Output = Admission>,
    to_edge: oneshot::Sender<Verdict>,
) {
    let verdict = sidecar.take_admission(admission.await);
    let Verdict::Store { generation } = verdict else {
        _ = to_edge.send(verdict);
        return;
    };
    let is_free = (sidecar.admissions.lock()).expect(&key, generation, Some(locator));
    let is_heard = (to_edge.send(if is_free { verdict } else { Verdict::Pass })).is_ok();
    // An edge that has stopped waiting may have logged its fetch already, and then nothing would
    // end this reservation. If it stores the object, that is adopted.
    if !(is_free && is_heard) {
        sidecar.admissions.lock().settle(&key);
        (sidecar.reporter).note(Event::fill_failed(key.clone(), generation));
        // If that fill was reported first, this late miss has made the service forget the copy.
        let inventory = sidecar.inventory.lock();
        (sidecar.reporter).note_change(&key, None, inventory.get(&key));
    }
}

impl Sidecar {
    /// Passes an admission's evictions to the worker, and returns its verdict.
    pub(super) fn take_admission(&self, admission: Admission) -> Verdict {
        if admission.error.is_none() {
            // Only a cache in shadow mode answers and gives no advice.
            let is_shadow = admission.verdict == Verdict::Undecided;
            self.is_shadow.store(is_shadow, Relaxed);
        }
        (self.store_streak.lock()).observe(admission.verdict, Instant::now());
        self.submit_commands(admission.evictions);
        admission.verdict
    }
}
