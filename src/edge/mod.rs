//! The sidecar that puts a stock nginx or Varnish under Cuepoint. It is an ordinary client of the
//! service, and talks to nothing but that and its edge.
//!
//! The edge decides what may be cached, and the service which of that to keep. The parts:
//!
//! - `log_intake` reads the edge's log, and `verdict` answers an edge that asks before it stores.
//! - `reporter` tells the service of both, in order.
//! - `worker` records fills in the `inventory` and passes evictions to the `evictor`.
//! - `prefetch` fetches ahead of viewers.
//! - `hints` reads what players and the origin say will come next, and `player` answers players.
//! - `reconcile` corrects the ledger from what the edge really holds.
//! - `catalog` follows manifests and the indexes of files, and `slices` says which files are sliced.
//! - `nginx` and `varnish` have the configs, and adapt each edge to the `adapter` trait.

mod adapter;
mod admissions;
mod cache_busting;
mod catalog;
pub mod check;
mod edge_client;
mod evictor;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod hints;
mod inventory;
mod key;
mod log_intake;
mod media;
mod metrics;
pub mod nginx;
mod order_pool;
mod player;
mod playheads;
mod prefetch;
mod query;
mod reconcile;
mod redact;
mod reporter;
mod route;
mod session;
mod settings;
mod slices;
mod store_streak;
mod stored_copy;
#[cfg(test)]
mod tests;
pub mod varnish;
mod verdict;
mod watch;
mod worker;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

pub use adapter::Edge;
use anyhow::Context;
use axum::{
    Router,
    routing::{any, get},
    serve::ListenerExt,
};
pub use media::{DEFAULT_MEDIA_PATH, MediaPattern};
use parking_lot::Mutex;
pub use query::ParameterNames;
pub use settings::{Settings, Undecided};
use tokio::{net::TcpListener, sync::mpsc};
use tokio_util::sync::CancellationToken;

use self::{
    adapter::Setup,
    admissions::Admissions,
    catalog::{Catalog, Facts, FileCatalog, Sighting, SliceSighting},
    check::Traces,
    evictor::Backlog,
    inventory::Inventory,
    key::Names,
    metrics::Metrics,
    playheads::Playheads,
    prefetch::Prefetches,
    reporter::Reporter,
    route::Routes,
    session::Sessions,
    slices::Slices,
    store_streak::StoreStreak,
    worker::{Task, Worker},
};
use crate::{client::Client, model::SliceSize, wire::pb::evict_request::Target};

/// Past this, tasks are dropped and a reconcile makes up for them.
const QUEUED_TASKS: usize = 65_536;
const QUEUED_SIGHTINGS: usize = 1024;
const STOP_GRACE: Duration = Duration::from_secs(2);

pub struct Options {
    pub settings: Settings,
    pub metrics_listen: SocketAddr,
    pub reconcile_interval: Duration,
    /// For how long a miss waits for the service before it is undecided.
    pub verdict_deadline: Duration,
    /// Written `Name: value`.
    pub origin_header: Option<String>,
    /// Whether to prefetch what starting viewers are about to ask for.
    pub speculates: bool,
}

/// What the sidecar's tasks share. Where two locks are held, `admissions` is taken first.
pub struct Sidecar {
    client: Client,
    edge: Arc<dyn Edge>,
    settings: Settings,
    verdict_deadline: Duration,
    origin_header: Option<(String, String)>,
    /// Has a random part, so that no viewer can pass for the sidecar in the edge's log.
    user_agent: String,
    /// `None` until the edge has answered.
    setup: tokio::sync::watch::Sender<Option<Setup>>,
    speculates: bool,

    names: Names,
    routes: Mutex<Routes>,
    facts: Facts,
    slices: Slices,
    admissions: Mutex<Admissions>,
    store_streak: Mutex<StoreStreak>,
    inventory: Mutex<Inventory>,
    prefetches: Prefetches,
    sessions: Sessions,
    playheads: Mutex<Playheads>,
    traces: Traces,
    metrics: Metrics,

    reporter: Reporter,
    tasks: mpsc::Sender<Task>,
    backlog: Backlog,
    sightings: mpsc::Sender<Sighting>,
    slice_sightings: mpsc::Sender<SliceSighting>,
    /// Something was missed, which only a reconcile can make good.
    is_in_doubt: AtomicBool,
    is_connected: AtomicBool,
    is_shadow: AtomicBool,
}

/// The receiving ends of the sidecar's queues.
struct Queues {
    tasks: mpsc::Receiver<Task>,
    sightings: mpsc::Receiver<Sighting>,
    slice_sightings: mpsc::Receiver<SliceSighting>,
}

impl Sidecar {
    fn new(
        edge: Arc<dyn Edge>,
        client: Client,
        options: &Options,
    ) -> anyhow::Result<(Arc<Self>, Queues)> {
        let origin_header = options.origin_header.as_deref().map(|line| {
            let (name, value) = stored_copy::parse_header(line)?;
            Some((name.to_string(), value.to_str().ok()?.to_owned()))
        });
        let origin_header = origin_header
            .map(|header| header.context("--origin-header is not `Name: value`"))
            .transpose()?;
        let (task_sender, tasks) = mpsc::channel(QUEUED_TASKS);
        let (sighting_sender, sightings) = mpsc::channel(QUEUED_SIGHTINGS);
        let (slice_sender, slice_sightings) = mpsc::channel(QUEUED_SIGHTINGS);
        let sidecar = Self {
            names: Names {
                omit_port: edge.keys_have_viewer_port(),
                ..Names::default()
            },
            facts: Facts::new(options.settings.per_viewer.clone()),
            reporter: Reporter::new(client.clone()),
            client,
            edge,
            settings: options.settings.clone(),
            verdict_deadline: options.verdict_deadline,
            origin_header,
            user_agent: format!("cuepoint/{:016x}", fastrand::u64(..)),
            setup: Default::default(),
            speculates: options.speculates,
            routes: Mutex::default(),
            slices: Slices::default(),
            admissions: Mutex::default(),
            store_streak: Mutex::default(),
            inventory: Mutex::default(),
            prefetches: Prefetches::default(),
            sessions: Sessions::new(),
            playheads: Mutex::default(),
            backlog: Backlog::default(),
            traces: Traces::default(),
            metrics: Metrics::new(),
            tasks: task_sender,
            sightings: sighting_sender,
            slice_sightings: slice_sender,
            is_in_doubt: AtomicBool::new(false),
            is_connected: AtomicBool::new(false),
            is_shadow: AtomicBool::new(false),
        };
        let queues = Queues {
            tasks,
            sightings,
            slice_sightings,
        };
        Ok((Arc::new(sidecar), queues))
    }

