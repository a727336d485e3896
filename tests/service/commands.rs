//! `status`, `inspect`, `replay` and `demo`.

use std::{
    fmt::Write,
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Stdio},
};

use serde_json::Value;

use crate::support::*;

#[tokio::test]
async fn status_and_inspect_show_what_is_held() {
    let server = Server::with_video().await;
    server.store(0..5).await;
    let status = server.cli(&["status"]).succeeds();
    assert_has(&status, "default: deca, 1000 B, origin 800bit/s");
    assert_has(&status, "L2 0 B, L1 500 B");
    assert_has(
        &server.cli(&["inspect", "a", "--width", "20"]).succeeds(),
        "held    ▒···",
    );
    assert_has(
        &server.cli(&["inspect", "b"]).fails(),
        "video: \"b\" is not in the catalogue",
    );

    let (url, mut status) = (server.url(), server.cli(&["status"]));
    drop(server);
    assert_has(
        &status.fails(),
        &format!("{url}: no answer from the server"),
    );
}

/// Viewers who favour a few places in three videos.
pub fn write_workload(folder: &Path, count: u32) {
    let catalog =
        "video,gops,duration_s,bytes\na,200,2,900000\nb,300,2.002,400000\nc,50,4,2000000\n";
    let mut plays = String::from("time_s,session,video,start_s,watched_s\n");
    let mut random = fastrand::Rng::with_seed(1);
    for play in 0..count {
        let video = ["a", "a", "b", "c"][random.usize(..4)];
        let start = random.u32(..4) * 50 + random.u32(..8);
        writeln!(
            plays,
            "{},s{},{video},{start},{}",
            play / 2 * 1151,
            play % 7,
            random.u32(..30)
        )
        .unwrap();
    }
    fs::write(folder.join("catalog.csv"), catalog).unwrap();
    fs::write(folder.join("plays.csv"), plays).unwrap();
}

/// Works out a replay's figures from the server's own counters.
fn assert_metrics_agree(server: &Server, figures: &Value) {
    let cache = format!("replay-{}", figures["policy"].as_str().unwrap());
    let (metrics, cache) = (server.metrics(), ("cache", &*cache));
    let sum = |name| metrics.sum(name, &[cache]);
    let requested = sum("hit_bytes_total") + sum("miss_bytes_total") - sum("lead_in_bytes_total");
    for (key, value) in [
        ("starts", sum("starts_total")),
        (
            "satisfaction",
            sum("start_satisfaction_sum") / sum("start_satisfaction_count"),
        ),
        (
            "delayed_start_ratio",
            metrics.sum("starts_total", &[cache, ("mode", "wait")]) / sum("starts_total"),
        ),
        ("origin_bytes", sum("origin_bytes_total")),
        ("origin_byte_ratio", sum("origin_bytes_total") / requested),
    ] {
        assert!(
            (figures[key].as_f64().unwrap() - value).abs() < 1e-9,
            "{key}: {value} in {figures}"
        );
    }
}

#[test]
fn replay_over_grpc_gives_the_figures_of_one_in_process() {
    let server = Server::start("clock = 'requests'");
    write_workload(server.folder.path(), 300);
    let folder = server.folder.path().to_str().unwrap();
    let arguments = [
        "replay",
        folder,
        "--policy",
        "lru,deca,s3fifo,balanced",
        "--origin-rate",
        "6Mbit/s",
        "--json",
    ];

    let local = cuepoint().args(arguments).json_lines();
    assert!(
        local[1]["loss"].as_f64() < local[0]["loss"].as_f64(),
        "{local:?}"
    );
    assert_eq!(server.cli(&arguments).json_lines(), local);
    local
        .iter()
        .for_each(|figures| assert_metrics_agree(&server, figures));
    assert_has(
        &cuepoint().args(["replay", folder]).succeeds(),
        "origin byte ratio",
    );
}

