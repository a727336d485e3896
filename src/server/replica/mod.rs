//! A server as one of several that share a store in NATS.
//!
//! Every replica follows the catalogue and the settings, and its [`Node`] hosts only the caches
//! that it owns. Requests read memory alone; the tasks in [`Replica::run`] keep that up to date.

mod checkpoints;
mod dialer;
mod directory;
mod fleets;
mod follower;
mod forward;
mod loads;
mod membership;
mod outage;
mod peer_rpc;
mod rebalancer;
mod rollback;
mod roster;
mod writes;

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use anyhow::{Context, ensure};
pub(super) use forward::forward;
pub use forward::{Owner, Relay};
use parking_lot::{Mutex, RwLock};
use tokio::{sync::Notify, task::JoinSet, time::Instant};
use tonic_health::server::HealthReporter;

use self::{
    dialer::Dialer, directory::Directory, loads::Loads, membership::Membership,
    peer_rpc::PeerRequest, roster::Roster,
};
use super::{
    Config,
    state::{node::Node, write_state::StoreHealth},
};
use crate::{
    backoff::Backoff,
    failure_log::FailureLog,
    model::Map,
    store::{
        NewerFormat,
        nats::{Address, Cursor, Deployment},
    },
    wire::pb,
};

/// How long a stopping replica tries to hand its caches over.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a starting replica goes on trying after its first failure to read the store.
const LOAD_PATIENCE: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_hours(1);
/// The polling interval while waiting for another task's result.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub struct Replica {
    node: Arc<Node>,
    pub store: Deployment,
    membership: Membership,
    roster: RwLock<Roster>,
    directory: RwLock<Directory>,
    dialer: Dialer,
    /// Wakes the rebalancer early.
    has_work: Notify,
    /// Held while the rebalancer claims and releases caches.
    moving: tokio::sync::Mutex<()>,
    /// When each cache's checkpoint was first found damaged.
    damaged_since: Mutex<Map<String, Instant>>,
    /// Held while lost records are written again. It has the cursor of the last loss.
    recovering: tokio::sync::Mutex<Cursor>,
    loads: Mutex<Loads>,
    pub tally: Tally,
}

/// What has happened since the start, for the metrics.
#[derive(Default)]
pub struct Tally {
    pub claimed: AtomicU64,
    pub failed_over: AtomicU64,
    pub handed_over: AtomicU64,
    pub lost: AtomicU64,
    pub forwarded: AtomicU64,
    pub rollbacks: AtomicU64,
}

impl Replica {
    pub fn check(config: &Config) -> anyhow::Result<()> {
        ensure!(
            config.data_dir.is_none(),
            "store and data_dir: set only one of them"
        );
        dialer::own_url(config, config.listen)?;
        Dialer::new(config).credentials()?;
        config.nats.check()
    }

    /// Loads the catalogue and the settings. It owns no cache until it runs.
    pub async fn open(
        node: Arc<Node>,
        store: &Address,
        config: &Config,
        bound: SocketAddr,
    ) -> anyhow::Result<Arc<Self>> {
        Self::check(config)?;
        *node.store_health.lock() = Some(StoreHealth::new());
        let replica = Arc::new(Self {
            node,
            membership: Membership::new(dialer::own_url(config, bound)?, config.replica.lease),
            store: Deployment::open(store, &config.nats).await?,
            roster: RwLock::default(),
            directory: RwLock::default(),
            dialer: Dialer::new(config),
            has_work: Notify::new(),
            moving: tokio::sync::Mutex::default(),
            damaged_since: Mutex::default(),
            recovering: tokio::sync::Mutex::default(),
            loads: Mutex::default(),
            tally: Tally::default(),
        });
        replica
            .load_patiently(config)
            .await
            .with_context(|| format!("cannot load {store}"))?;
        let (videos, caches) = (
            replica.node.catalog.read().video_count(),
            replica.cache_count(),
        );
        tracing::info!(
            videos,
            caches,
            url = replica.membership.url,
            "loaded the shared store"
        );
        Ok(replica)
    }

