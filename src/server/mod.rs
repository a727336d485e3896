//! The gRPC server: many caches and one catalogue behind four services, with metrics and timers.

mod admin;
mod catalog;
mod clock;
mod config;
mod decision;
mod hosted;
mod limits;
mod metrics;
mod node;
mod paging;
mod parse;
mod streams;
mod sync;
mod timers;
mod views;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
pub use clock::ClockSource;
pub use config::{Config, LogFormat, LogLevel};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::{server::NamedService, service::Routes, transport::server::TcpIncoming};
use tonic_health::{ServingStatus, server::HealthReporter};

use self::node::Node;
use crate::wire::{
    DESCRIPTORS, VIDEO_MESSAGE_BYTES,
    pb::{
        admin_service_server::AdminServiceServer, catalog_service_server::CatalogServiceServer,
        decision_service_server::DecisionServiceServer, sync_service_server::SyncServiceServer,
    },
};

/// How long calls under way get to finish at a stop.
const STOP_GRACE: Duration = Duration::from_secs(5);
/// Finds a dead edge, whose Watch would otherwise go on being sent prefetches.
const KEEPALIVE: Duration = Duration::from_secs(20);

type Reply<T> = Result<tonic::Response<T>, tonic::Status>;

/// What the four services are implemented on.
#[derive(Clone)]
struct Api {
    node: Arc<Node>,
}

/// A server that has its ports, and is ready to run.
pub struct Server {
    node: Arc<Node>,
    grpc: TcpListener,
    http: TcpListener,
    pub address: SocketAddr,
    pub metrics_address: SocketAddr,
}

impl Server {
    pub async fn bind(config: &Config) -> anyhow::Result<Self> {
        let bind = async |setting: &str, address: SocketAddr| {
            let listener = TcpListener::bind(address).await;
            listener.with_context(|| format!("cannot listen on {address} ({setting})"))
        };
        let grpc = bind("--listen", config.listen).await?;
        let http = bind("--metrics-listen", config.metrics_listen).await?;
        Ok(Self {
            node: Arc::new(Node::new(config)?),
            address: grpc.local_addr()?,
            metrics_address: http.local_addr()?,
            grpc,
            http,
        })
    }

    /// Serves until `stop` is cancelled.
    pub async fn run(self, stop: CancellationToken) -> anyhow::Result<()> {
        let node = self.node;
        let (health, routes) = routes(&node).await?;
        let grpc = tonic::transport::Server::builder()
            .http2_keepalive_interval(Some(KEEPALIVE))
            .max_concurrent_streams(limits::STREAMS_PER_CONNECTION)
            .layer(node.metrics.calls_layer())
            .add_routes(routes)
            // The builder's own `tcp_nodelay` does not apply to a listener that it is given.
            .serve_with_incoming_shutdown(
                TcpIncoming::from(self.grpc).with_nodelay(Some(true)),
                node.stopping.cancelled(),
            );
        let http = axum::serve(self.http, metrics::router(Arc::clone(&node)))
            .with_graceful_shutdown(node.stopping.clone().cancelled_owned());
        let serving = async {
            let grpc = async { grpc.await.context("the gRPC server failed") };
            let http = async { http.await.context("the metrics server failed") };
            tokio::try_join!(grpc, http).map(drop)
        };
        let stopping = async {
            stop.cancelled().await;
            tracing::info!("stopping");
            set_health(&health, ServingStatus::NotServing).await;
            node.stopping.cancel();
            tokio::time::sleep(STOP_GRACE).await;
            tracing::warn!("closing the connections that did not finish");
        };

        tracing::info!(address = %self.address, metrics = %self.metrics_address, "listening");
        tokio::select! {
            result = serving => result,
            () = stopping => Ok(()),
            never = timers::run(&node) => match never {},
        }
    }
}

async fn routes(node: &Arc<Node>) -> anyhow::Result<(HealthReporter, Routes)> {
    let api = Api {
        node: Arc::clone(node),
    };
    let (health, health_service) = tonic_health::server::health_reporter();
    set_health(&health, ServingStatus::Serving).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let routes = Routes::new(DecisionServiceServer::new(api.clone()))
        .add_service(SyncServiceServer::new(api.clone()))
        .add_service(
            CatalogServiceServer::new(api.clone()).max_decoding_message_size(VIDEO_MESSAGE_BYTES),
        )
        .add_service(AdminServiceServer::new(api))
        .add_service(health_service)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    Ok((health, routes))
}

async fn set_health(health: &HealthReporter, status: ServingStatus) {
    for service in [
        "",
        DecisionServiceServer::<Api>::NAME,
        SyncServiceServer::<Api>::NAME,
        CatalogServiceServer::<Api>::NAME,
        AdminServiceServer::<Api>::NAME,
    ] {
        health.set_service_status(service, status).await;
    }
}
