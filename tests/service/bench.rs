//! `cuepoint bench`, for its checks and its tidiness. No figure of speed is asserted.

use crate::{pb, support::*};

const SHORT: [&str; 5] = ["bench", "--gops", "10000", "--duration", "300ms"];

async fn videos_and_caches(server: &Server) -> (u64, u64) {
    let reply = server.admin().get_server(pb::GetServerRequest {}).await;
    let reply = reply.unwrap().into_inner();
    (reply.videos, reply.caches)
}

#[tokio::test]
async fn bench_agrees_with_every_policy_and_leaves_nothing_behind() {
    let server = Server::with_video().await;
    for flags in [
        "--policy deca",
        "--policy deca --unary",
        "--policy balanced --rate 1000",
        "--policy lru --in-flight 1",
        "--policy s3fifo --in-flight 2000",
    ] {
        let mut bench = server.cli(&SHORT);
        let figures = &bench.arg("--json").args(flags.split(' ')).json_lines()[0];
        let count = |key: &str| figures[key].as_u64().unwrap();
        assert_eq!(
            count("decisions"),
            count("seeks") + count("misses") + count("hits")
        );
        assert_eq!(videos_and_caches(&server).await, (1, 1), "{flags}");
    }
    assert_has(
        &server.cli(&SHORT).succeeds(),
        "the ledger matches the edge",
    );
    assert_has(
        &server.cli(&SHORT).args(["--policy", "best"]).fails(),
        "policy",
    );
}

#[tokio::test]
async fn interrupted_bench_removes_its_cache_and_videos() {
    let server = Server::start("");
    let mut bench = server.cli(&["bench", "--gops", "10000", "--duration", "1h"]);
    let mut bench = Daemon::spawn(&mut bench, "KILL");
    bench.until(|log| log.contains("Measuring").then_some(()));
    assert_eq!(videos_and_caches(&server).await, (10, 2));
    assert!(!bench.stop("INT").await.success());
    assert_eq!(videos_and_caches(&server).await, (0, 1));
}
