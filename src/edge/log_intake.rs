//! Turns the edge's log into demand for the service, tasks for the worker and sightings for the
//! catalogue. Each edge's adapter parses its own log into a [`LogEntry`].

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Sidecar, Undecided,
    adapter::Setup,
    catalog::{Sighting, SliceSighting},
    hints, key,
    media::{Kind, LARGE_FILE_BYTES},
    route::{Request, Route},
    session::Viewer,
    slices::SliceReply,
    stored_copy::{Locator, StoredCopy},
    worker::{Fill, Task},
};
use crate::{
    client::{Event, Verdict},
    model::{Bytes, Key, SliceSize, limits},
};

/// nginx counts in milliseconds, so this is the best guess for a time of 0.
const HALF_A_TICK: Duration = Duration::from_micros(500);

/// One request, or one fetch from the origin.
#[derive(Debug, Clone)]
pub struct LogEntry {
    /// The config that wrote it.
    pub setup: Setup,
    /// `None` if the edge's key for the request is not known.
    pub edge_key: Option<String>,
    pub kind: Kind,
    pub request: Request,
    /// Whether a viewer got its object. A fetch that is logged apart has no viewer.
    pub is_served: bool,
    /// The edge's own word for how its cache took part, such as `MISS`.
    pub cache_status: String,
    pub demand: Demand,
    pub storing: Storing,
    /// The copy that was served or stored, if the log describes it.
    pub copy: Option<StoredCopy>,
    /// The length of the stored or fetched body, or 0 if the log does not have it.
    pub size: Bytes,
    /// Changes when a manifest does.
    pub validator: String,
    /// The reply's `Link` header.
    pub link: String,
    /// Only for a slice of a file.
    pub slice: Option<SliceReply>,
}

/// What the service must still be told about the viewer's request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    Hit,
    /// The edge missed, and did not ask.
    Miss,
    /// The edge missed and asked, so the service has counted the request. This was the verdict.
    Asked(Decision),
    /// Another log entry reports this viewer's request, or no viewer made it.
    Nothing,
}

/// A verdict as the edge's log and the metrics name it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decision {
    Store,
    Pass,
    Undecided,
}

impl Decision {
    pub const ALL: [Self; 3] = [Self::Store, Self::Pass, Self::Undecided];

    pub fn word(self) -> &'static str {
        match self {
            Self::Store => "store",
            Self::Pass => "pass",
            Self::Undecided => "undecided",
        }
    }

    pub fn from_word(word: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| known.word() == word)
    }

    pub fn stores(self, when_undecided: Undecided) -> bool {
        match self {
            Self::Store => true,
            Self::Pass => false,
            Self::Undecided => when_undecided == Undecided::Store,
        }
    }
}

impl From<Verdict> for Decision {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Store { .. } => Self::Store,
            Verdict::Pass => Self::Pass,
            Verdict::Undecided => Self::Undecided,
        }
    }
}

/// Whether the request may have changed what the edge holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Storing {
    No,
    /// It was to be stored, but no body came from the origin: the copy was revalidated, or
    /// another viewer's fetch brought it.
    WithoutFetch,
    Fetched(Timing),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timing {
    pub first_byte: Duration,
    pub total: Duration,
}

impl Timing {
    /// Reads two times in seconds. One that is missing or absurd is taken as unknown.
    pub fn from_log(first_byte: &str, total: &str) -> Self {
        let read = |text: &str| {
            let time = text.parse().ok().map(Duration::try_from_secs_f64);
            time.and_then(Result::ok).map_or(Duration::ZERO, |time| {
                time.clamp(HALF_A_TICK, Duration::from_hours(24))
            })
        };
        let first_byte = read(first_byte);
        Self {
            first_byte,
            total: read(total).max(first_byte + HALF_A_TICK),
        }
    }
}

/// Reads a `Content-Length`. One that the service would refuse, and the whole report with it, is 0.
pub fn logged_size(text: &str) -> Bytes {
    let size = text.parse().ok();
    size.filter(|&size| size <= limits::OBJECT_BYTES)
        .unwrap_or(0)
}

