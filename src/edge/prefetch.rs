//! Fetches objects through the edge as its viewers would, so that it stores what they can use.

use std::{
    io,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use foldhash::HashSet;
use http::{HeaderMap, Method};

use super::{
    Sidecar,
    adapter::Setup,
    edge_client::Fetch,
    log_intake::Timing,
    route::Route,
    stored_copy::{Audience, Locator, StoredCopy},
    worker::Task,
};
use crate::{
    client::{Command, Event},
    model::Key,
};

/// The service orders four at a time, but orders more when those time out.
const MAX_PREFETCHES: usize = 16;
const FETCH_TIMEOUT: Duration = Duration::from_mins(10);

pub struct Prefetched {
    pub command: Command,
    /// One copy for each audience that needs its own.
    pub result: anyhow::Result<Vec<(StoredCopy, Timing)>>,
}

/// The commands that are being carried out, by their numbers.
#[derive(Default)]
pub struct Prefetches(HashSet<u64>);

impl Prefetches {
    pub fn is_idle(&self) -> bool {
        self.0.is_empty()
    }

    /// The outcome comes back to the worker as a task.
    pub fn begin(&mut self, sidecar: &Arc<Sidecar>, command: Command) {
        if self.0.contains(&command.sequence) {
            return;
        }
        if self.0.len() >= MAX_PREFETCHES {
            let failed = Event::fill_failed(command.key, command.sequence);
            return sidecar.reporter.note(failed);
        }
        self.0.insert(command.sequence);
        (sidecar.admissions.lock()).expect(&command.key, command.sequence, None);
        let sidecar = Arc::clone(sidecar);
        tokio::task::spawn_blocking(move || {
            let result = prefetch(&sidecar, &command.key, command.sequence);
            let prefetched = Task::Prefetched(Prefetched { command, result });
            _ = sidecar.tasks.blocking_send(prefetched);
        });
    }

    pub fn end(&mut self, command: &Command) {
        self.0.remove(&command.sequence);
    }
}

fn prefetch(
    sidecar: &Sidecar,
    key: &Key,
    generation: u64,
) -> anyhow::Result<Vec<(StoredCopy, Timing)>> {
    ensure!(
        !sidecar.facts.is_secret(key),
        "a manifest names it as a key or a licence"
    );
    ensure!(
        key.range.is_none() || sidecar.setup() != Some(Setup::Guest),
        "this edge stores whole files, not ranges"
    );
    let redactor = &sidecar.names.redactor;
    ensure!(
        redactor.redact(key.path()) == key.path(),
        "its key was not made by a sidecar, which redacts credentials"
    );
    let name = (redactor.restore(key.path()))
        .context("its URL has a credential that no viewer has shown since the sidecar started")?;
    // With a wrong port in its key, the copy would be one that no viewer ever hits.
    ensure!(
        !sidecar.edge.keys_have_viewer_port() || sidecar.routes.lock().learned(&name).is_some(),
        "no viewer has shown the site's port since the sidecar started"
    );
    let route = sidecar.routes.lock().to(&name);
    ensure!(
        !route.host.is_empty(),
        "its key has no host, so it was not made for this edge"
    );

    let audiences = sidecar.routes.lock().audiences(&route);
    let mut served: Vec<(Audience, HeaderMap)> = Vec::new();
    let mut copies = Vec::new();
    for audience in audiences {
        let shares_a_copy = |(other, reply): &(Audience, HeaderMap)| {
            audience.varied_by(reply) == other.varied_by(reply)
        };
        if served.iter().any(shares_a_copy) {
            continue;
        }
        let fetch = sidecar
            .fetch_as_viewer(&route, route.uri_of(&name), &audience)
            .with("range", key.range.map(|r| r.header()).unwrap_or_default())
            .with("x-cuepoint-generation", generation.to_string());
        let locator = Locator {
            audience: audience.clone(),
            ..route.locator_of(&name, key.range)
        };
        let stored = download(sidecar, &fetch).and_then(|(reply, timing)| {
            let copy = await_stored(sidecar, key, &locator)?;
            Ok((reply, copy, timing))
        });
        match stored {
            Ok((reply, copy, timing)) => {
                served.push((audience, reply));
                copies.push((copy, timing));
            }
            Err(error) if copies.is_empty() => return Err(error),
            Err(_) => break,
        }
    }
    Ok(copies)
}

fn download(sidecar: &Sidecar, fetch: &Fetch) -> anyhow::Result<(HeaderMap, Timing)> {
    let began = Instant::now();
    let (head, mut body) = sidecar.edge.fetch(fetch)?.into_parts();
    let first_byte = began.elapsed();
    ensure!(
        head.status.is_success(),
        "the edge answered {}",
        head.status
    );
    io::copy(&mut body, &mut io::sink())?;
    let total = began.elapsed();
    Ok((head.headers, Timing { first_byte, total }))
}

/// The last byte of a prefetch can arrive just before the edge has put the object away.
///
/// Where the guessed locator is wrong, the edge's log line for this fetch has the right one.
fn await_stored(sidecar: &Sidecar, key: &Key, locator: &Locator) -> anyhow::Result<StoredCopy> {
    for _ in 0..50 {
        if let Ok(Some(copy)) = sidecar.edge.find(locator) {
            return Ok(copy);
        }
        let inventory = sidecar.inventory.lock();
        let mut logged = inventory.copies(key).iter();
        if let Some(copy) = logged.rfind(|copy| copy.locator.audience == locator.audience) {
            return Ok(copy.clone());
        }
        drop(inventory);
        thread::sleep(Duration::from_millis(10));
    }
    anyhow::bail!("the edge fetched it, but its caching rules did not let it keep a copy")
}

impl Sidecar {
    /// A request that the edge's own rules treat like those of the route's latest viewer.
    pub(super) fn fetch_as_viewer(&self, route: &Route, uri: String, audience: &Audience) -> Fetch {
        let mut fetch = Fetch {
            listener: route.listener,
            method: Method::GET,
            host: route.host.clone(),
            uri,
            headers: Vec::new(),
            timeout: FETCH_TIMEOUT,
        };
        // While only the origin checks signatures, what this header unlocks would be stored under
        // a URL with no signature, and served to anyone.
        let may_unlock =
            self.settings.edge_checks_signatures || self.setup() == Some(Setup::Outdated);
        (fetch.headers).extend(self.origin_header.clone().filter(|_| may_unlock));
        for (name, value) in audience.headers() {
            fetch = fetch.with(name, value);
        }
        fetch
            .with("referer", &route.referer)
            .with("user-agent", &self.user_agent)
    }

    /// Where an object that the inventory lacks would be.
    pub(super) fn guess_locator(&self, key: &Key) -> Option<Locator> {
        let name = self.names.redactor.restore(key.path())?;
        Some(self.routes.lock().to(&name).locator_of(&name, key.range))
    }
}
