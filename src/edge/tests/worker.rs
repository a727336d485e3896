use std::{sync::atomic::Ordering::Relaxed, thread};

use super::*;
use crate::{
    client::{Action, Command},
    edge::{prefetch, stored_copy::Audience, worker::Task},
    model::Key,
};

#[tokio::test]
async fn full_cache_evicts_and_a_failed_eviction_is_repeated() {
    let scene = Scene::start("capacity = 200\npolicy = 'lru'").await;
    for url in ["h/0.ts", "h/1.ts", "h/2.ts"] {
        scene.miss(url).await;
    }
    scene.settles_on(&["h/1.ts", "h/2.ts"]).await;

    scene.edge.refuses_evictions.store(true, Relaxed);
    scene.miss("h/3.ts").await;
    assert_eq!(scene.edge.held().len(), 3);
    scene.edge.refuses_evictions.store(false, Relaxed);
    scene.settles_on(&["h/2.ts", "h/3.ts"]).await;
}

#[tokio::test]
async fn misses_are_passed_while_evictions_are_far_behind() {
    let scene = Scene::start("capacity = 200\npolicy = 'lru'").await;
    let slow_edge = scene.edge.eviction_gate.write().await;
    let evict = |number| Command {
        sequence: 1,
        action: Action::Evict,
        key: Key::new(format!("h/old{number}.ts")),
        size_bytes: 100,
    };
    scene.sidecar.submit_commands((0..100).map(evict).collect());
    assert_eq!(scene.ask("h/0.ts").await.decision, Some(Decision::Pass));

    drop(slow_edge);
    let is_stored = async || scene.ask("h/0.ts").await.decision == Some(Decision::Store);
    eventually("misses are stored again", is_stored).await;
}

#[tokio::test]
async fn fill_is_reported_before_a_slow_viewer_has_finished() {
    let scene = Scene::start("").await;
    scene.ask("h/0.ts").await;
    scene.edge.store(&Locator::new("h/0.ts"));
    scene.settles_on(&["h/0.ts"]).await;

    // The download ends at last, and the fetch is counted once.
    scene.log(entry("h/0.ts", Demand::Asked(Decision::Store), FETCHED));
    scene.miss("h/1.ts").await;
    scene.settles_on(&["h/0.ts", "h/1.ts"]).await;
}

#[tokio::test]
async fn miss_that_is_asked_about_after_its_fill_costs_no_object() {
    let scene = Scene::start("").await;
    scene.edge.store(&Locator::new("h/0.ts"));
    scene.log(entry("h/0.ts", Demand::Asked(Decision::Undecided), FETCHED));
    scene.settles_on(&["h/0.ts"]).await;

    // The edge has hung up, so nobody takes the answer.
    assert!(futures_util::FutureExt::now_or_never(scene.ask("h/0.ts")).is_none());
    scene.miss("h/1.ts").await;
    scene.settles_on(&["h/0.ts", "h/1.ts"]).await;
}

#[tokio::test]
async fn segment_that_is_fetched_just_after_its_404_is_kept() {
    let scene = Scene::start("").await;
    // The second viewer asks before the first one's 404 is logged, and gets the same generation.
    scene.ask("h/new.ts").await;
    scene.ask("h/new.ts").await;
    scene.fill("h/new.ts");
    scene.settles_on(&[]).await;

    scene.edge.publish("h/new.ts", "", [0; 100]);
    scene.fill("h/new.ts");
    scene.settles_on(&["h/new.ts"]).await;
}

#[tokio::test]
async fn evictions_go_on_during_a_reconcile_and_its_list_does_not_undo_them() {
    let scene = Scene::start("capacity = 200\npolicy = 'lru'").await;
    scene.miss("h/0.ts").await;
    scene.miss("h/1.ts").await;

    let (edge, (held, is_held), (release, released)) = (
        Arc::clone(&scene.edge),
        std::sync::mpsc::channel(),
        std::sync::mpsc::channel::<()>(),
    );
    thread::spawn(move || {
        let _gate = edge.listing_gate.write();
        held.send(()).unwrap();
        _ = released.recv();
    });
    is_held.recv().unwrap();
    scene.sidecar.reconcile_soon();
    eventually("a listing", async || scene.edge.is_listing.load(Relaxed)).await;

    scene.miss("h/2.ts").await;
    scene.settles_on(&["h/1.ts", "h/2.ts"]).await;
    drop(release);
    eventually("the reconcile", async || scene.reconciles() == 2).await;
    scene.settles_on(&["h/1.ts", "h/2.ts"]).await;
}

