//! How connections, caches and reconciles are spread.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use cuepoint::{Client, Key};
use futures_util::future::join_all;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic::transport::Endpoint;

use crate::{pb, support::*};

fn config(nats: &Nats, lease: &str, caches: &[String], capacity: u64) -> String {
    let tables = caches
        .iter()
        .map(|name| format!("[caches.{name}]\ncapacity = {capacity}\n"));
    let (url, tables) = (nats.url(), tables.collect::<String>());
    format!("store = {url:?}\nreplica.lease = '{lease}'\n{tables}")
}

/// Waits until every replica owns a cache and every cache has an owner. Returns those of the first.
async fn caches_of_first(replicas: &[Server], caches: &[String]) -> Vec<String> {
    eventually("the caches are spread", async || {
        let before = replicas[0].locate(&caches[0]).await;
        sleep(Duration::from_secs(1)).await;
        let owners = before.replicas.iter().filter(|it| it.caches > 0).count();
        let is_still = replicas[0].locate(&caches[0]).await == before;
        (is_still && owners == replicas.len() && before.unowned_caches == 0).then_some(())
    })
    .await;
    let mut own = Vec::new();
    for cache in caches {
        let is_own = replicas[0].locate(cache).await.owner_url == replicas[0].url();
        own.extend(is_own.then(|| cache.clone()));
    }
    own
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn old_connection_is_replaced_and_its_stream_goes_on() {
    let nats = Nats::single("", &[]);
    let server = Server::start(&format!(
        "store = {:?}\nreplica.max_connection_age = '300ms'\n{}",
        nats.url(),
        Server::SMALL
    ));
    server.wait_for_all_caches();
    let (balancer, mut watch) = (Link::to(&server.address), server.watch().await);
    let channel = Endpoint::from_shared(format!("http://{}", balancer.address))
        .unwrap()
        .connect_lazy();
    let mut decisions = pb::decision_service_client::DecisionServiceClient::new(channel);
    eventually("a third connection", async || {
        _ = decisions.report(report([])).await;
        (balancer.connections() >= 3).then_some(())
    })
    .await;
    server.put(video("a", 1)).await;
    server.store([0]).await;
    let deletion = pb::DeleteVideoRequest { video: "a".into() };
    server.catalog().delete_video(deletion).await.unwrap();
    assert_eq!(paths(&next_commands(&mut watch, 1).await), ["/a/0"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn busy_caches_of_one_replica_are_spread() {
    let (nats, caches) = (
        Nats::single("", &[]),
        Vec::from_iter((0..24).map(|it| format!("c{it}"))),
    );
    let replicas = [(); 2].map(|()| Server::start(&config(&nats, "1s", &caches, 1000)));
    let busy = &caches_of_first(&replicas, &caches).await[..2];
    let mut decisions = replicas[0].decisions();
    eventually("they have different owners", async || {
        let mut owners = BTreeSet::new();
        for cache in busy {
            let hits = pb::ReportRequest {
                cache: cache.clone(),
                ..report(vec![hit("/x"); 100])
            };
            _ = decisions.report(hits).await;
            owners.insert(replicas[0].locate(cache).await.owner_url);
        }
        (owners == replicas.iter().map(Server::url).collect()).then_some(())
    })
    .await;
}

/// `EDGES=300 EDGE_OBJECTS=5000` with an optimised `TEST_BINARY` is the full size.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn edges_reconcile_side_by_side_after_a_failover() {
    let (count, objects) = (
        size_from_env("EDGES", 20),
        size_from_env("EDGE_OBJECTS", 300),
    );
    let (nats, caches) = (
        Nats::single("", &[]),
        Vec::from_iter((0..count).map(|it| format!("e{it}"))),
    );
    let config = config(&nats, "5s", &caches, objects * 100);
    let (doomed, stop) = (Server::start(&config), CancellationToken::new());
    doomed.wait_for_all_caches();
    let clients = Vec::from_iter(caches.iter().map(|cache| {
        let client = Client::builder(doomed.url()).cache(cache);
        client.deadline(Duration::from_secs(2)).build().unwrap()
    }));
    let mut edges = Vec::new();
    for client in &clients {
        let mut edge = ModelEdge::default();
        edge.disk
            .extend((0..objects).map(|it| (Key::new(format!("/old/{it}")), 0)));
        edge.idle(client).await.unwrap();
        edges.push(edge);
    }
    // Its successor has the same address, and so takes every cache after the lease.
    let listen = doomed.address.clone();
    let folder = Arc::clone(&doomed.folder);
    drop(doomed);
    let killed_at = Instant::now();
    let successor = Server::start_in(folder, &listen);

    // Each edge keeps missing new objects, so each is told to evict for as long as it runs.
    let (finished, all) = (AtomicU64::new(0), &stop);
    let run = async |(mut edge, client): (ModelEdge, &Client)| {
        let (old_epoch, mut reconciled_after) = (client.epoch(), None);
        for number in
            (0..).take_while(|_| !all.is_cancelled() && killed_at.elapsed().as_secs() < 120)
        {
            _ = edge
                .request(client, Key::new(format!("/new/{number}")))
                .await;
            let is_new = client.epoch() != old_epoch && reconciled_after.is_none();
            if is_new && edge.follow_epoch(client).await.is_ok() {
                reconciled_after = Some(killed_at.elapsed());
                if finished.fetch_add(1, Relaxed) + 1 == count {
                    all.cancel();
                }
            }
            sleep(Duration::from_millis(250)).await;
        }
        (edge, reconciled_after.expect("it reconciled"))
    };
    let results = join_all(edges.into_iter().zip(&clients).map(run)).await;
    let longest = results.iter().map(|it| it.1).max().unwrap();
    let evictions = successor.metrics().sum("evictions_total", &[]);
    println!(
        "{count} edges of {objects} objects had reconciled {longest:.1?} after the kill, with {evictions} evictions"
    );
    for (((mut edge, _), client), cache) in results.into_iter().zip(&clients).zip(&caches) {
        eventually("the ledger is the disk", async || {
            edge.idle(client).await.ok()?;
            let is_equal = successor
                .held(cache)
                .await?
                .iter()
                .eq(edge.disk.keys().map(Key::path));
            is_equal.then_some(())
        })
        .await;
        assert!(
            edge.disk.len() as u64 <= objects
                && edge.disk.keys().any(|key| key.path().starts_with("/new"))
        );
    }
}