    /// Runs all that needs no listener. Returns when the worker has finished after a `stop`.
    async fn work(self: &Arc<Self>, queues: Queues, interval: Duration, stop: CancellationToken) {
        tokio::select! {
            never = watch::run(self, &stop) => match never {},
            never = self.reporter.run(self) => match never {},
            never = reconcile::run(self, interval) => match never {},
            never = Catalog::new(Arc::clone(self)).run(queues.sightings) => match never {},
            never = FileCatalog::new(Arc::clone(self)).run(queues.slice_sightings) => match never {},
            () = Worker::new(Arc::clone(self), stop.clone()).run(queues.tasks) => {}
        }
    }

    /// Never waits: the worker must not be able to hold up the edge.
    fn submit(&self, task: Task) {
        let commands = task.command_count();
        self.backlog.add(commands);
        if self.tasks.try_send(task).is_err() {
            self.backlog.remove(commands);
            self.metrics.dropped.increment(1);
            self.reconcile_soon();
        }
    }

    /// Has the service evict what it knows of a video. Its commands come back to the worker.
    fn order_out(self: &Arc<Self>, target: Target) {
        let sidecar = Arc::clone(self);
        tokio::spawn(async move {
            match sidecar.client.evict(target).await {
                Ok(commands) => sidecar.submit_commands(commands),
                Err(error) => tracing::warn!(%error, "cannot evict an old encoding"),
            }
        });
    }

    fn reconcile_soon(&self) {
        self.is_in_doubt.store(true, Relaxed);
    }

    fn setup(&self) -> Option<Setup> {
        *self.setup.borrow()
    }

    /// Asks the edge, if it has not answered yet.
    fn setup_and_slice_size(&self) -> anyhow::Result<(Setup, Option<SliceSize>)> {
        match self.setup() {
            Some(setup) => Ok((setup, self.slices.size())),
            None => self.edge.greet().map(|it| (it.setup, it.slice_size)),
        }
    }

    /// In shadow mode the edge is to behave as it would without Cuepoint.
    fn is_shadow(&self) -> bool {
        self.is_shadow.load(Relaxed)
    }

    /// The parameters that the edge's config leaves out of keys.
    fn unkeyed(&self) -> &ParameterNames {
        match self.setup() {
            Some(Setup::Outdated) => &self.settings.per_viewer,
            _ => &self.settings.unkeyed,
        }
    }

    /// An error as it may be logged: a URL in it could have a credential that is still good.
    fn describe(&self, error: &anyhow::Error) -> String {
        self.names.redactor.redact_text(&format!("{error:#}"))
    }

    async fn on_edge<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Edge) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let edge = Arc::clone(&self.edge);
        tokio::task::spawn_blocking(move || work(&*edge)).await?
    }
}

/// Runs until `stop` is cancelled. Neither the edge nor the service need be up.
pub async fn run(
    edge: Arc<dyn Edge>,
    client: Client,
    options: Options,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let bind = async |address| {
        TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}"))
    };
    let requests = bind(options.settings.sidecar).await?;
    let scrapes = bind(options.metrics_listen).await?;
    let (address, metrics_address) = (requests.local_addr()?, scrapes.local_addr()?);

    let (sidecar, queues) = Sidecar::new(Arc::clone(&edge), client, &options)?;
    verdict::compile_patterns(&sidecar);
    edge.follow_log(&sidecar)?;
    let routes = Router::new()
        .route("/ask", any(verdict::ask))
        .route("/await", get(verdict::await_prefetch))
        .route("/stale", get(verdict::stale))
        .route("/alive", get(async || ()))
        .route("/check", get(check::page))
        .route("/cuepoint/serve", get(player::serve))
        .route("/cuepoint/cue-points", get(player::cue_points))
        .route("/cuepoint/snap.js", get(player::snap_script))
        .with_state(Arc::clone(&sidecar));
    let metrics = Router::new()
        .route("/metrics", get(metrics::page))
        .with_state(Arc::clone(&sidecar));
    let requests = requests.tap_io(|socket| _ = socket.set_nodelay(true));

    tracing::info!(%address, metrics = %metrics_address, "listening");
    if options.origin_header.is_some() && !options.settings.edge_checks_signatures {
        tracing::warn!(
            "with a newly printed config, --origin-header is sent only if \
             --edge-checks-signatures is set too"
        );
    }
    tokio::select! {
        result = axum::serve(requests, routes) => result.context("the sidecar's listener failed"),
        result = axum::serve(scrapes, metrics) => result.context("the metrics listener failed"),
        () = sidecar.work(queues, options.reconcile_interval, stop.clone()) => Ok(()),
        () = async { stop.cancelled().await; tokio::time::sleep(STOP_GRACE).await } => Ok(()),
    }
}
