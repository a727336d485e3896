//! MP4 files, which nginx caches in slices and Varnish whole.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    sync::Arc,
    time::Duration,
};

use axum::response::IntoResponse;
use cuepoint::internals::sample_files;
use parking_lot::Mutex;

use super::title::header;
use crate::{pb, support::*};

const SLICES_OF_10_KB: &[&str] = &["--slice-size", "10kB"];

type Headers = Vec<(&'static str, &'static str)>;

/// An origin that serves one file under every path, and whose file and headers can be changed.
#[derive(Clone, Default)]
struct OneFile(Arc<Mutex<(Arc<Vec<u8>>, Headers)>>);

impl OneFile {
    fn publish(&self, bytes: Vec<u8>, headers: &[(&'static str, &'static str)]) {
        *self.0.lock() = (bytes.into(), headers.into());
    }

    fn origin(&self) -> Origin {
        let file = self.clone();
        Origin::scripted(move |request| {
            let (bytes, headers) = file.0.lock().clone();
            let headers = axum::response::AppendHeaders(headers);
            (headers, part_of(&bytes, request)).into_response()
        })
    }
}

async fn sliced(bytes: Vec<u8>, headers: &[(&'static str, &'static str)]) -> (Rig, OneFile) {
    let file = OneFile::default();
    file.publish(bytes, headers);
    let rig = Rig::start(EdgeKind::Nginx, file.origin(), "", SLICES_OF_10_KB).await;
    (rig, file)
}

fn counting(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8).collect()
}

fn range(rig: &Rig, range: &str) -> Reply {
    rig.viewer.get("/a.mp4", &[("range", range)])
}

