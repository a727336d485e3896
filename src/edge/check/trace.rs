//! The sidecar's side of `--check`: what it saw of the check's requests, and what hinders it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use axum::{Json, extract::State};
use hashlink::LruCache;
use http::{HeaderMap, Method};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::edge::{
    Sidecar,
    adapter::Setup,
    key,
    log_intake::{Decision, Demand, LogEntry},
    media::Kind,
    route::Request,
    stored_copy::header,
};

/// A check's requests have this `User-Agent`, followed by a number of their own.
pub const AGENT_PREFIX: &str = "cuepoint-check/";
const REMEMBERED_CHECKS: usize = 16;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Report {
    /// What keeps the sidecar from its work, each with its remedy.
    pub obstacles: Vec<String>,
    pub is_connected: bool,
    pub is_guest: bool,
    /// The check's latest request, if its log line has arrived.
    pub seen: Option<Seen>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Seen {
    pub is_media: bool,
    pub is_key_known: bool,
    pub cache_status: String,
    pub is_passed_by_verdict: bool,
    /// Why the sidecar cannot make the same request, as a prefetch would.
    pub prefetch_error: Option<String>,
}

pub struct Traces(Mutex<LruCache<String, LogEntry>>);

impl Default for Traces {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED_CHECKS)))
    }
}

impl Traces {
    pub fn record(&self, entry: &LogEntry) {
        // The check reads only the beginning of a file, so later slices may well be misses.
        let sent = entry.slice.and_then(|slice| slice.content_range);
        let is_beginning = sent.is_none_or(|sent| sent.range.offset == 0);
        if entry.request.agent.starts_with(AGENT_PREFIX) && entry.is_served && is_beginning {
            (self.0.lock()).insert(entry.request.agent.clone(), entry.clone());
        }
    }
}

/// The check names itself by the `User-Agent` that it also sent to the edge.
pub async fn page(State(sidecar): State<Arc<Sidecar>>, headers: HeaderMap) -> Json<Report> {
    let traced = (sidecar.traces.0.lock().peek(header(&headers, "user-agent"))).cloned();
    let report = tokio::task::spawn_blocking(move || report(&sidecar, traced));
    Json(report.await.unwrap_or_default())
}

fn report(sidecar: &Sidecar, traced: Option<LogEntry>) -> Report {
    let greeting = sidecar.edge.greet();
    let obstacles = match &greeting {
        Ok(greeting) => {
            let warning = greeting.warning(&sidecar.settings.digest());
            let warning = warning.map(String::from).into_iter();
            warning.chain(sidecar.edge.obstacles()).collect()
        }
        Err(error) => vec![format!(
            "the sidecar cannot give orders to the edge: {error:#}. Check that the printed config \
             is loaded, and that --edge is the address of its private listener"
        )],
    };
    Report {
        obstacles,
        is_connected: sidecar.is_connected.load(Relaxed),
        is_guest: greeting.is_ok_and(|greeting| greeting.setup == Setup::Guest),
        seen: traced.map(|entry| Seen {
            is_media: entry.kind == Kind::Media,
            is_key_known: entry.edge_key.is_some(),
            is_passed_by_verdict: entry.demand == Demand::Asked(Decision::Pass),
            prefetch_error: (entry.edge_key.as_ref())
                .and_then(|edge_key| try_prefetch(sidecar, &entry.request, edge_key).err())
                .map(|error| sidecar.describe(&error)),
            cache_status: entry.cache_status,
        }),
    }
}

fn try_prefetch(sidecar: &Sidecar, request: &Request, edge_key: &str) -> anyhow::Result<()> {
    let url = key::split_range(edge_key).map_or(edge_key, |(url, _)| url);
    let name = sidecar.names.plain_name(url);
    let route = sidecar.routes.lock().to(&name);
    let mut fetch = sidecar.fetch_as_viewer(&route, route.uri_of(&name), &request.audience);
    (fetch.method, fetch.timeout) = (Method::HEAD, Duration::from_secs(10));
    let status = sidecar.edge.fetch(&fetch)?.status();
    anyhow::ensure!(status.is_success(), "the edge answered {status}");
    Ok(())
}
