//! Players in headless Chromium, through the edges.

use std::{fs, path::Path, time::Duration};

use axum::response::IntoResponse;
use serde_json::json;

use super::title::{Files, header, reply};
use crate::{
    other_tools::encode,
    support::{players::*, *},
};

#[tokio::test]
#[ignore = "needs nginx, ffmpeg, Chromium, and `npm ci` in tests/browser"]
async fn seek_just_past_a_cue_point_starts_from_it() {
    let (folder, project) = (
        tempfile::tempdir().unwrap(),
        Path::new(env!("CARGO_MANIFEST_DIR")),
    );
    encode(
        folder.path(),
        120,
        "-b:v 300k -f hls -hls_time 2 -hls_playlist_type vod -master_pl_name a.m3u8 v.m3u8",
    );
    for file in [
        "examples/player/index.html",
        "examples/player/player.js",
        "tests/browser/node_modules/hls.js/dist/hls.min.js",
    ] {
        fs::copy(
            project.join(file),
            folder.path().join(Path::new(file).file_name().unwrap()),
        )
        .unwrap();
    }
    // A segment takes about a second, and the player's own files would take several.
    let size = fs::metadata(folder.path().join("v0.ts")).unwrap().len();
    let origin = Origin::throttled(folder.path(), Duration::from_millis(50), size as f64);
    let page = Origin::serve(folder.path());
    let rig = Rig::start(EdgeKind::Nginx, origin, "", &[]).await;

    // Two cue points, at 60 s and at 100 s.
    rig.viewer.get("/a.m3u8", &[]);
    for segment in [0, 1, 30, 31, 50, 51] {
        rig.viewer.get(&format!("/v{segment}.ts"), &[]);
    }
    let has_cue_points = async || {
        let reply = rig.viewer.get("/cuepoint/cue-points?manifest=/a.m3u8", &[]);
        String::from_utf8(reply.body)
            .unwrap()
            .contains("100.0")
            .then_some(())
    };
    eventually("the cue points", has_cue_points).await;

    let url = format!(
        "{}/index.html?src=http://{}/a.m3u8",
        page.url, rig.viewer.address
    );
    let script = project.join("tests/browser/seek.mjs");
    let seeks = tool("node", [script.to_str().unwrap(), &url, "65", "105"]).json_lines();
    println!("with the snap: {}\nwithout: {}", seeks[0], seeks[1]);
    let began_at = |seek: usize| seeks[seek]["first_frame_s"].as_f64().unwrap();
    assert!((60.0..60.5).contains(&began_at(0)) && (104.9..105.5).contains(&began_at(1)));
    assert!(seeks.iter().all(|seek| seek["played_on"] == true));
}

/// Where playback went on after each seek, to the nearest second.
pub fn landings(steps: &[serde_json::Value]) -> Vec<f64> {
    println!("{steps:?}");
    assert!(steps[1..].iter().all(|seek| seek["has_sound"] == true));
    let landing = |seek: &serde_json::Value| seek["first_frame_s"].as_f64().unwrap().round();
    steps[1..].iter().map(landing).collect()
}

#[tokio::test]
#[ignore = "needs nginx, Varnish, ffmpeg, Chromium, and `npm ci` in tests/browser"]
async fn script_snaps_a_seek_in_unchanged_players() {
    let titles = Titles::encode();
    let edges = [EdgeKind::Nginx, EdgeKind::NginxGuest, EdgeKind::Varnish];
    for ((player, _, manifest), kind) in PLAYERS.into_iter().zip(edges) {
        let rig = Rig::start(kind, titles.origin(), "", &[]).await;
        let title = format!("{kind:?}");
        titles.add(&title);
        titles.make_popular(&rig.viewer, &title, manifest);
        let url = format!("http://{}/{title}/{manifest}", rig.viewer.address);
        let body = format!("{VIDEO}{}", snap_script(&rig.viewer, ""));
        let landed = landings(&titles.play(player, &body, &url, &["67"]));
        assert_eq!(landed, [62.0], "{player}");
    }
}

