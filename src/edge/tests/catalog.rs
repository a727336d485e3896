use super::*;
use crate::edge::verdict::Handler;

impl Scene {
    /// Viewers fetch the manifest until the sidecar has read it once more.
    async fn sight_until_read(&self, url: &str, validator: &str) {
        let reads = self.edge.fetches.lock().len();
        eventually("a read", async || {
            self.sight(url, validator);
            self.edge.fetches.lock().len() > reads
        })
        .await;
    }

    /// Returns once the catalogue has dealt with every earlier sighting.
    async fn await_catalog(&self) {
        let url = format!("h/{}.m3u8", fastrand::u64(..));
        self.edge
            .publish(&url, "", playlist(END).replace(".ts", ".other"));
        self.sight(&url, "");
        eventually("the catalogue", async || self.video(&url).await.is_some()).await;
    }
}

#[tokio::test]
async fn changed_validator_of_a_manifest_evicts_its_video_and_a_copy_of_the_date_does_not() {
    for (before, after, held) in [
        ("ETag: 1", "ETag: 2", &[][..]),
        ("Last-Modified: a", "Last-Modified: b", &[]),
        (
            "Last-Modified: a\nDate: a",
            "Last-Modified: b\nDate: b",
            &["h/0.ts"],
        ),
    ] {
        let scene = Scene::start("").await;
        scene.register(before, END).await;
        scene.miss("h/0.ts").await;
        scene.edge.publish("h/a.m3u8", after, playlist(END));
        scene.sight_until_read("h/a.m3u8", after).await;
        scene.await_catalog().await;
        scene.settles_on(held).await;
    }
}

#[tokio::test]
async fn changed_validator_of_a_segment_evicts_its_video() {
    let scene = Scene::start("").await;
    scene.register("", END).await;
    scene.edge.publish("h/other.ts", "", [0; 100]);
    for url in ["h/0.ts", "h/1.ts", "h/other.ts", "h/0.ts"] {
        scene.miss(url).await;
    }
    scene.settles_on(&["h/0.ts", "h/1.ts", "h/other.ts"]).await;
    scene.edge.publish("h/0.ts", "ETag: 2", [0; 100]);
    scene.miss("h/0.ts").await;
    scene.settles_on(&["h/other.ts"]).await;
}

#[tokio::test]
async fn live_sequence_that_goes_back_evicts_and_one_that_goes_on_does_not() {
    let scene = Scene::start("").await;
    scene.register("", "#EXT-X-MEDIA-SEQUENCE:5\n").await;
    scene
        .edge
        .publish("h/77.ts", "Cache-Control: max-age=600", [0; 100]);
    scene.miss("h/77.ts").await;
    for (sequence, held) in [(6, &["h/77.ts"][..]), (0, &[])] {
        let tag = format!("#EXT-X-MEDIA-SEQUENCE:{sequence}\n");
        scene.edge.publish("h/a.m3u8", "", playlist(&tag));
        scene.sight_until_read("h/a.m3u8", "").await;
        scene.await_catalog().await;
        scene.settles_on(held).await;
    }
}

#[tokio::test]
async fn live_segment_goes_early_unless_its_origin_names_a_lifetime() {
    let scene = Scene::start("").await;
    scene.register("", "").await;
    scene
        .edge
        .publish("h/1.ts", "Cache-Control: max-age=600", [0; 100]);
    scene.miss("h/1.ts").await;
    scene.miss("h/2.ts").await;
    scene.settles_on(&["h/1.ts"]).await;
}

#[tokio::test]
async fn key_that_a_manifest_names_is_evicted_and_then_passed() {
    let scene = Scene::start("").await;
    scene.edge.publish("h/key.ts", "", [0; 100]);
    scene.miss("h/key.ts").await;
    let tag = "#EXT-X-KEY:METHOD=AES-128,URI=\"key.ts?user=ann\"\n";
    scene.register("", &format!("{tag}{END}")).await;
    scene.settles_on(&[]).await;
    assert_eq!(scene.ask("h/key.ts?user=bob").await.handler, Handler::Pass);
}

#[tokio::test]
async fn viewers_signatures_neither_reach_the_catalogue_nor_replace_the_video() {
    let scene = Scene::start("").await;
    let mut registered = Vec::new();
    for viewer in ["SECRET1", "SECRET2"] {
        let signed = playlist(END).replace(".ts", &format!(".ts?token={viewer}"));
        scene
            .edge
            .publish("h/a.m3u8", &format!("ETag: {viewer}"), signed);
        scene
            .sight_until_read(&format!("h/a.m3u8?token={viewer}"), viewer)
            .await;
        scene.await_catalog().await;
        registered.push(format!("{:?}", scene.video("h/a.m3u8").await.unwrap()));
    }
    assert!(registered[0] == registered[1] && !registered[0].contains("SECRET"));
}
