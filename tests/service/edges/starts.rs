//! Guesses and hints through real edges.

use std::sync::mpsc;

use axum::response::IntoResponse;
use parking_lot::Mutex;

use super::title::{Files, reply};
use crate::support::*;

const FRESH: (&str, &str) = ("cache-control", "max-age=600");

/// The origin answers for this path only once the result is dropped.
fn withhold(files: &Files, path: &str) -> mpsc::Sender<()> {
    let (release, released) = mpsc::channel();
    let released = Mutex::new(released);
    files.script(path, move |_| {
        _ = released.lock().recv();
        reply(&[FRESH], [1; 300])
    });
    release
}

async fn until_misses(rig: &Rig, count: f64) {
    let misses = || rig.server.metrics().sum("misses_total", &[]);
    eventually("the viewer's miss", async || {
        (misses() == count).then_some(())
    })
    .await;
}

async fn until_fetched(rig: &Rig, path: &str) {
    let is_fetched = async || (rig.origin.count(path) > 0).then_some(());
    eventually(&format!("the origin is asked for {path}"), is_fetched).await;
}

pub async fn opening_a_title_prefetches_its_start_and_viewers_share_that_fetch(kind: EdgeKind) {
    let files = Files::default();
    files.publish("/a", "old", FRESH.1);
    let release = withhold(&files, "/a/1.ts");
    let rig = Rig::start(kind, files.origin(), "", &[]).await;
    // An nginx site of the operator's own shows the form of its keys with its first segment.
    rig.viewer.get("/a/5.ts", &[("user-agent", "earlier")]);

    rig.open("/a/master.m3u8", &[], 1).await;
    until_fetched(&rig, "/a/1.ts").await;
    assert_eq!(rig.origin.count("/a/2.ts"), 0);

    let viewer = rig.viewer.clone();
    let waiting = tokio::task::spawn_blocking(move || viewer.get("/a/1.ts", &[]));
    if kind == EdgeKind::Nginx {
        until_misses(&rig, 2.0).await;
    }
    drop(release);
    let served = waiting.await.unwrap();
    assert_eq!((served.status, &*served.body), (200, &[1; 300][..]));
    assert!(served.is_hit() && served.header("x-cuepoint-verdict").is_empty());
    assert_eq!(rig.origin.count("/a/1.ts"), 1);
}

pub async fn hints_serve_a_stream_with_no_manifest_and_an_early_one_does_no_harm(kind: EdgeKind) {
    let files = Files::default();
    files.set(
        "/0.ts",
        &[FRESH, ("link", "<1.ts>; rel=\"next\"")],
        [0; 300],
    );
    for number in 1..4 {
        files.set(&format!("/{number}.ts"), &[FRESH], [number; 300]);
    }
    files.script("/4.ts", |_| {
        (http::StatusCode::NOT_FOUND, [FRESH]).into_response()
    });
    let rig = Rig::start(kind, files.origin(), "", &[]).await;

    rig.viewer.get("/0.ts", &[]);
    rig.wait_until_held(2).await;
    assert!(
        rig.viewer
            .get("/1.ts", &[("cmcd-request", "nor=\"2.ts\"")])
            .is_hit()
    );
    rig.wait_until_held(3).await;
    assert!(rig.viewer.get("/2.ts?CMCD=nor%3D%223.ts%22", &[]).is_hit());
    rig.wait_until_held(4).await;
    assert!(
        rig.viewer
            .get("/3.ts", &[("cmcd-request", "nor=\"4.ts\"")])
            .is_hit()
    );

    let failed = || {
        rig.metrics()
            .sum("edge_prefetches_total", &[("outcome", "failed")])
    };
    eventually("the early prefetch", async || {
        (failed() == 1.0).then_some(())
    })
    .await;
    files.set("/4.ts", &[FRESH], [4; 300]);
    assert_eq!(rig.viewer.get("/4.ts", &[]).status, 200);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn viewer_who_waits_for_a_prefetch_is_served_when_the_sidecar_dies() {
    let files = Files::default();
    files.set("/0.ts", &[FRESH, ("link", "<1.ts>; rel=next")], [0; 300]);
    let release = withhold(&files, "/1.ts");
    let mut rig = Rig::start(EdgeKind::Nginx, files.origin(), "", &[]).await;
    rig.viewer.get("/0.ts", &[]);
    until_fetched(&rig, "/1.ts").await;

    let viewer = rig.viewer.clone();
    let waiting = tokio::task::spawn_blocking(move || viewer.get("/1.ts", &[]));
    until_misses(&rig, 2.0).await;
    rig.sidecar.take().unwrap().stop("KILL").await;
    drop(release);
    let served = waiting.await.unwrap();
    assert_eq!((served.status, &*served.body), (200, &[1; 300][..]));
}
