//! Fetches objects through the edge as its viewers would, so that it stores what they can use.

use std::{
    io::Read,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{
    Sidecar,
    adapter::Setup,
    admissions::Approval,
    edge_client::Fetch,
    log_intake::Timing,
    route::Route,
    stored_copy::{Audience, Locator, StoredCopy, header, is_private},
    worker::Task,
};
use crate::{
    client::{Command, Event},
    model::{Key, Map},
};

/// A plan has four under way at a time, and each starting viewer a few more.
const MAX_PREFETCHES: usize = 128;
const FETCH_TIMEOUT: Duration = Duration::from_mins(10);
/// Viewers stop waiting for a prefetch that has brought no byte for this long.
const HUNG_AFTER: Duration = Duration::from_secs(4);
/// How long to look for a copy after its last byte has arrived.
const STORED_WITHIN: Duration = Duration::from_millis(500);

/// A copy, and the timing of its fetch unless another request brought it.
type Fetched = (StoredCopy, Option<Timing>);

pub struct Prefetched {
    pub command: Command,
    /// One copy for each audience that needs its own. Empty if the prefetch could not be tried.
    pub result: anyhow::Result<Vec<Fetched>>,
}

/// Whom a prefetch is for, and the headers of its reply once they have come. The channel is signalled
/// for each chunk of the body, and closed when the first copy is stored or has failed.
type Progress = Option<(Audience, HeaderMap)>;

/// The commands that are being carried out, by their numbers.
#[derive(Default)]
pub struct Prefetches(Mutex<Map<u64, watch::Receiver<Progress>>>);

impl Prefetches {
    pub fn is_idle(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub fn has(&self, generation: u64) -> bool {
        self.0.lock().contains_key(&generation)
    }

    pub fn end(&self, command: &Command) {
        self.0.lock().remove(&command.sequence);
    }

    /// Returns early if the prefetch fails or hangs, or if it will leave no copy for `viewer`.
    pub async fn until_stored(&self, generation: u64, viewer: &Audience) {
        let Some(mut progress) = self.0.lock().get(&generation).cloned() else {
            return;
        };
        let is_useless = |progress: &Progress| {
            progress.as_ref().is_some_and(|(own, reply)| {
                is_private(reply) || own.varied_by(reply) != viewer.varied_by(reply)
            })
        };
        while !is_useless(&progress.borrow_and_update())
            && let Ok(Ok(())) = tokio::time::timeout(HUNG_AFTER, progress.changed()).await
        {}
    }
}

/// Begins at once, since a viewer may be about to need the object. The outcome comes to the worker
/// as a task.
pub fn begin(sidecar: &Arc<Sidecar>, command: Command) {
    sidecar.reporter.note(Event::acknowledged(&command));
    let (progress, receiver) = watch::channel(None);
    {
        let (mut admissions, generation) = (sidecar.admissions.lock(), command.sequence);
        // The command is a repeat, or a viewer's miss has overtaken it.
        let is_filling = (admissions.get(&command.key))
            .is_some_and(|it| it.generation == generation || it.approval == Approval::Awaited);
        let mut under_way = sidecar.prefetches.0.lock();
        if is_filling || under_way.contains_key(&generation) {
            return;
        }
        if under_way.len() >= MAX_PREFETCHES {
            return (sidecar.reporter).note(Event::fill_failed(command.key, generation));
        }
        under_way.insert(generation, receiver);
        admissions.expect(&command.key, generation, None);
    }
    let sidecar = Arc::clone(sidecar);
    tokio::task::spawn_blocking(move || {
        let result = prefetch(&sidecar, &command.key, command.sequence, progress);
        let prefetched = Task::Prefetched(Prefetched { command, result });
        _ = sidecar.tasks.blocking_send(prefetched);
    });
}

fn prefetch(
    sidecar: &Sidecar,
    key: &Key,
    generation: u64,
    progress: watch::Sender<Progress>,
) -> anyhow::Result<Vec<Fetched>> {
    ensure!(
        !sidecar.facts.is_secret(key),
        "a manifest names it as a key or a licence"
    );
    let (setup, slice_size) = sidecar.setup_and_slice_size()?;
    ensure!(
        key.range.is_none() || setup != Setup::Guest,
        "this edge stores whole files, not ranges"
    );
    ensure!(
        (key.range.zip(slice_size)).is_none_or(|(range, size)| size.around(range.offset) == range),
        "this edge stores slices, and the range is none; import its video with --slice-size"
    );
    let range_header = slice_size.map_or("range", |_| "x-cuepoint-slice");
    let redactor = &sidecar.names.redactor;
    ensure!(
        redactor.redact(key.path()) == key.path(),
        "its key was not made by a sidecar, which redacts credentials"
    );
    let name = (redactor.restore(key.path()))
        .context("its URL has a credential that no viewer has shown since the sidecar started")?;
    // In an operator's own site, a prefetch must go through the operator's listener, and some edges
    // put the viewer's port in their keys. Both are learned from a viewer's request, so until one
    // has come the prefetch is skipped. The next plan orders the object again.
    let needs_route = setup == Setup::Guest || sidecar.edge.keys_have_viewer_port();
    if needs_route && sidecar.routes.lock().learned(&name).is_none() {
        return Ok(Vec::new());
    }
    let route = sidecar.routes.lock().to(&name);
    ensure!(
        !route.host.is_empty(),
        "its key has no host, so it was not made for this edge"
    );

    let audiences = sidecar.routes.lock().audiences(&route);
    let mut served: Vec<(Audience, HeaderMap)> = Vec::new();
    let (mut copies, mut progress) = (Vec::new(), Some(progress));
    for audience in audiences {
        let shares_a_copy = |(other, reply): &(Audience, HeaderMap)| {
            audience.varied_by(reply) == other.varied_by(reply)
        };
        if served.iter().any(shares_a_copy) {
            continue;
        }
        let fetch = sidecar
            .fetch_as_viewer(&route, route.uri_of(&name), &audience)
            .with(
                range_header,
                key.range.map(|r| r.header()).unwrap_or_default(),
            )
            .with("x-cuepoint-generation", generation.to_string());
        let locator = Locator {
            audience: audience.clone(),
            ..route.locator_of(&name, key.range)
        };
        // Viewers wait for the first copy only.
        let progress = progress.take().unwrap_or_default();
        let downloaded = download(sidecar, &fetch, key.range.is_some(), &audience, &progress);
        let stored = downloaded.and_then(|(reply, timing)| {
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

fn download(
    sidecar: &Sidecar,
    fetch: &Fetch,
    is_for_range: bool,
    audience: &Audience,
    progress: &watch::Sender<Progress>,
) -> anyhow::Result<(HeaderMap, Option<Timing>)> {
    let began = Instant::now();
    let (head, mut body) = sidecar.edge.fetch(fetch)?.into_parts();
    let first_byte = began.elapsed();
    ensure!(
        head.status.is_success(),
        "the edge answered {}",
        head.status
    );
    ensure!(
        !is_for_range || head.status == StatusCode::PARTIAL_CONTENT,
        "the origin does not serve byte ranges"
    );
    progress.send_replace(Some((audience.clone(), head.headers.clone())));
    let mut buffer = vec![0; 1 << 16];
    while body.read(&mut buffer)? > 0 {
        progress.send_modify(|_| {});
    }
    let total = began.elapsed();
    let was_fetched = header(&head.headers, "x-cache") != "HIT";
    Ok((
        head.headers,
        was_fetched.then_some(Timing { first_byte, total }),
    ))
}

/// The last byte of a prefetch can arrive just before the edge has put the object away.
///
/// Where the guessed locator is wrong, the edge's log line for this fetch has the right one.
fn await_stored(sidecar: &Sidecar, key: &Key, locator: &Locator) -> anyhow::Result<StoredCopy> {
    let began = Instant::now();
    while began.elapsed() < STORED_WITHIN {
        if let Ok(Some(copy)) = sidecar.edge.find(locator) {
            return Ok(copy);
        }
        let inventory = sidecar.inventory.lock();
        let mut logged = inventory.copies(key).iter();
        if let Some(copy) = logged.rfind(|copy| copy.locator.audience == locator.audience) {
            return Ok(copy.clone());
        }
        drop(inventory);
        thread::sleep(began.elapsed().min(Duration::from_millis(10)));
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