/// A viewer who reads a little of the reply, and then nothing more.
fn paused_viewer(rig: &Rig, range: &str) -> TcpStream {
    let mut socket = TcpStream::connect(&rig.viewer.address).unwrap();
    write!(
        socket,
        "GET /a.mp4 HTTP/1.1\r\nHost: h\r\nRange: {range}\r\n\r\n"
    )
    .unwrap();
    socket.read_exact(&mut [0; 1000]).unwrap();
    socket
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn any_range_is_served_from_slices_that_are_fetched_and_held_once() {
    let bytes = counting(45_000);
    let (mut rig, _) = sliced(bytes.clone(), &[("etag", "\"1\"")]).await;
    assert_eq!(range(&rig, "bytes=25000-").body, bytes[25_000..]);
    rig.wait_until_held(3).await;
    assert_eq!(rig.viewer.get("/a.mp4", &[]).body, bytes);
    assert_eq!(rig.assert_agree(&[], "after a download").await, 45_000);

    let url = format!("http://{}/a.mp4", rig.viewer.address);
    rig.sidecar_command().args(["--check", &url]).succeeds();

    let fetches = rig.origin.count("");
    let unchanged = rig.viewer.get("/a.mp4", &[("if-none-match", "\"1\"")]);
    assert_eq!(unchanged.status, 304);
    for is_sidecar_away in [false, true] {
        rig.sidecar.take_if(|_| is_sidecar_away);
        for (asked, expected) in [("9999-10000", 9999..10_001), ("-7", 44_993..45_000)] {
            let reply = range(&rig, &format!("bytes={asked}"));
            assert!(reply.is_hit() && reply.body == bytes[expected], "{asked}");
        }
    }
    assert_eq!(rig.origin.count(""), fetches);
    assert_eq!(rig.viewer.get("/new.mp4", &[]).body, bytes);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn viewer_who_leaves_a_large_file_pulls_little_of_it() {
    let file = OneFile::default();
    file.publish(vec![0; 100 << 20], &[]);
    let rig = Rig::start(EdgeKind::Nginx, file.origin(), "", &[]).await;
    let paused = paused_viewer(&rig, "bytes=0-");
    assert_eq!(range(&rig, "bytes=90000000-90000009").body.len(), 10);
    drop(paused);
    let held = rig.assert_agree(&[], "after the viewer has left").await;
    assert!(held < 20 << 20 && rig.origin.count("") < 25, "{held}");
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn evicting_a_file_takes_its_slices() {
    let (rig, _) = sliced(counting(45_000), &[]).await;
    rig.viewer.get("/a.mp4", &[]);
    rig.wait_until_held(5).await;
    let request = pb::EvictRequest {
        target: named("127.0.0.1/a.mp4").map(pb::evict_request::Target::Object),
        ..Default::default()
    };
    rig.server.decisions().evict(request).await.unwrap();
    rig.wait_until_held(0).await;
    assert_eq!(rig.assert_agree(&[], "after the eviction").await, 0);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn whole_copy_of_a_segment_replaces_its_slices() {
    let (rig, _) = sliced(counting(15_000), &[]).await;
    rig.viewer.get("/0.ts", &[("range", "bytes=5-")]);
    rig.wait_until_held(2).await;
    rig.viewer.get("/0.ts", &[]);
    rig.wait_until_held(1).await;
    assert_eq!(
        rig.assert_agree(&[], "with the whole segment").await,
        15_000
    );
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn replaced_file_is_never_joined_to_its_old_slices() {
    const MONDAY: (&str, &str) = ("last-modified", "Mon, 01 Jan 2024 00:00:00 GMT");
    const TUESDAY: (&str, &str) = ("last-modified", "Tue, 02 Jan 2024 00:00:00 GMT");
    const NOT_KEPT: (&str, &str) = ("cache-control", "no-store");
    for (before, after, new_length) in [
        (&[("etag", "\"1\"")][..], &[("etag", "\"2\"")][..], 30_000),
        (&[MONDAY], &[TUESDAY], 30_000),
        (&[], &[], 30_001),
        (&[("etag", "W/\"1\"")], &[("etag", "W/\"1\"")], 30_001),
        (&[("etag", "\"1\"")], &[("etag", "W/\"1\"")], 30_000),
        (&[], &[("etag", "\"1\"")], 30_000),
        (&[MONDAY], &[TUESDAY, NOT_KEPT], 30_000),
    ] {
        let (rig, file) = sliced(vec![1; 30_000], before).await;
        let first = range(&rig, "bytes=0-9");
        assert_eq!(
            first.headers.contains_key("etag"),
            before.iter().any(|it| it.0 == "etag")
        );
        rig.wait_until_held(1).await;
        file.publish(vec![2; new_length], after);
        let is_new = async || {
            let reply = rig.viewer.try_get("/a.mp4", &[])?;
            assert!(
                reply.body.iter().all(|&byte| byte == reply.body[0]),
                "{after:?}"
            );
            (reply.body == vec![2; new_length]).then_some(())
        };
        eventually(&format!("the new file, with {after:?}"), is_new).await;
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn file_that_was_replaced_while_the_sidecar_was_away_heals() {
    let (mut rig, file) = sliced(vec![1; 30_000], &[("etag", "\"1\"")]).await;
    range(&rig, "bytes=0-9");
    rig.sidecar = None;
    file.publish(vec![2; 30_000], &[("etag", "\"2\"")]);
    range(&rig, "bytes=10000-");
    rig.start_sidecar().await;
    let is_new = async || (rig.viewer.try_get("/a.mp4", &[])?.body == [2; 30_000]).then_some(());
    eventually("the new file", is_new).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn login_pages_other_queries_and_preconditions_do_not_disturb_a_file() {
    let origin = Origin::scripted(|request| {
        if !header(request, "if-match").is_empty() {
            return http::StatusCode::PRECONDITION_FAILED.into_response();
        }
        if !header(request, "cookie").is_empty() {
            return axum::response::Html("log in").into_response();
        }
        let etag = format!("\"{}\"", request.uri().query().unwrap());
        ([("etag", etag)], part_of(&counting(25_000), request)).into_response()
    });
    let rig = Rig::start(EdgeKind::Nginx, origin, "", SLICES_OF_10_KB).await;
    assert_eq!(
        rig.viewer.get("/a.mp4?v=0", &[("cookie", "a")]).text(),
        "log in"
    );
    for is_hit in [false, true] {
        for number in 0..9 {
            let reply = rig
                .viewer
                .get(&format!("/a.mp4?v={number}"), &[("range", "bytes=5-9")]);
            assert_eq!(reply.is_hit(), is_hit, "{number}");
        }
        rig.wait_until_held(9).await;
    }
    let resumed = [("range", "bytes=15000-"), ("if-match", "\"old\"")];
    assert_eq!(rig.viewer.get("/a.mp4?v=0", &resumed).status, 412);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn file_whose_origin_ignores_ranges_is_cached_whole() {
    let origin = Origin::scripted(|_| counting(45_000).into_response());
    let rig = Rig::start(EdgeKind::Nginx, origin, "", SLICES_OF_10_KB).await;
    let is_hit = async || {
        assert_eq!(range(&rig, "bytes=20000-").body, counting(45_000)[20_000..]);
        range(&rig, "bytes=0-").is_hit().then_some(())
    };
    eventually("a hit", is_hit).await;
    assert_eq!(rig.assert_agree(&[], "with the whole file").await, 45_000);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn slices_keep_the_origins_access_rules_and_open_no_private_route() {
    let origin = Origin::scripted(|request| {
        assert!(
            !request
                .headers()
                .keys()
                .any(|name| name.as_str().starts_with("x-cuepoint-v"))
        );
        match header(request, "authorization") {
            "" => http::StatusCode::UNAUTHORIZED.into_response(),
            _ => part_of(&counting(25_000), request),
        }
    });
    let flags = ["--slice-size", "10kB", "--media", "."];
    let rig = Rig::start(EdgeKind::Nginx, origin, "", &flags).await;
    let paying = rig.viewer.get("/a.mp4", &[("authorization", "ann")]);
    assert_eq!(paying.body, counting(25_000));
    let forged = [
        ("range", "bytes=5-"),
        ("x-cuepoint-key", "k"),
        ("x-cuepoint-viewer", ""),
    ];
    for path in ["/a.mp4", "/.cuepoint/evict", "/ask"] {
        assert_eq!(rig.viewer.get(path, &forged).status, 401, "{path}");
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn index_maps_keyframes_to_slices_and_reading_it_is_no_seek() {
    // A keyframe each ten seconds, in every second slice.
    let (rig, _) = sliced(sample_files::mp4(&[20_000; 12], 10_000), &[]).await;
    let get = |agent, range| {
        rig.viewer
            .get("/a.mp4", &[("user-agent", agent), ("range", range)])
    };
    get("first", "bytes=0-1");
    let cue_points = async || {
        let reply = rig.viewer.get("/cuepoint/cue-points?played=/a.mp4", &[]);
        serde_json::from_slice::<serde_json::Value>(&reply.body).unwrap()
    };
    eventually("the index", async || {
        (cue_points().await["end_s"] == 120.0).then_some(())
    })
    .await;
    assert_eq!(
        rig.origin.count(""),
        1,
        "the index is read from the held slice"
    );

    for range in [
        "bytes=0-1",
        "bytes=120500-149999",
        "bytes=0-1",
        "bytes=150000-159999",
    ] {
        get("ann", range);
    }
    let has_both_windows = async || {
        let list = cue_points().await;
        (list["runs"][1]["last_start_s"] == 70.0).then_some(list)
    };
    let list = eventually("the cue points", has_both_windows).await;
    assert_eq!(list["runs"][1]["start_s"], 60.0);
    let stats = rig.server.stats("").await;
    assert_eq!(starts(&stats), 2, "one at the head, and one at 60 s");

    // The second slice of the keyframe at 70 s is held, but playback cannot begin in it.
    let start = rig
        .viewer
        .get("/cuepoint/serve?manifest=/a.mp4&position=77", &[]);
    assert_has(&start.text(), "immediate");
}

fn starts(stats: &pb::GetStatsResponse) -> u64 {
    let starts = stats.starts.unwrap();
    starts.immediate + starts.early + starts.waited
}

fn transient_bytes(rig: &Rig) -> u64 {
    let instance = rig.server.folder.path().join("varnish");
    let flags = ["-1", "-f", "SM?.Transient.g_bytes", "-n"];
    let line = tool("varnishstat", flags).arg(instance).succeeds();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[tokio::test]
#[ignore = "needs Varnish"]
async fn varnish_passes_a_large_file_in_bounded_memory() {
    const SIZE: usize = 60 << 20;
    let file = OneFile::default();
    // The origin forbids keeping the first, and the second is too large for the cache.
    for (headers, cache) in [
        (&[("cache-control", "private")][..], ""),
        (&[], "capacity = '9MB'"),
    ] {
        file.publish(vec![0; SIZE], headers);
        let rig = Rig::start(EdgeKind::Varnish, file.origin(), cache, &[]).await;
        let is_passed = async || {
            let reply = rig.viewer.get(
                "/a.mp4",
                &[
                    ("host", "h"),
                    ("user-agent", "Mozilla/5.0"),
                    ("range", "bytes=5-"),
                ],
            );
            (reply.header("content-range") == format!("bytes 5-{}/{SIZE}", (32 << 20) + 4))
                .then_some(())
        };
        eventually("a pass", is_passed).await;
        let _paused = paused_viewer(&rig, "bytes=1000-");
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert!(transient_bytes(&rig) < 34 << 20, "{headers:?}");

        let player = [
            ("host", "h"),
            ("user-agent", "Lavf/59"),
            ("range", "bytes=5-"),
        ];
        assert_eq!(rig.viewer.get("/a.mp4", &player).body.len(), SIZE - 5);
    }
}

#[tokio::test]
#[ignore = "needs nginx, ffmpeg, Chromium, and `npm ci` in tests/browser"]
async fn bare_video_element_plays_a_file_and_the_script_snaps_its_seek() {
    let titles = players::Titles::without_streams();
    let size = fs::metadata(titles.encode_file("a.mp4")).unwrap().len();
    // It plays for 300 s, and is fetched twice as fast.
    let origin = titles.origin_with(Duration::from_millis(300), size as f64 / 150.0);
    let rig = Rig::start(EdgeKind::Nginx, origin, "", &["--slice-size", "128KiB"]).await;
    let slices_at = |seconds: u64| {
        format!(
            "bytes={}-{}",
            size * seconds / 300,
            size * (seconds + 9) / 300
        )
    };
    range(&rig, &slices_at(198));
    rig.assert_agree(&[], "before the viewer comes").await;
    let list = async || {
        let reply = rig.viewer.get("/cuepoint/cue-points?played=/a.mp4", &[]);
        let list: serde_json::Value = serde_json::from_slice(&reply.body).unwrap();
        list["runs"][0]["last_start_s"].as_f64()
    };
    let keyframe_s = eventually("a cue point", list).await;

    let body = format!(
        "{}{}",
        players::VIDEO,
        players::snap_script(&rig.viewer, "")
    );
    let url = format!("http://{}/a.mp4", rig.viewer.address);
    let near = (keyframe_s + 6.0).to_string();
    let steps = titles.play("video", &body, &url, &[&near, "120"]);
    assert_eq!(
        super::browser::landings(&steps),
        [keyframe_s.round(), 120.0]
    );
    assert_eq!(keyframe_s % 2.0, 0.0);
}
