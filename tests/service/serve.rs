use std::fs;

use tonic::Code;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::support::*;

const SERVICES: [&str; 4] = [
    "AdminService",
    "CatalogService",
    "DecisionService",
    "SyncService",
];

#[tokio::test]
async fn health_and_reflection_know_the_four_services() {
    let server = Server::start("");
    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let mut reflection = ServerReflectionClient::new(server.channel());
    let reply = reflection
        .server_reflection_info(tokio_stream::once(request))
        .await;
    let reply = reply
        .unwrap()
        .into_inner()
        .message()
        .await
        .unwrap()
        .unwrap();
    let Some(MessageResponse::ListServicesResponse(listed)) = reply.message_response else {
        panic!("{reply:?}");
    };
    for service in SERVICES.map(|service| format!("cuepoint.v1.{service}")) {
        assert!(listed.service.iter().any(|listed| listed.name == service));
        let health = HealthClient::new(server.channel())
            .check(HealthCheckRequest { service })
            .await;
        assert_eq!(health.unwrap().get_ref().status(), ServingStatus::Serving);
    }
}

#[tokio::test]
async fn sigterm_ends_streams_and_exits_cleanly() {
    let mut server = Server::start("");
    let mut watch = server.watch().await;
    watch.message().await.unwrap();
    assert!(server.stop("TERM").await.success());
    assert_eq!(watch.message().await.unwrap_err().code(), Code::Unavailable);
    for line in server.log().lines() {
        let line: serde_json::Value = serde_json::from_str(line).unwrap();
        assert_eq!(line["level"], "INFO", "{line}");
    }
}

#[test]
fn check_reads_the_settings_and_serves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let check = || {
        let mut command = cuepoint();
        command
            .args(["serve", "--check", "--config", "c.toml"])
            .current_dir(folder.path());
        command
    };
    assert_has(&check().fails(), "cannot read c.toml");
    fs::write(
        folder.path().join("c.toml"),
        "[caches.a]\ncapacity = '500GiB'",
    )
    .unwrap();
    assert_has(
        &check().env("CUEPOINT_CACHES__B__POLICY", "lru").succeeds(),
        "Caches: a, b",
    );
    assert_has(
        &check().env("CUEPOINT_CAPACITY", "1GB").fails(),
        "CUEPOINT_CAPACITY: unknown field",
    );

    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/cuepoint.toml");
    cuepoint()
        .args(["serve", "--check", "--config", example])
        .succeeds();
}

#[test]
fn taken_port_is_named() {
    let server = Server::start("");
    let error = cuepoint()
        .args(["serve", "--listen", &server.address])
        .fails();
    assert_has(
        &error,
        &format!("cannot listen on {} (--listen)", server.address),
    );
}
