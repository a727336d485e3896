//! The sidecar that puts a stock nginx or Varnish under Cuepoint. It is an ordinary client of the
//! service, and talks to nothing but that and its edge.
//!
//! The edge asks it over HTTP on each miss, and logs every request to it. One task, the keeper,
//! turns those logs and the service's commands into reports and evictions, in order.

mod ask;
mod catalog;
mod config;
mod door;
mod inventory;
mod keeper;
mod key;
mod listing;
mod log;
mod metrics;
mod nginx;
mod player;
mod session;
mod varnish;
mod watch;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use axum::{
    Router,
    routing::{any, get},
    serve::ListenerExt,
};
pub use config::{Layout, Undecided};
pub use door::Door;
pub use nginx::Nginx;
use parking_lot::Mutex;
use tokio::{net::TcpListener, sync::mpsc};
use tokio_util::sync::CancellationToken;
pub use varnish::Varnish;

use self::{
    inventory::{Inventory, Stored},
    keeper::{Keeper, Task},
    metrics::Metrics,
    session::Sessions,
};
use crate::{client::Client, manifest::Site, model::Key};

/// Past this, log lines are dropped and a reconcile makes up for them.
const QUEUED_TASKS: usize = 65_536;
const STOP_GRACE: Duration = Duration::from_secs(2);

/// What differs between the edges. All but `follow` may block.
pub trait Edge: Send + Sync + 'static {
    /// Begins to feed the edge's log to the sidecar.
    fn follow(&self, sidecar: &Arc<Sidecar>) -> anyhow::Result<()>;
    /// Looks for an object, and fetches nothing.
    fn find(&self, key: &Key) -> anyhow::Result<Option<Stored>>;
    /// Succeeds if the object is not there, too.
    fn evict(&self, key: &Key) -> anyhow::Result<()>;
    /// All that it holds, or `None` if it can only be asked about one object at a time.
    fn list(&self) -> anyhow::Result<Option<Vec<(Key, Stored)>>>;
    /// Called after a gap in the log, to get rid of what `list` and `find` could never come upon.
    fn drop_unseen(&self) -> anyhow::Result<()> {
        Ok(())
    }
}

pub struct Options {
    pub layout: Layout,
    pub metrics_listen: SocketAddr,
    pub reconcile_interval: Duration,
}

/// What the sidecar's tasks share.
pub struct Sidecar {
    client: Client,
    edge: Arc<dyn Edge>,
    door: Door,
    site: Site,
    layout: Layout,
    inventory: Mutex<Inventory>,
    sessions: Sessions,
    metrics: Metrics,
    tasks: mpsc::Sender<Task>,
    manifests: mpsc::Sender<catalog::Sighting>,
}

impl Sidecar {
    /// Never waits: the keeper must not be able to hold up the edge.
    fn submit(&self, task: Task) {
        if self.tasks.try_send(task).is_err() {
            self.metrics.dropped.increment(1);
            self.inventory.lock().is_in_doubt = true;
        }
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
    door: Door,
    client: Client,
    options: Options,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let bind = async |address| {
        TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}"))
    };
    let (questions, scrapes) = (
        bind(options.layout.sidecar).await?,
        bind(options.metrics_listen).await?,
    );
    let (address, metrics_address) = (questions.local_addr()?, scrapes.local_addr()?);

    let ((tasks, queue), (manifests, sightings)) =
        (mpsc::channel(QUEUED_TASKS), mpsc::channel(1024));
    let sidecar = Arc::new(Sidecar {
        client,
        edge,
        door,
        site: Site {
            root: "file:///".parse()?,
            key_prefix: String::new(),
            edge_keys: Some(options.layout.unkeyed.clone()),
        },
        layout: options.layout,
        inventory: Mutex::default(),
        sessions: Sessions::new(),
        metrics: Metrics::new(),
        tasks,
        manifests,
    });
    sidecar.edge.follow(&sidecar)?;

    let routes = Router::new()
        .route("/ask", any(ask::ask))
        .route("/cuepoint/serve", get(player::serve))
        .route("/cuepoint/cue-points", get(player::cue_points))
        .with_state(Arc::clone(&sidecar));
    let metrics = Router::new()
        .route("/metrics", get(metrics::page))
        .with_state(Arc::clone(&sidecar));
    let questions = questions.tap_io(|socket| _ = socket.set_nodelay(true));
    let keeper = Keeper::new(
        Arc::clone(&sidecar),
        options.reconcile_interval,
        stop.clone(),
    );

    tracing::info!(%address, metrics = %metrics_address, "listening");
    tokio::select! {
        result = axum::serve(questions, routes) => result.context("the sidecar's listener failed"),
        result = axum::serve(scrapes, metrics) => result.context("the metrics listener failed"),
        never = watch::run(&sidecar) => match never {},
        () = catalog::register(&sidecar, sightings) => Ok(()),
        () = keeper.run(queue) => Ok(()),
        () = async { stop.cancelled().await; tokio::time::sleep(STOP_GRACE).await } => Ok(()),
    }
}