/// Never waits, and keeps the order of the entries.
pub fn take(sidecar: &Arc<Sidecar>, entry: LogEntry) {
    sidecar.traces.record(&entry);
    if sidecar.setup().is_some_and(|setup| setup != entry.setup) {
        sidecar.reconcile_soon();
    }
    let Some(edge_key) = entry.edge_key.clone() else {
        return;
    };
    let Some(key) = sidecar.names.key(&edge_key) else {
        return sidecar.metrics.unreadable.increment(1);
    };
    let locator = Locator {
        edge_key,
        audience: entry.request.audience.clone(),
    };
    if entry.request.agent == sidecar.user_agent {
        // The sidecar's own requests are no demand, but what they stored takes room.
        if entry.kind == Kind::Media && entry.storing != Storing::No {
            sidecar.submit(Task::Adopt(key, locator, entry.copy));
        }
        return;
    }

    let viewer = sidecar.sessions.in_log(&entry.request);
    let mut route = None;
    // Hits all teach the same of a site, so on a busy edge a sample of them is enough.
    let has_hints = !(entry.link.is_empty() && viewer.cmcd.next.is_empty());
    let is_routine = entry.demand == Demand::Hit && entry.kind == Kind::Media && !has_hints;
    if entry.is_served && (!is_routine || sidecar.routes.lock().takes_sample()) {
        sidecar.facts.learn_kind(&key, entry.kind);
        route = (entry.kind != Kind::Other)
            .then(|| learn_route(sidecar, &entry.request, &locator.edge_key));
    }
    if let Some(route) = route.take_if(|_| entry.kind == Kind::Manifest) {
        sight_manifest(sidecar, &key, &entry, route, &viewer);
    }
    if let Some(reply) = &entry.slice {
        sight_slice(sidecar, &key, &entry, reply, route.as_ref());
    }
    let plays_on = entry.kind == Kind::Media
        && entry.demand != Demand::Nothing
        && sidecar.playheads.lock().advance(&viewer.session, &key)
        && !viewer.cmcd.is_starting;
    let fill = Fill {
        key,
        locator,
        logged: entry.copy,
        slice_version: entry.slice.and_then(|slice| slice.fetched_version()),
        timing: match entry.storing {
            Storing::Fetched(timing) => Some(timing),
            Storing::No | Storing::WithoutFetch => None,
        },
    };
    match entry.demand {
        // Whatever the reply turned out to be, the admission must end.
        Demand::Asked(decision) => {
            sidecar.metrics.count_miss(decision);
            if entry.storing != Storing::No {
                sidecar.submit(Task::Fill(fill));
            }
        }
        _ if entry.kind == Kind::Other && entry.storing != Storing::No => {
            if sidecar.facts.is_secret(&fill.key) {
                sidecar.submit(Task::Refuse(fill.key, fill.locator));
            } else {
                sidecar.facts.suspect(fill.key, fill.locator);
            }
        }
        _ if entry.kind != Kind::Media => {}
        Demand::Hit => match hit_event(sidecar, fill, &viewer, entry.size) {
            Some(hit) if plays_on => sidecar.reporter.gather(hit),
            Some(hit) => sidecar.reporter.note(hit),
            None => {}
        },
        Demand::Miss => admit_stored(sidecar, fill, &viewer, entry.size),
        Demand::Nothing => {
            if entry.storing != Storing::No {
                sidecar.submit(Task::Fill(fill));
            }
        }
    }
    if let Some(route) = route {
        hints::report(sidecar, &route, &entry.request.uri, &viewer, &entry.link);
    }
}

pub fn learn_route(sidecar: &Sidecar, request: &Request, edge_key: &str) -> Arc<Route> {
    let edge_url = key::split_range(edge_key).map_or(edge_key, |(url, _)| url);
    let mut routes = sidecar.routes.lock();
    routes.learn(&sidecar.names, request, edge_url)
}

