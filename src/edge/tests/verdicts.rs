use std::time::Instant;

use super::*;
use crate::{
    client::{Action, Command, Verdict},
    edge::{prefetch, store_streak, verdict::Handler},
    model::Key,
};

#[tokio::test]
async fn each_kind_of_request_gets_its_handler() {
    let scene = Scene::start("capacity = 1000").await;
    for (url, more, handler) in [
        ("h/0.ts", "", Handler::Store),
        ("h/2.ts", "X-Cuepoint-Range: bytes=0-", Handler::Store),
        ("h/3.ts", "X-Cuepoint-Range: bytes=5-", Handler::Slices),
        ("h/3.ts", "X-Cuepoint-Range: bytes=5-6,8-9", Handler::Pass),
        ("h/a.mp4", "", Handler::Slices),
        ("h/a.mp4 bytes=0-9", "", Handler::Store),
        ("h/watch", "X-Cuepoint-Range: bytes=0-", Handler::Pass),
        ("h/3.ts", "X-Cuepoint-Method: HEAD", Handler::Pass),
        (
            "h/3.ts bytes=0-9",
            "X-Cuepoint-Range: bytes=0-9",
            Handler::Store,
        ),
        ("h/3.ts bytes=0-1000", "", Handler::Pass),
        ("h/3.ts bytes=9-0", "", Handler::Pass),
        ("h/a.m3u8", "", Handler::Manifest),
        ("h/play?format=hls", "", Handler::Manifest),
        ("h/api/me", "", Handler::ByType),
    ] {
        // The edge takes the kind from the path, which has no range in it.
        let kind = if url.contains(".ts") {
            "X-Cuepoint-Kind: media"
        } else {
            ""
        };
        let answer = scene.ask_with(url, &format!("{more}\n{kind}")).await;
        assert_eq!(answer.handler, handler, "{url} {more}");
    }
}

#[tokio::test]
async fn kind_of_a_reply_is_remembered_for_its_url() {
    let scene = Scene::start("").await;
    for (url, kind, handler) in [
        ("h/watch", Kind::Manifest, Handler::Manifest),
        ("h/chunk", Kind::Media, Handler::Store),
        ("h/list?format=hls", Kind::Other, Handler::ByType),
    ] {
        scene.log(LogEntry {
            kind,
            ..entry(url, Demand::Nothing, Storing::No)
        });
        assert_eq!(scene.ask(url).await.handler, handler, "{url}");
    }
}

#[tokio::test]
async fn expired_copy_may_stand_in_only_if_its_origin_allows() {
    for (rule, handler) in [
        ("", Handler::StoreOrStale),
        ("must-revalidate", Handler::Store),
    ] {
        let scene = Scene::start("").await;
        let header = format!("Cache-Control: max-age=0, {rule}");
        scene.edge.publish("h/0.ts", &header, [0; 100]);
        scene.miss("h/0.ts").await;
        assert_eq!(scene.ask("h/0.ts").await.handler, handler, "{rule}");
    }
}

#[tokio::test]
async fn only_a_manifest_that_is_not_live_may_be_served_stale() {
    for (tags, handler) in [(END, Handler::ManifestOrStale), ("", Handler::Manifest)] {
        let scene = Scene::start("").await;
        scene.register("", tags).await;
        assert_eq!(scene.ask("h/a.m3u8?token=1").await.handler, handler);
    }
}

#[tokio::test]
async fn shadow_mode_gives_no_advice() {
    let scene = Scene::start("shadow = true").await;
    let answer = scene.ask("h/0.ts").await;
    assert_eq!(
        (answer.decision, answer.handler),
        (Some(Decision::Undecided), Handler::Store)
    );
}

/// Makes the sidecar presume stores, as it does after many admissions in a row. The admissions are
/// dated an hour ahead, so that the streak cannot run out during a slow test.
fn begin_streak(scene: &Scene) {
    let later = Instant::now() + Duration::from_hours(1);
    for generation in 0..store_streak::ADMISSIONS.into() {
        (scene.sidecar.store_streak.lock()).observe(Verdict::Store { generation }, later);
    }
}

#[tokio::test]
async fn busy_edge_stores_before_the_answer_and_the_books_stay_right() {
    let scene = Scene::start("capacity = 300\npolicy = 'lru'").await;
    scene.miss("h/0.ts").await;
    begin_streak(&scene);
    // The origin has no `gone.ts`. Each fill is logged before the service has heard of its miss.
    for url in ["h/gone.ts", "h/1.ts", "h/2.ts"] {
        assert_eq!(scene.ask(url).await, Answer::PRESUMED_STORE, "{url}");
        scene.fill(url);
    }
    eventually("all misses are counted and settled", async || {
        let stats = scene.stats().await;
        stats.traffic.unwrap().misses == 4 && stats.occupancy.unwrap().reserved_bytes == 0
    })
    .await;
    for url in ["h/3.ts", "h/4.ts", "h/5.ts"] {
        scene.miss(url).await;
    }
    scene.settles_on(&["h/3.ts", "h/4.ts", "h/5.ts"]).await;
}

#[tokio::test]
async fn copy_that_was_wrongly_presumed_is_evicted_and_the_next_miss_waits() {
    for is_refused_before_the_fill in [false, true] {
        // The whole slice would not fit. The file ends early, so the copy would.
        let scene = Scene::start("capacity = 150").await;
        let slice = "h/0.ts bytes=0-999";
        scene.edge.publish(slice, "", [0; 100]);
        begin_streak(&scene);
        assert_eq!(scene.ask(slice).await, Answer::PRESUMED_STORE);
        if is_refused_before_the_fill {
            let is_over = async || !scene.sidecar.store_streak.lock().holds(Instant::now());
            eventually("the refusal ends the streak", is_over).await;
        }
        scene.fill(slice);
        assert_eq!(scene.edge.held(), [slice]);
        scene.settles_on(&[]).await;
        assert_ne!(scene.ask(slice).await, Answer::PRESUMED_STORE);
    }
}

#[tokio::test]
async fn prefetch_leaves_an_object_to_the_presumed_miss_that_overtook_it() {
    let scene = Scene::start("").await;
    begin_streak(&scene);
    assert_eq!(scene.ask("h/0.ts").await, Answer::PRESUMED_STORE);
    let command = Command {
        sequence: 7,
        action: Action::Prefetch,
        key: Key::new("h/0.ts"),
        size_bytes: 100,
    };
    prefetch::begin(&scene.sidecar, command);
    assert!(!scene.sidecar.prefetches.has(7));
    scene.fill("h/0.ts");
    scene.settles_on(&["h/0.ts"]).await;
}