#[tokio::test]
#[ignore = "needs nginx, ffmpeg, Chromium, and `npm ci` in tests/browser"]
async fn script_leaves_alone_what_it_should() {
    let titles = Titles::encode();
    let rig = Rig::start(EdgeKind::Nginx, titles.origin(), "", &[]).await;
    let play = |title: &str, video: &str, attributes, seeks: &[&str]| {
        titles.add(title);
        titles.make_popular(&rig.viewer, title, "master.m3u8");
        let url = format!("http://{}/{title}/master.m3u8", rig.viewer.address);
        let body = format!("{video}{}", snap_script(&rig.viewer, attributes));
        landings(&titles.play("hls.js", &body, &url, seeks))
    };
    let in_shadow_root = format!("<div><template shadowrootmode=open>{VIDEO}</template></div>");
    // Near a cue point; far from any; and back to what is buffered.
    let seeks = ["67", "105", "7"];
    assert_eq!(play("a", &in_shadow_root, "", &seeks), [62.0, 105.0, 7.0]);
    assert_eq!(play("b", VIDEO, "data-max-shift=3", &["67"]), [67.0]);
    assert_eq!(play("c", VIDEO, "data-short-step=90", &["67"]), [67.0]);
}

#[tokio::test]
#[ignore = "needs nginx, Varnish, ffmpeg, Chromium, and `npm ci` in tests/browser"]
async fn encrypted_stream_plays_on_another_site_through_prefetched_segments() {
    const KEY: &str = "0123456789abcdef";
    let (folder, project) = (
        tempfile::tempdir().unwrap(),
        Path::new(env!("CARGO_MANIFEST_DIR")),
    );
    fs::write(folder.path().join("key"), KEY).unwrap();
    // The key's URL looks like a segment's, and its origin calls it cacheable.
    fs::write(folder.path().join("key-info"), "key.ts\nkey\n").unwrap();
    encode(
        folder.path(),
        8,
        "-b:v 300k -f hls -hls_time 2 -hls_playlist_type vod -hls_key_info_file key-info \
         -master_pl_name a.m3u8 v.m3u8",
    );
    let files = Files::default();
    for name in [
        "a.m3u8", "v.m3u8", "v0.ts", "v1.ts", "v2.ts", "v3.ts", "key.ts",
    ] {
        let body = fs::read(folder.path().join(name)).unwrap_or(KEY.into());
        files.script(&format!("/{name}"), move |request| {
            let cors = [
                ("vary", "Origin"),
                ("access-control-allow-origin", header(request, "origin")),
                ("access-control-expose-headers", "X-Cache"),
                ("cache-control", "max-age=600"),
            ];
            if name == "key.ts" && header(request, "accept-language") != "paid" {
                return http::StatusCode::FORBIDDEN.into_response();
            }
            reply(&cors, body.clone())
        });
    }
    let player = fs::read(project.join("tests/browser/node_modules/hls.js/dist/hls.min.js"));
    let pages = Files::default();
    pages.set(
        "/hls.js",
        &[("content-type", "text/javascript")],
        player.unwrap(),
    );
    let html = "<video muted></video><script src=hls.js></script>";
    pages.set("/", &[("content-type", "text/html")], html);
    let page = pages.origin();

    for kind in [EdgeKind::Nginx, EdgeKind::NginxGuest, EdgeKind::Varnish] {
        let rig = Rig::start(kind, files.origin(), "", &["--no-speculation"]).await;
        let script = project.join("tests/browser/encrypted.mjs");
        let stream = format!("http://{}/a.m3u8", rig.viewer.address);
        let play = |credential, segments| {
            let arguments = [
                script.to_str().unwrap(),
                &page.url,
                &stream,
                credential,
                segments,
            ];
            tool("node", arguments).json_lines().remove(0)
        };
        rig.open("/a.m3u8", &[("origin", &page.url)], 1).await;
        // The first viewer leaves after one segment, so only a prefetch can have brought the next.
        assert_eq!(play("paid", "1")["played"], true, "{kind:?}");
        assert_eq!(rig.origin.count("/v1.ts"), 0);
        rig.prefetch_until_held(2).await;
        let second = play("paid", "2");
        assert_eq!(
            second,
            json!({ "played": true, "cache": ["HIT", "HIT"] }),
            "{kind:?}"
        );

        let stranger = play("", "1");
        assert_eq!(stranger["error"], "keyLoadError", "{kind:?}");
        assert_eq!(
            rig.viewer.get("/key.ts", &[("origin", &page.url)]).status,
            403
        );
    }
}