#[tokio::test]
async fn reconcile_finds_a_fill_whose_log_line_was_lost() {
    let scene = Scene::start("").await;
    scene.edge.store(&Locator::new("h/0.ts"));
    scene.sidecar.reconcile_soon();
    scene.settles_on(&["h/0.ts"]).await;
}

#[tokio::test]
async fn eviction_that_is_older_than_the_copy_spares_it() {
    let scene = Scene::start("").await;
    scene.miss("h/0.ts").await;
    let command = Command {
        sequence: 1,
        action: Action::Evict,
        key: Key::new("h/0.ts"),
        size_bytes: 0,
    };
    scene.sidecar.submit(Task::Commands(vec![command]));
    scene.miss("h/1.ts").await;
    scene.settles_on(&["h/0.ts", "h/1.ts"]).await;
}

#[tokio::test]
async fn expired_copy_is_counted_under_another_key_until_it_is_refreshed_or_evicted() {
    let scene = Scene::start("capacity = 300\npolicy = 'lru'").await;
    for url in ["h/0.ts", "h/1.ts"] {
        scene
            .edge
            .publish(url, "Cache-Control: max-age=1", [0; 100]);
        scene.miss(url).await;
    }
    let have_expired = async || {
        scene
            .ledger()
            .await
            .keys()
            .eq(["h/0.ts#expired", "h/1.ts#expired"])
    };
    eventually("both expire", have_expired).await;

    scene.edge.publish("h/1.ts", "", [0; 100]);
    for url in ["h/1.ts", "h/2.ts", "h/3.ts"] {
        scene.miss(url).await;
    }
    scene.settles_on(&["h/1.ts", "h/2.ts", "h/3.ts"]).await;
}

#[tokio::test]
async fn prefetch_fetches_once_for_each_audience_that_the_reply_tells_apart() {
    for (vary, origins) in [
        ("Vary: Origin", &["https://a", ""][..]),
        ("", &["https://a"]),
    ] {
        let scene = Scene::start("").await;
        scene.edge.publish("h/1.ts", vary, [0; 100]);
        scene.register("", END).await;
        scene.miss("h/0.ts").await;
        let mut browser = entry("h/0.ts", Demand::Hit, Storing::No);
        browser.request.audience = Audience {
            origin: "https://a".into(),
            ..Audience::default()
        };
        scene.log(browser);

        let mut admin = scene.sidecar.client.connection().admin();
        admin.replan(pb::ReplanRequest::default()).await.unwrap();
        let size = 100 * origins.len() as u64;
        let is_held = async || scene.ledger().await.get("h/1.ts") == Some(&size);
        eventually("the prefetch", is_held).await;
        let fetches = scene.edge.fetches.lock();
        let sent = fetches
            .iter()
            .filter(|fetch| fetch.uri == "/1.ts")
            .map(|fetch| {
                let origin = fetch.headers.iter().find(|(name, _)| name == "origin");
                origin.unwrap().1.as_str()
            });
        assert_eq!(sent.collect::<Vec<_>>(), origins);
    }
}

#[tokio::test]
async fn edge_whose_keys_have_a_port_prefetches_only_once_a_viewer_has_shown_it() {
    let scene = Scene::start("").await;
    scene.edge.keys_have_viewer_port.store(true, Relaxed);
    let prefetch = |sequence| {
        let command = Command {
            sequence,
            action: Action::Prefetch,
            key: Key::new("h/1.ts"),
            size_bytes: 0,
        };
        prefetch::begin(&scene.sidecar, command);
    };
    prefetch(1);
    eventually("the prefetch ends", async || {
        scene.sidecar.prefetches.is_idle()
    })
    .await;
    assert!(scene.edge.fetches.lock().is_empty());

    scene.miss("h/0.ts").await;
    prefetch(2);
    scene.settles_on(&["h/0.ts", "h/1.ts"]).await;
}
