//! Two real nginx in one fleet.

use std::time::Duration;

use super::{library::HOST, title::Files};
use crate::support::*;

const CACHES: &str = "[caches.default]\nfleet = 'eu'\n[caches.quiet]\nfleet = 'eu'\n";

/// With no speculation, only the fleet can have fetched anything ahead.
async fn edge_of(server: Server, files: &Files, cache: &str, url: Option<&str>) -> Rig {
    let setup = Setup {
        flags: &["--no-speculation", "--cache", cache],
        server_url: url,
        ..Setup::default()
    };
    Rig::start_on(server, EdgeKind::Nginx, files.origin(), setup).await
}

async fn first_viewer_starts_from_the_cache(busy: &Rig, quiet: &Rig) {
    busy.open("/a/master.m3u8", &[], 1).await;
    for viewer in ["ann", "bob", "cy", "di"] {
        for number in 0..4 {
            (busy.viewer).get(&format!("/a/{number}.ts"), &[("user-agent", viewer)]);
        }
    }
    let is_filled = async || (quiet.held(&[]).len() == 2).then_some(());
    eventually("the other edge has the start", is_filled).await;
    let hits = [0, 1, 2].map(|number| quiet.viewer.get(&format!("/a/{number}.ts"), &[]).is_hit());
    assert_eq!(hits, [true, true, false]);

    let video = format!("{HOST}/a/master.m3u8");
    let for_fleet = |command: &[&str]| {
        (busy.server.cli(command))
            .args([&video, "--fleet", "eu"])
            .succeeds()
    };
    for_fleet(&["warm"]);
    assert_eq!([busy, quiet].map(|rig| rig.held(&[]).len()), [6, 6]);
    (busy.server.cli(&["set", "--fleet", "eu", "fleet_fill=0%"])).succeeds();
    for_fleet(&["purge", "--timeout", "30s"]);
    assert_eq!([busy, quiet].map(|rig| rig.held(&[]).len()), [0, 0]);
}

fn files() -> Files {
    let files = Files::default();
    files.publish("/a", "old", "max-age=600");
    files
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn title_that_is_popular_on_one_edge_starts_from_the_cache_on_the_other() {
    let files = files();
    let busy = edge_of(Server::start(CACHES), &files, "default", None).await;
    let quiet = edge_of(Server::start(""), &files, "quiet", Some(&busy.server.url())).await;
    first_viewer_starts_from_the_cache(&busy, &quiet).await;
}

#[tokio::test]
#[ignore = "needs nginx and nats-server"]
async fn title_that_is_popular_on_one_replica_starts_from_the_cache_on_the_other() {
    let (files, nats) = (files(), Nats::single("", &[]));
    // So many that each replica is sure to own one.
    let caches = Vec::from_iter((0..24).map(|number| format!("edge-{number}")));
    let tables: String = caches.iter().map(|it| format!("[caches.{it}]\n")).collect();
    let config = format!("store = {:?}\n{tables}", nats.url());
    let replicas = [(); 2].map(|()| Server::start(&config));
    let owned = || (replicas.each_ref()).map(|it| it.metrics().sum("owned_caches", &[]));
    eventually("the caches have stopped moving", async || {
        let before @ [first, second] = owned();
        tokio::time::sleep(Duration::from_secs(1)).await;
        (first * second > 0.0 && first + second == 24.0 && owned() == before).then_some(())
    })
    .await;
    let mut edges = Vec::new();
    for replica in replicas {
        for cache in &caches {
            if replica.locate(cache).await.owner_url == replica.url() {
                (replica.cli(&["set", "fleet=eu", "--cache", cache])).succeeds();
                edges.push(edge_of(replica, &files, cache, None).await);
                break;
            }
        }
    }
    first_viewer_starts_from_the_cache(&edges[0], &edges[1]).await;
    for edge in &edges {
        assert_eq!(
            edge.server
                .metrics()
                .0
                .matches("cuepoint_fleet_trust_ratio{")
                .count(),
            1
        );
    }
}
