//! gRPC health. The service "liveness" serves for as long as the process answers. All other names,
//! and the empty one, say whether calls should be sent here.

use std::{convert::Infallible, time::Duration};

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::server::NamedService;
use tonic_health::{
    ServingStatus,
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};

use super::{
    rpc::api::Api,
    runtime::listener::{self, KEEPALIVE},
};
use crate::wire::pb::{
    admin_service_server::AdminServiceServer, catalog_service_server::CatalogServiceServer,
    decision_service_server::DecisionServiceServer, sync_service_server::SyncServiceServer,
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub async fn begin() -> HealthReporter {
    let health = HealthReporter::new();
    health
        .set_service_status("liveness", ServingStatus::Serving)
        .await;
    set_readiness(&health, true).await;
    health
}

pub fn service(health: &HealthReporter) -> HealthServer<HealthService> {
    HealthServer::new(HealthService::from_health_reporter(health.clone()))
}

/// A server is unready once it is stopping, and while the other replicas go on without it.
pub async fn follow(health: &HealthReporter, api: &Api, stop: &CancellationToken) -> Infallible {
    let mut was_ready = true;
    while stop
        .run_until_cancelled(tokio::time::sleep(POLL_INTERVAL))
        .await
        .is_some()
    {
        let is_ready = !api.replica.as_ref().is_some_and(|it| it.is_isolated());
        if std::mem::replace(&mut was_ready, is_ready) != is_ready {
            set_readiness(health, is_ready).await;
        }
    }
    set_readiness(health, false).await;
    std::future::pending().await
}

async fn set_readiness(health: &HealthReporter, is_ready: bool) {
    let status = if is_ready {
        ServingStatus::Serving
    } else {
        ServingStatus::NotServing
    };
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

/// Serves only the health service, without TLS, since Kubernetes probes cannot use TLS.
pub async fn answer_probes(
    listener: Option<TcpListener>,
    health: &HealthReporter,
) -> anyhow::Error {
    if let Some(listener) = listener {
        let service = service(health);
        let server = tonic::transport::Server::builder().http2_keepalive_interval(Some(KEEPALIVE));
        if let Err(error) = server
            .serve_with_incoming(service, listener::incoming(listener, || None))
            .await
        {
            return anyhow::Error::new(error).context("the health server failed");
        }
    }
    std::future::pending().await
}
