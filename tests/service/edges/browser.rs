//! The example player in headless Chromium, through nginx.

use std::{fs, path::Path, time::Duration};

use crate::{other_tools::encode, support::*};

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
