//! `cuepoint replay` on access logs.

use std::fs;

use serde_json::Value;

use crate::support::{players::*, *};

/// A day in which viewers play the start of one of thirty titles, or a scene in its middle.
fn day_of_traffic() -> String {
    let random = &mut fastrand::Rng::with_seed(1);
    let play = |viewer: u32| {
        let (title, first) = ((random.f64().powi(2) * 30.0) as u32, random.u32(0..2) * 40);
        (0..random.u32(3..25)).map(move |n| {
            let (minute, second) = (viewer * 3 + n * 4 / 60, n * 4 % 60);
            format!(
                "10.0.{}.{} - - [20/Dec/2026:{:02}:{:02}:{second:02} +0000] \"GET /<i>{title}/{}.ts HTTP/1.1\" 200 900000\n",
                viewer / 200, viewer % 200, minute / 60, minute % 60, first + n
            )
        })
    };
    (0..400).flat_map(play).collect()
}

#[test]
fn log_on_standard_input_gets_a_verdict_a_config_and_a_report() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("log"), day_of_traffic()).unwrap();
    let replay = |flags: &str| {
        let mut command = cuepoint();
        let log = fs::File::open(folder.path().join("log")).unwrap();
        command
            .args(["replay", "-"])
            .args(flags.split(' '))
            .stdin(log)
            .current_dir(folder.path());
        command
    };
    let printed = replay("--policy lru,balanced --half-life 2d --report out.html").succeeds();
    assert_eq!(printed.matches("\nlru ").count(), 5, "{printed}");
    let verdict = printed
        .lines()
        .find(|line| line.starts_with("Worth trying: "))
        .unwrap();
    let page = fs::read_to_string(folder.path().join("out.html")).unwrap();
    assert_has(&page, &format!("<h1>{verdict}</h1>"));
    assert!(page.contains("/&lt;i&gt;") && !page.contains("<i>"));

    let config = &printed[printed.find("[caches.default]").unwrap()..];
    assert_has(config, "half_life");
    assert_has(
        &Server::start(config).cli(&["status"]).succeeds(),
        "balanced",
    );

    // A program that reads the JSON gets one capacity, as it always did.
    let [line] = &replay("--policy lru --json").json_lines()[..] else {
        panic!("not one line")
    };
    assert_eq!(
        [
            &line["starts"],
            &line["log"]["viewers"],
            &line["log"]["videos"]
        ],
        [400, 400, 30]
    );
    assert_has(
        &replay("--policy lru --early-start off --capacity 100%").succeeds(),
        "No gain",
    );
}

#[test]
#[ignore = "needs nginx, ffmpeg, Chromium, and `npm ci` in tests/browser"]
fn log_that_nginx_writes_for_real_players_gives_their_starts() {
    let (titles, [address]) = (Titles::encode(), free_addresses());
    let folder = titles.folder();
    // At full speed a browser would buffer the whole title, and its seek would ask for nothing.
    let site = format!(
        "server {{ listen {address}; root {0}; access_log {0}/access.log; \
         add_header Access-Control-Allow-Origin *; \
         if ($http_user_agent ~ Chrome) {{ set $limit_rate 60k; }} }}",
        folder.display()
    );
    fs::write(folder.join("cuepoint.conf"), site).unwrap();
    let _nginx = start_nginx(folder, &address);
    let log = folder.join("access.log");
    let read = |flags: &[&str]| -> Value {
        let mut replay = cuepoint();
        replay
            .arg("replay")
            .arg(&log)
            .args(["--json", "--policy", "lru"])
            .args(flags);
        replay.json_lines().remove(0)
    };

    let mut starts = 0;
    for (player, manifest) in [("hls.js", "master.m3u8"), ("dash.js", "a.mpd")] {
        let title = player.replace('.', "");
        titles.add(&title);
        let url = format!("http://{address}/{title}/{manifest}");
        // ffmpeg always begins at the head, so a session that seeks has two starts.
        for (session, seek) in [("plays", ""), ("seeks", "-ss 70")] {
            let flags = format!(
                "-v error -user_agent {session} {seek} -i {url} -map 0:v:1 -map 0:a -t 20 -c copy -f null -"
            );
            tool("ffmpeg", flags.split_whitespace()).succeeds();
            starts += 1 + u64::from(!seek.is_empty());
        }
        titles.play(player, VIDEO, &url, &["100"]);
        starts += 2;
        let found = read(&[]);
        assert_eq!(found["starts"], starts, "{player}: {found}");
    }
    let found = read(&[]);
    assert_eq!(
        [
            &found["log"]["videos"],
            &found["log"]["renditions"],
            &found["log"]["viewers"]
        ],
        [2, 6, 3]
    );
    let manifests = ["hlsjs/master.m3u8", "dashjs/a.mpd"]
        .map(|it| format!("--manifest={}/{it}", folder.display()));
    let listed = read(&manifests.each_ref().map(String::as_str));
    assert_eq!(
        [&listed["starts"], &listed["requests"]],
        [&found["starts"], &found["requests"]]
    );
    assert_eq!(listed["log"]["segment_s"], 2.0);
}