    /// New buckets have no leader for a moment, and other replicas may be filling them.
    async fn load_patiently(self: &Arc<Self>, config: &Config) -> anyhow::Result<()> {
        let (mut backoff, mut deadline) = (
            Backoff::new(Duration::from_millis(50), Duration::from_secs(1)),
            None,
        );
        loop {
            let Err(error) = self.load(&config.caches).await.and(self.observe().await) else {
                return Ok(());
            };
            if error.is::<NewerFormat>()
                || Instant::now() > *deadline.get_or_insert(Instant::now() + LOAD_PATIENCE)
            {
                return Err(error);
            }
            backoff.pause().await;
        }
    }

    /// Returns only if the replica cannot continue.
    pub async fn run(
        self: &Arc<Self>,
        checkpoint_interval: Duration,
        health: HealthReporter,
    ) -> anyhow::Error {
        let lease = self.membership.lease;
        // A task of its own, so that no other work can make a renewal late.
        let (mut renewing, replica) = (JoinSet::new(), Arc::clone(self));
        renewing
            .spawn(async move { repeat("renew the lease", lease / 5, || replica.renew()).await });
        tokio::select! {
            Some(Err(error)) = renewing.join_next() => error.into(),
            error = self.serve_peers() => error,
            error = self.hear_fleets() => error,
            error = self.keep_following() => error,
            never = repeat("watch the other replicas", lease / 25, || self.watch_members()) => match never {},
            never = repeat("ask the other replicas", lease / 25, || self.ride_out_outage()) => match never {},
            never = self.testify(health) => match never {},
            never = repeat("balance the load", lease * 3, || self.balance()) => match never {},
            never = self.keep(lease / 5) => match never {},
            never = repeat("save the caches", checkpoint_interval, || self.checkpoint_all()) => match never {},
            never = repeat("sweep the store", SWEEP_INTERVAL, || self.sweep()) => match never {},
        }
    }

    /// Hands every cache over. [`Self::run`] does the work, so it must go on meanwhile.
    pub async fn leave(self: &Arc<Self>) -> anyhow::Result<()> {
        self.membership.begin_leaving();
        let leaving = async {
            // If this fails, the next renewal tells the others.
            _ = self.renew().await;
            self.send_to_others(PeerRequest::CatchUp).await;
            // A claim may be under way.
            drop(self.moving.lock().await);
            self.has_work.notify_one();
            while self.node.cache_count() > 0 {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            _ = self.save_measured_sizes().await;
            _ = self.end_session().await;
        };
        let left = tokio::time::timeout(HANDOVER_TIMEOUT, leaving).await;
        left.ok().with_context(|| {
            format!(
                "{} caches could not be handed over, and go on from their last checkpoints",
                self.node.cache_count()
            )
        })
    }

    async fn sweep(&self) -> anyhow::Result<()> {
        self.directory.write().forget_old_deletions();
        self.store.sweep().await
    }

    pub fn cache_count(&self) -> usize {
        self.directory.read().caches.len()
    }

    /// The name of each cache that is in a fleet, after that fleet's.
    pub fn fleet_members(&self) -> Vec<(String, String)> {
        let directory = self.directory.read();
        let caches = directory.caches.iter();
        caches
            .filter_map(|(name, listing)| Some((listing.overrides.fleet.clone()?, name.clone())))
            .collect()
    }

    pub fn holds_lease(&self) -> bool {
        self.membership.fence().is_some_and(|fence| fence.is_open())
    }

    /// What the deployment looks like from here.
    pub fn overview(&self) -> pb::LocateResponse {
        let (caches, replicas) = (self.cache_count() as u64, self.roster.read().replicas());
        pb::LocateResponse {
            unowned_caches: caches
                .saturating_sub(replicas.iter().map(|replica| replica.caches).sum()),
            own_url: self.membership.url.clone(),
            replicas,
            ..Default::default()
        }
    }
}

/// Runs `job` again and again, and logs when it starts and stops failing.
async fn repeat<F: Future<Output = anyhow::Result<()>>>(
    what: &'static str,
    interval: Duration,
    job: impl Fn() -> F,
) -> std::convert::Infallible {
    let mut failures = FailureLog::new(what);
    loop {
        let next = Instant::now() + interval;
        failures.note(&job().await);
        tokio::time::sleep_until(next).await;
    }
}
