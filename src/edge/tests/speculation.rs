use std::pin::pin;

use futures_util::FutureExt;

use super::*;
use crate::edge::verdict::Handler;

impl Scene {
    async fn speculating() -> Self {
        let scene = Self::start_with("", true).await;
        // The Watch is opened again once the edge has said which config it runs.
        eventually("a hint is taken", async || {
            scene.log(hit_with("h/9.ts", "", "<9.ts>; rel=next"));
            !scene.edge.held().is_empty()
        })
        .await;
        scene.settles_on(&["h/9.ts"]).await;
        scene
    }
}

/// A request that has no effect but for its hints.
fn hit_with(url: &str, cmcd: &str, link: &str) -> LogEntry {
    let mut entry = entry(url, Demand::Nothing, Storing::No);
    (entry.request.cmcd, entry.link) = (cmcd.into(), link.into());
    entry
}

#[tokio::test]
async fn first_viewer_of_a_manifest_has_its_start_prefetched() {
    let scene = Scene::speculating().await;
    scene.register("", END).await;
    scene.settles_on(&["h/0.ts", "h/1.ts", "h/9.ts"]).await;
}

#[tokio::test]
async fn hint_names_only_media_on_the_same_host() {
    let scene = Scene::speculating().await;
    for url in ["other/1.ts", "h/page.html", "h/a.m3u8", "h/key.ts"] {
        scene.edge.publish(url, "", [0; 100]);
    }
    scene.sidecar.facts.learn_secret("h/key.ts");
    for refused in [
        "//other/1.ts",
        "http://other/1.ts",
        "ftp://h/1.ts",
        "page.html",
        "a.m3u8",
        "key.ts",
    ] {
        let (cmcd, link) = (
            format!("nor=\"{refused}\""),
            format!("<{refused}>; rel=next"),
        );
        scene.log(hit_with("h/0.ts", &cmcd, &link));
    }
    for range in ["9-0", "9-", "/../page.html bytes=0-9"] {
        let cmcd = format!(r#"nor="1.ts",nrr="{range}""#);
        scene.log(hit_with("h/0.ts", &cmcd, ""));
    }
    let mut forbidden = hit_with("h/0.ts", r#"nor="1.ts""#, "");
    forbidden.is_served = false;
    scene.log(forbidden);

    scene.log(hit_with(
        "h/a/0.ts",
        r#"nor="..%2F2.ts""#,
        "<https://h/3.ts>; rel=next",
    ));
    scene.settles_on(&["h/2.ts", "h/3.ts", "h/9.ts"]).await;
    assert_eq!(scene.edge.fetches.lock().len(), 3);
}

#[tokio::test]
async fn viewer_waits_for_a_prefetch_until_it_is_stored() {
    let scene = Scene::speculating().await;
    let gate = Arc::clone(&scene.edge.fetch_gate).write_owned().await;
    scene.ask_with("h/0.ts", "CMCD-Request: nor=\"1.ts\"").await;
    eventually("the prefetch", async || {
        scene.edge.fetches.lock().len() == 2
    })
    .await;

    let answer = scene.ask("h/1.ts").await;
    assert_eq!(answer.handler, Handler::Await);
    let audience = Default::default();
    let mut stored = pin!(
        scene
            .sidecar
            .prefetches
            .until_stored(answer.generation, &audience)
    );
    assert!(stored.as_mut().now_or_never().is_none());
    drop(gate);
    stored.await;
    assert_eq!(scene.edge.held(), ["h/1.ts", "h/9.ts"]);
}