#[test]
fn replay_leaves_a_server_on_its_own_clock_alone() {
    let server = Server::start("");
    write_workload(server.folder.path(), 300);
    let error = server
        .cli(&["replay", server.folder.path().to_str().unwrap()])
        .fails();
    assert_has(&error, "--clock requests");
    assert_eq!(server.metrics().sum("catalog_videos", &[]), 0.0);
}

#[test]
fn demo_fills_l2_and_stops_cleanly() {
    let listen = ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"];
    assert_has(
        &cuepoint()
            .args(["demo", "--duration", "1ms"])
            .args(listen)
            .succeeds(),
        "grpcurl -plaintext",
    );

    let mut demo = cuepoint()
        .args(["demo", "--duration", "1m"])
        .args(listen)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    let has_l2 = lines.any(|line| line.starts_with("held      █"));
    tool("sh", ["-c", &format!("kill -INT {}", demo.id())]).succeeds();
    assert!(demo.wait().unwrap().success() && has_l2);
}

/// Runs a replay against a server that is stopped and started again once `starts` are counted.
pub async fn replay_with_a_restart(mut replay: Command, starts: f64) -> Value {
    let mut server = Server::start("clock = 'requests'\ndata_dir = 'data'");
    let replay = replay
        .args(["--server", &server.url()])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    // A long replay may outlast one wait, so each wait is only for some progress.
    let mut counted = 0.0;
    while counted < starts {
        let more =
            async || Some(server.metrics().sum("starts_total", &[])).filter(|&n| n > counted);
        counted = eventually("the replay goes on", more).await;
    }
    assert!(server.stop("TERM").await.success());
    let server = Server::start_in(server.folder.clone(), &server.address);

    let output = replay.wait_with_output().unwrap();
    assert!(output.status.success());
    assert!(
        server.metrics().sum("starts_total", &[]) > 0.0,
        "the replay was over before the restart"
    );
    serde_json::from_slice(&output.stdout).unwrap()
}

#[tokio::test]
async fn clean_restart_in_the_middle_of_a_replay_changes_no_figure() {
    let folder = tempfile::tempdir().unwrap();
    write_workload(folder.path(), 1000);
    let replay = || {
        let mut command = cuepoint();
        command.arg("replay").arg(folder.path()).args([
            "--policy",
            "deca",
            "--origin-rate",
            "6Mbit/s",
            "--json",
        ]);
        command
    };
    assert_eq!(
        [replay_with_a_restart(replay(), 100.0).await],
        replay().json_lines()[..]
    );
}

#[test]
fn generated_workload_is_seeded_and_its_report_keeps_names_as_text() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: &str| {
        let mut command = cuepoint();
        command
            .args(arguments.split(' '))
            .current_dir(folder.path());
        command
    };
    let plays = |name: &str, seed: u8| {
        run(&format!("generate {name} --seed {seed} --videos 20 --viewers 150 --length 5m --renditions 2 --flash-crowds 1")).succeeds();
        fs::read_to_string(folder.path().join(name).join("plays.csv")).unwrap()
    };
    let first = plays("<b>", 1);
    assert!(first == plays("same", 1) && first != plays("other", 2) && first.contains(",r1,"));
    assert_has(&run("generate same").fails(), "has a workload already");

    let lines = run("replay <b> --policy lru,balanced,belady --capacity 5%,20% --early-start off --json --report out.html").json_lines();
    let origin: Vec<f64> = lines
        .iter()
        .map(|line| line["origin_byte_ratio"].as_f64().unwrap())
        .collect();
    let [lru, balanced, belady, ..] = origin[..] else {
        panic!("{origin:?}")
    };
    assert!(belady < balanced && balanced < lru, "{origin:?}");
    assert!(
        origin.len() == 6 && (0..3).all(|policy| origin[policy + 3] < origin[policy]),
        "{origin:?}"
    );
    let page = fs::read_to_string(folder.path().join("out.html")).unwrap();
    assert_eq!(
        (
            page.matches("<svg").count(),
            page.contains("<b>"),
            page.contains("&lt;b&gt;")
        ),
        (6, false, true)
    );
}
