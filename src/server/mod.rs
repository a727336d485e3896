//! The gRPC server: many caches and one catalogue behind four services, with metrics and timers.

mod auth;
mod config;
mod exchange;
mod health;
mod limits;
mod metrics;
mod replica;
mod rpc;
mod runtime;
mod state;
mod status;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
pub use config::{Config, LogFormat, LogLevel, parse_setting};
pub use runtime::clock::ClockSource;
use tokio::{net::TcpListener, task::JoinSet};
use tokio_util::sync::CancellationToken;
use tonic::{codec::CompressionEncoding::Gzip, service::Routes};
use tonic_health::server::HealthReporter;

use self::{
    auth::{Credentials, GateLayer},
    replica::Replica,
    rpc::api::Api,
    runtime::{listener, timers},
    state::{checkpoints, recovery},
    state::{node::Node, write_state::Writer},
};
use crate::wire::{
    DESCRIPTORS, VIDEO_MESSAGE_BYTES,
    pb::{
        admin_service_server::AdminServiceServer, catalog_service_server::CatalogServiceServer,
        decision_service_server::DecisionServiceServer, sync_service_server::SyncServiceServer,
    },
};

/// How long calls under way get to finish at a stop.
const STOP_GRACE: Duration = Duration::from_secs(5);

/// A server that has its ports, and is ready to run.
pub struct Server {
    api: Api,
    grpc: TcpListener,
    http: TcpListener,
    probes: Option<TcpListener>,
    checkpoint_interval: Duration,
    /// Only replicas have one, so that a load balancer gets to send clients to new replicas.
    max_connection_age: Option<Duration>,
    pub address: SocketAddr,
    pub metrics_address: SocketAddr,
}

impl Server {
    /// Checks all that can be checked without taking a port or the data folder.
    pub fn check(config: &Config) -> anyhow::Result<()> {
        if config.store.is_some() {
            Replica::check(config)?;
        }
        Credentials::load(config).map(drop)
    }

    pub async fn bind(config: &Config) -> anyhow::Result<Self> {
        let bind = async |setting: &str, address: SocketAddr| {
            let listener = TcpListener::bind(address).await;
            listener.with_context(|| format!("cannot listen on {address} ({setting})"))
        };
        let node = match config.store {
            Some(_) => Arc::new(Node::new(config, Writer::default())?),
            None => recovery::start(config).await?,
        };
        if config.tokens_file.is_some() && config.tls.is_none() && !config.listen.ip().is_loopback()
        {
            tracing::warn!("there is no TLS, so tokens cross the network in the clear");
        }
        let grpc = bind("--listen", config.listen).await?;
        let http = bind("--metrics-listen", config.metrics_listen).await?;
        let probes = match config.health_listen {
            Some(address) => Some(bind("health_listen", address).await?),
            None => None,
        };
        let replica = match &config.store {
            Some(store) => {
                Some(Replica::open(Arc::clone(&node), store, config, grpc.local_addr()?).await?)
            }
            None => None,
        };
        Ok(Self {
            api: Api { node, replica },
            probes,
            max_connection_age: config
                .store
                .as_ref()
                .map(|_| config.replica.max_connection_age),
            checkpoint_interval: config.checkpoint_interval,
            address: grpc.local_addr()?,
            metrics_address: http.local_addr()?,
            grpc,
            http,
        })
    }

    /// Serves until `stop` is cancelled.
    pub async fn run(self, stop: CancellationToken) -> anyhow::Result<()> {
        let Api { node, replica } = self.api.clone();
        let health = health::begin().await;
        let routes = routes(&self.api, &health)?;
        let credentials = Arc::clone(&node.credentials);
        let mut builder = tonic::transport::Server::builder();
        if let Some(age) = self.max_connection_age {
            builder = builder.max_connection_age(age);
        }
        let grpc = builder
            .http2_keepalive_interval(Some(listener::KEEPALIVE))
            .max_concurrent_streams(limits::STREAMS_PER_CONNECTION)
            .layer(node.metrics.calls_layer())
            .layer(GateLayer::new(Arc::clone(&node.credentials)))
            .add_routes(routes)
            .serve_with_incoming_shutdown(
                listener::incoming(self.grpc, move || credentials.tls()),
                node.stopping.cancelled(),
            );
        let http = axum::serve(self.http, metrics::page::router(self.api.clone()))
            .with_graceful_shutdown(node.stopping.clone().cancelled_owned());
        let serving = async {
            let grpc = async { grpc.await.context("the gRPC server failed") };
            let http = async { http.await.context("the metrics server failed") };
            tokio::try_join!(grpc, http).map(drop)
        };
        let keeping = async {
            match &replica {
                Some(replica) => replica.run(self.checkpoint_interval, health.clone()).await,
                None => match checkpoints::run(&node, self.checkpoint_interval).await {},
            }
        };
        let mut handed_over = Ok(());
        let stopping = async {
            stop.cancelled().await;
            tracing::info!("stopping");
            if let Some(replica) = &replica {
                handed_over = replica.leave().await;
            }
            node.stopping.cancel();
            tokio::time::sleep(STOP_GRACE).await;
            tracing::warn!("closing the connections that did not finish");
        };

        // A timer waits for each cache's lock, which must not hold up new connections or probes.
        let (mut timers, timed) = (JoinSet::new(), Arc::clone(&node));
        timers.spawn(async move { timers::run(&timed).await });
        timers.spawn(exchange::run(self.api.clone()));

        tracing::info!(address = %self.address, metrics = %self.metrics_address, "listening");
        let is_clean = tokio::select! {
            result = serving => result.map(|()| true),
            () = stopping => Ok(false),
            failed = health::answer_probes(self.probes, &health) => Err(failed),
            never = health::follow(&health, &self.api, &stop) => match never {},
            failed = timers.join_next() => Err(anyhow::anyhow!("the timers stopped: {failed:?}")),
            never = timers::reload_credentials(&node) => match never {},
            failed = keeping => Err(failed),
        };
        timers.shutdown().await;
        if replica.is_some() {
            return is_clean.and(handed_over);
        }
        let saved = checkpoints::at_stop(&node, matches!(is_clean, Ok(true))).await;
        is_clean?;
        saved.map_err(|status| anyhow::anyhow!("the last checkpoint failed: {}", status.message()))
    }
}

/// Requests may be compressed. Replies are not, since most are small and many clients ask by default.
fn api_routes(api: Api) -> Routes {
    let catalog =
        CatalogServiceServer::new(api.clone()).max_decoding_message_size(VIDEO_MESSAGE_BYTES);
    Routes::new(DecisionServiceServer::new(api.clone()).accept_compressed(Gzip))
        .add_service(SyncServiceServer::new(api.clone()).accept_compressed(Gzip))
        .add_service(catalog.accept_compressed(Gzip))
        .add_service(AdminServiceServer::new(api).accept_compressed(Gzip))
}

fn routes(api: &Api, health: &HealthReporter) -> anyhow::Result<Routes> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    Ok(api_routes(api.clone())
        .add_service(health::service(health).accept_compressed(Gzip))
        .add_service(reflection().build_v1()?.accept_compressed(Gzip))
        .add_service(reflection().build_v1alpha()?.accept_compressed(Gzip)))
}

/// For tests: the four services with no transport and no authentication, and a caller with every
/// right.
#[cfg(any(test, fuzzing))]
pub async fn bare_routes(config: &Config) -> anyhow::Result<(Routes, auth::Caller)> {
    Ok((
        api_routes(Api {
            node: recovery::start(config).await?,
            replica: None,
        }),
        auth::Caller::admin(),
    ))
}