fn sight_manifest(
    sidecar: &Sidecar,
    key: &Key,
    entry: &LogEntry,
    route: Arc<Route>,
    viewer: &Viewer,
) {
    let name = sidecar.facts.unsigned(key.path());
    let request = &entry.request;
    sidecar
        .facts
        .learn_alias(&request.host, &request.uri, &name);
    sidecar.slices.learn_stream_folder(key);
    let is_reported = sidecar.report_opening(&name, &viewer.session);
    // If the queue is full, the next viewer's request will do.
    _ = sidecar.sightings.try_send(Sighting {
        name,
        unreported: (!is_reported).then(|| (viewer.session.clone(), Instant::now())),
        uri: request.uri.clone(),
        route,
        validator: entry.validator.clone(),
        was_fetched: !entry.cache_status.eq_ignore_ascii_case("hit"),
    });
}

/// `route` is given if the slice was served, unless a busy edge's hit was left out of the sample.
fn sight_slice(
    sidecar: &Sidecar,
    key: &Key,
    entry: &LogEntry,
    reply: &SliceReply,
    route: Option<&Arc<Route>>,
) {
    if key.range.map(|slice| slice.length) != sidecar.slices.size().map(SliceSize::bytes) {
        // The edge was reloaded with another slice size, which a greeting will tell.
        sidecar.reconcile_soon();
    }
    // A login page that one viewer is sent says nothing of the file.
    let is_of_file = entry.kind == Kind::Media || !entry.is_served;
    if is_of_file && sidecar.slices.observe(key, reply) && !reply.is_fetched {
        sidecar.submit(Task::CompareSlices(key.clone()));
    }
    if let (Some(version), Storing::No) = (reply.fetched_version(), entry.storing) {
        sidecar.submit(Task::Passed(key.clone(), version));
    }
    let Some(route) = route.filter(|_| reply.content_range.is_some()) else {
        return;
    };
    if !sidecar.facts.is_in_manifest(key) {
        let (request, name) = (&entry.request, sidecar.facts.unsigned(key.path()));
        (sidecar.facts).learn_alias(&request.host, &request.uri, &name);
        // If the queue is full, a later slice will do.
        _ = sidecar.slice_sightings.try_send(SliceSighting {
            key: key.clone(),
            uri: request.uri.clone(),
            route: Arc::clone(route),
            validator: reply.validator,
        });
    }
}

/// `None` if the service is not to hear of the hit.
fn hit_event(sidecar: &Sidecar, hit: Fill, viewer: &Viewer, logged_size: Bytes) -> Option<Event> {
    sidecar.metrics.hits.increment(1);
    let admissions = sidecar.admissions.lock();
    let held = sidecar.inventory.lock().get(&hit.key);
    let size = match held {
        Some(held) if !held.is_expired => held.size,
        None if admissions.was_just_evicted(&hit.key) => return None,
        _ if admissions.get(&hit.key).is_some() => logged_size,
        // The service would take a hit for proof of a fresh copy, so the worker first looks for the
        // copy on the edge.
        Some(_) => {
            sidecar.submit(Task::Adopt(hit.key, hit.locator, hit.logged));
            return None;
        }
        None => {
            sidecar.submit(Task::Adopt(hit.key.clone(), hit.locator, hit.logged));
            logged_size
        }
    };
    Some(Event::hit(hit.key, size, &viewer.session).with_player(viewer.player()))
}

/// An edge that does not ask has stored the object already. If the service would have passed it,
/// it is evicted again.
fn admit_stored(sidecar: &Arc<Sidecar>, fill: Fill, viewer: &Viewer, size: Bytes) {
    let answer = sidecar.reporter.admit(&fill.key, viewer, Some(size));
    let sidecar = Arc::clone(sidecar);
    tokio::spawn(async move {
        let verdict = sidecar.take_admission(answer.await);
        if let Verdict::Store { generation } = verdict {
            (sidecar.admissions.lock()).expect(&fill.key, generation, None);
        }
        let decision = Decision::from(verdict);
        sidecar.metrics.count_miss(decision);
        sidecar.submit(if decision.stores(sidecar.settings.undecided) {
            Task::Fill(fill)
        } else if decision == Decision::Pass && size > LARGE_FILE_BYTES {
            Task::RefuseLarge(fill.key, fill.locator)
        } else {
            Task::Refuse(fill.key, fill.locator)
        });
    });
}
