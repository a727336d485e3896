//! Viewers get what the origin has now, unless it cannot be reached.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use axum::response::IntoResponse;
use tokio::time::sleep;

use super::title::{Files, header, playlist, reply};
use crate::support::*;

/// A guess would add to what the edge holds, at a moment that no test can know.
const NO_GUESSES: &str = "--no-speculation";
/// nginx counts whole seconds, so a lifetime of one can last almost two.
const PAST_ONE_SECOND: Duration = Duration::from_millis(2200);
const ONE_SECOND: (&str, &str) = ("cache-control", "max-age=1");

fn encodings(rig: &Rig, segments: std::ops::Range<u8>) -> Vec<String> {
    let encoding = |number| rig.viewer.get(&format!("/{number}.ts"), &[]).text()[..3].to_owned();
    segments.map(encoding).collect()
}

pub async fn cmcd_splits_no_key(kind: EdgeKind) {
    let files = Files::default();
    files.set("/0.ts", &[], "segment");
    let lasting = [("cache-control", "max-age=60")];
    files.set("/a.m3u8", &lasting, playlist(0..3, "", false));
    let rig = Rig::start(kind, files.origin(), "", &[NO_GUESSES]).await;
    for path in ["/0.ts?", "/0.ts?v=1&", "/a.m3u8?"] {
        let is_hit = |viewer| {
            rig.viewer
                .get(&format!("{path}CMCD=sid%3D%22{viewer}%22"), &[])
                .is_hit()
        };
        assert_eq!([1, 2, 3].map(is_hit), [false, true, true], "{path}");
    }
}

pub async fn media_and_manifests_are_known_by_their_type(kind: EdgeKind) {
    let files = Files::default();
    let hls = [("content-type", "application/x-mpegURL"), ONE_SECOND];
    files.set("/watch", &hls, playlist(0..3, "", false).replace(".ts", ""));
    files.set("/0", &[("content-type", "video/mp2t")], "typed");
    files.set("/1.chunk", &[], "by the pattern");
    let flags = ["--media", r"\.chunk$", "--no-speculation"];
    let rig = Rig::start(kind, files.origin(), "", &flags).await;

    rig.open("/watch", &[], 1).await;
    for path in ["/0", "/1.chunk"] {
        assert!(!rig.viewer.get(path, &[]).is_hit() && rig.viewer.get(path, &[]).is_hit());
    }
    rig.wait_until_held(2).await;
    assert!(
        rig.ledger()
            .await
            .keys()
            .eq(["127.0.0.1/0", "127.0.0.1/1.chunk"])
    );
}

pub async fn expired_segment_is_revalidated_and_is_no_cue_point(kind: EdgeKind) {
    let files = Files::default();
    files.publish("", "one", "max-age=3");
    let rig = Rig::start(kind, files.origin(), "", &[NO_GUESSES]).await;
    rig.open("/master.m3u8", &[], 1).await;
    let becomes = async |mode: &str| {
        let ask = || {
            rig.viewer
                .get("/cuepoint/serve?manifest=/master.m3u8&position=0", &[])
        };
        eventually(mode, async || ask().text().contains(mode).then_some(())).await;
    };

    encodings(&rig, 0..3);
    becomes("immediate").await;
    becomes("wait").await;
    let are_expired = async || {
        let ledger = rig.ledger().await;
        let expired = ledger.keys().filter(|key| key.ends_with("#expired"));
        (expired.count() == 3).then(|| ledger.values().sum::<u64>())
    };
    assert_eq!(eventually("all three expire", are_expired).await, 900);

    // Only a 304 can give the viewer the old body now.
    for number in 0..3 {
        let headers = [("etag", "\"one\""), ("cache-control", "max-age=60")];
        files.set(&format!("/{number}.ts"), &headers, "sent again");
    }
    assert_eq!(encodings(&rig, 0..3), ["one"; 3]);
    becomes("immediate").await;
    rig.wait_until_held(3).await;
}

pub async fn age_expires_and_the_default_lifetime_count(kind: EdgeKind) {
    let files = Files::default();
    let rig = Rig::start(kind, files.origin(), "", &["--lifetime", "1s"]).await;
    let is_stored = |name: &str, headers: &[(&'static str, &str)]| {
        let path = format!("/{name}.ts");
        files.set(&path, headers, "segment");
        rig.viewer.get(&path, &[]);
        rig.viewer.get(&path, &[]).is_hit()
    };
    assert!(!is_stored(
        "past",
        &[("expires", "Thu, 01 Jan 1970 00:00:01 GMT")]
    ));
    for (age, max_age) in [
        (60, 60),
        (61, 60),
        (70, 69),
        (100, 99),
        (9, 60),
        (50, 61),
        (3000, 3599),
    ] {
        let headers = [
            ("age", &*age.to_string()),
            ("cache-control", &format!("max-age={max_age}")),
        ];
        assert_eq!(
            is_stored(&format!("{age}"), &headers),
            age < max_age,
            "{age} {max_age}"
        );
    }

    assert!(is_stored("default", &[]));
    is_stored("aged", &[("age", "598"), ("cache-control", "max-age=600")]);
    for path in ["/default.ts", "/aged.ts"] {
        let has_expired = async || (!rig.viewer.get(path, &[]).is_hit()).then_some(());
        eventually(path, has_expired).await;
    }
}

pub async fn new_validator_evicts_the_old_encoding(kind: EdgeKind) {
    let files = Files::default();
    files.publish("", "one", "");
    let mut rig = Rig::start(kind, files.origin(), "", &[NO_GUESSES]).await;
    rig.open("/master.m3u8", &[], 1).await;
    let becomes = async |rig: &Rig, encoding: &str| {
        // A miss is passed while its old copy is being evicted, so the viewer must keep asking.
        let is_held = async || {
            let is_whole = encodings(rig, 0..4) == [encoding; 4];
            (is_whole && rig.ledger().await.len() == 4).then_some(())
        };
        eventually(encoding, is_held).await;
    };
    becomes(&rig, "one").await;

    // The manifest's validator shows it, also to a sidecar that has restarted.
    for encoding in ["two", "3rd"] {
        if encoding == "3rd" {
            rig.sidecar.take().unwrap().stop("TERM").await;
            rig.start_sidecar().await;
        }
        files.publish("", encoding, "");
        sleep(PAST_ONE_SECOND).await;
        rig.viewer.get("/master.m3u8", &[]);
        rig.wait_until_held(0).await;
        becomes(&rig, encoding).await;
    }

    // So does a segment's, when nobody fetches the manifest.
    files.set("/5.ts", &[("etag", "\"3rd\""), ONE_SECOND], "3rd");
    encodings(&rig, 5..6);
    files.publish("", "4th", "");
    sleep(PAST_ONE_SECOND).await;
    assert_eq!(encodings(&rig, 5..6), ["4th"]);
    rig.wait_until_held(0).await;
    becomes(&rig, "4th").await;
}

pub async fn restarted_live_stream_evicts_its_old_segments(kind: EdgeKind) {
    let files = Files::default();
    files.publish("", "old", "max-age=600");
    files.set("/index.m3u8", &[ONE_SECOND], playlist(3..6, "", true));
    let rig = Rig::start(kind, files.origin(), "", &[NO_GUESSES]).await;
    rig.open("/index.m3u8", &[], 1).await;
    encodings(&rig, 0..6);
    rig.wait_until_held(6).await;

    files.publish("", "new", "max-age=600");
    files.set("/index.m3u8", &[ONE_SECOND], playlist(0..3, "", true));
    sleep(PAST_ONE_SECOND).await;
    rig.viewer.get("/index.m3u8", &[]);
    rig.wait_until_held(0).await;
    assert_eq!(encodings(&rig, 0..6), ["new"; 6]);
}

pub async fn live_segments_have_a_short_lifetime(kind: EdgeKind) {
    let files = Files::default();
    files.publish("/vod", "vod", "");
    files.publish("/live", "liv", "");
    files.set("/live/index.m3u8", &[], playlist(0..3, "", true));
    let rig = Rig::start(
        kind,
        files.origin(),
        "",
        &["--live-lifetime", "2s", NO_GUESSES],
    )
    .await;
    rig.open("/live/index.m3u8", &[], 1).await;
    // The playlist does not list this segment yet.
    for path in ["/vod/5.ts", "/live/5.ts"] {
        rig.viewer.get(path, &[]);
    }
    rig.wait_until_held(2).await;
    rig.wait_until_held(1).await;
    let is_hit = |path| rig.viewer.get(path, &[]).is_hit();
    assert_eq!(["/vod/5.ts", "/live/5.ts"].map(is_hit), [true, false]);
}

pub async fn resumed_download_of_a_changed_file_starts_again(kind: EdgeKind) {
    let files = Files::default();
    files.script("/a.mp4", |request| {
        if header(request, "if-range") == "\"1\"" {
            return reply(&[("etag", "\"2\"")], "0123456789");
        }
        ([("etag", "\"2\"")], part_of(b"0123456789", request)).into_response()
    });
    let rig = Rig::start(kind, files.origin(), "", &[NO_GUESSES]).await;
    let resume = |etag| {
        rig.viewer
            .get("/a.mp4", &[("range", "bytes=5-9"), ("if-range", etag)])
    };
    // Missed, with the range held, and with the whole file held.
    for headers in [&[("range", "bytes=5-9")][..], &[], &[]] {
        assert_eq!(resume("\"1\"").text(), "0123456789");
        assert_eq!(resume("\"2\"").text(), "56789");
        rig.viewer.get("/a.mp4", headers);
    }
}

pub async fn viewers_of_a_live_playlist_share_each_fetch(kind: EdgeKind) {
    let files = Files::default();
    let rig = Rig::start(kind, files.origin(), "", &[NO_GUESSES]).await;
    let paths = ["/a.m3u8", "/b.ism/manifest(format=m3u8-aapl)", "/watch"];
    for first in [0, 3, 6] {
        for path in paths {
            files.script(path, move |_| {
                thread::sleep(Duration::from_millis(300));
                let hls = [("content-type", "application/vnd.apple.mpegurl")];
                reply(&hls, playlist(first..first + 3, "", true))
            });
            let before = rig.origin.count(path);
            for reply in rig.viewer.crowd(12, path, &[]) {
                assert_has(&reply.text(), &format!("SEQUENCE:{first}"));
            }
            // Nothing shows that this URL is a manifest until its first reply. The sidecar may
            // add a read of its own.
            let fetches = rig.origin.count(path) - before;
            assert!(
                fetches <= 2 || (first, path) == (0, "/watch"),
                "{path}: {fetches}"
            );
        }
        sleep(PAST_ONE_SECOND + Duration::from_secs(1)).await;
    }
}

pub async fn held_title_plays_while_the_origin_is_down_unless_forbidden(kind: EdgeKind) {
    let files = Files::default();
    files.publish("", "one", "max-age=1");
    files.set("/index.m3u8", &[], playlist(0..6, "", false));
    files.set(
        "/live.m3u8",
        &[],
        playlist(7..9, "", true).replace(".ts", "-live.ts"),
    );
    let rules = [
        "must-revalidate",
        "s-maxage=1",
        "stale-if-error=1",
        "stale-if-error=600",
    ];
    for (number, rule) in (1..).zip(rules) {
        let cache_control = format!("max-age=1, {rule}");
        files.set(
            &format!("/{number}.ts"),
            &[("cache-control", &cache_control)],
            "one",
        );
    }
    let mut rig = Rig::start(kind, files.origin(), "", &[NO_GUESSES]).await;
    rig.open("/master.m3u8", &[], 1).await;
    // The edge stores a playlist only when a viewer fetches it, never for the sidecar's own read.
    rig.open("/index.m3u8", &[], 1).await;
    rig.open("/live.m3u8", &[], 2).await;
    encodings(&rig, 0..5);
    rig.wait_until_held(5).await;

    files.fail();
    for state in ["failing", "gone"] {
        sleep(PAST_ONE_SECOND + Duration::from_secs(1)).await;
        let is_served = |path| rig.viewer.get(path, &[]).status == 200;
        let allowed = ["/master.m3u8", "/index.m3u8", "/0.ts", "/4.ts"];
        assert_eq!(allowed.map(is_served), [true; 4], "{state}");
        let forbidden = ["/live.m3u8", "/1.ts", "/2.ts", "/3.ts"];
        assert_eq!(forbidden.map(is_served), [false; 4], "{state}");
        rig.origin = Origin::at(String::new());
    }
}

pub async fn hung_fetch_holds_other_viewers_up_for_seconds(kind: EdgeKind) {
    let (files, has_hung) = (Files::default(), AtomicBool::new(false));
    files.script("/0.ts", move |_| {
        if !has_hung.swap(true, Relaxed) {
            thread::sleep(Duration::from_secs(50));
            return reply(&[], "from the hung fetch");
        }
        reply(&[], "from a second fetch")
    });
    let rig = Rig::start(kind, files.origin(), "", &[NO_GUESSES]).await;
    let mut first = std::net::TcpStream::connect(&rig.viewer.address).unwrap();
    let request = format!("GET /0.ts HTTP/1.1\r\nHost: {}\r\n\r\n", rig.viewer.address);
    std::io::Write::write_all(&mut first, request.as_bytes()).unwrap();
    let has_begun = async || (rig.origin.count("/0.ts") == 1).then_some(());
    eventually("the first fetch", has_begun).await;

    let second = rig.viewer.get("/0.ts", &[]);
    println!("{kind:?}: the second viewer waited {:?}", second.took);
    assert_eq!(second.text(), "from a second fetch");
}
