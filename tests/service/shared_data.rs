//! Real logs and public manifests, which are not ours to ship. `SHARED_DATA` names their folder.

use std::{collections::BTreeMap, env, fs, path::PathBuf};

use serde_json::Value;

use crate::{commands::replay_with_a_restart, support::*};

fn shared(path: &str) -> PathBuf {
    PathBuf::from(env::var_os("SHARED_DATA").expect("SHARED_DATA is not set")).join(path)
}

pub fn replay(workload: &str, arguments: &str) -> std::process::Command {
    let mut command = cuepoint();
    command
        .arg("replay")
        .arg(shared("workloads").join(workload));
    command
        .args(["--origin-rate", "6Mbit/s", "--prefix-gops", "2", "--json"])
        .args(arguments.split(' '));
    command
}

fn figure(line: &Value, key: &str) -> f64 {
    line[key].as_f64().unwrap()
}

#[test]
#[ignore = "needs the shared data"]
fn every_public_manifest_imports_or_names_the_cause() {
    let expected = fs::read_to_string(shared("manifests/hls/expected.tsv")).unwrap();
    let rows = expected
        .lines()
        .skip(1)
        .map(|line| line.split('\t').collect::<Vec<_>>());
    let mut expected: BTreeMap<_, _> = rows.map(|row| (row[0], row)).collect();

    let files = ["hls", "dash"].map(|kind| fs::read_dir(shared("manifests").join(kind)).unwrap());
    for path in files.into_iter().flatten().map(|file| file.unwrap().path()) {
        let name = path.file_name().unwrap().to_str().unwrap();
        let mut import = cuepoint();
        import.args(["import", "--dry-run", "--json"]).arg(&path);
        if let Some(row) = expected.remove(name) {
            let line = import.json_lines().remove(0);
            let (seconds, has_ended) = (figure(&line, "duration_s"), line["live"] == false);
            assert_eq!(
                format!("{name} {} {seconds:.3} {has_ended}", line["gops"]),
                row.join(" ")
            );
        } else if name.starts_with("master") {
            let error = import.fails();
            assert_has(&error, ": media playlist \"");
            assert!(
                error.ends_with("is missing\n") || error.ends_with("fetches nothing\n"),
                "{error}"
            );
        } else if name == "telestream-binary.xml" {
            assert_has(&import.fails(), "no Representation");
        } else if name.ends_with(".mpd") || name.ends_with(".xml") {
            let lines = import.json_lines();
            let is_live = fs::read_to_string(&path)
                .unwrap()
                .contains("type=\"dynamic\"");
            assert!(
                lines
                    .iter()
                    .all(|line| line["live"] == is_live && (is_live || line["gops"] != 0))
            );
        }
    }
    assert!(expected.is_empty(), "{expected:?}");
}

#[test]
#[ignore = "needs the shared data, and Python with libcachesim"]
fn baselines_match_libcachesim() {
    for (workload, percent, policy, theirs, tolerance) in [
        ("lancaster", 10.0, "lru", "LRU", 0.001),
        ("lancaster", 10.0, "s3fifo", "S3FIFO", 0.01),
        ("youtube-order", 2.0, "lru", "LRU", 0.001),
    ] {
        let mut reference = tool(
            "python3",
            [concat!(
                env!("CARGO_MANIFEST_DIR"),
                "/tests/libcachesim_ratio.py"
            )],
        );
        reference
            .arg(shared("workloads").join(workload))
            .args([theirs, &(percent / 100.0_f64).to_string()]);
        let reference = reference.succeeds();
        let figures: Vec<_> = reference.lines().last().unwrap().split(' ').collect();
        let (requests, ratio) = (figures[0], figures[1]);

        let ours = replay(
            workload,
            &format!("--policy {policy} --early-start off --capacity {percent}%"),
        )
        .json_lines()
        .remove(0);
        println!(
            "{workload}, {policy}: libCacheSim {ratio}, ours {}",
            ours["origin_byte_ratio"]
        );
        assert_eq!(ours["requests"].to_string(), requests);
        assert!(
            (figure(&ours, "origin_byte_ratio") - ratio.parse::<f64>().unwrap()).abs() <= tolerance
        );
    }
}

/// The loss and the origin bytes of a run, over those of LRU with no early start.
fn over_lru(workload: &str, conditions: &str, flags: &str) -> [f64; 2] {
    let [lru, run] = ["--policy lru --early-start off", flags]
        .map(|flags| replay(workload, &format!("{conditions} {flags}")).json_lines());
    let shares = ["loss", "origin_bytes"].map(|key| figure(&run[0], key) / figure(&lru[0], key));
    println!("{workload} {conditions} {flags}: {shares:.3?} of lru's loss and origin bytes");
    shares
}

#[test]
#[ignore = "needs the shared data"]
fn policies_beat_lru_alone_and_in_a_fleet() {
    let in_fleet = "--policy balanced --early-start off --fleet on";
    let with_no_fill = format!("{in_fleet} --fleet-fill 0%");
    for (workload, conditions, flags, most) in [
        ("lancaster", "--capacity 10%", "--policy deca", [0.73, 1.01]),
        (
            "lancaster",
            "--capacity 10%",
            "--policy balanced",
            [0.72, 0.95],
        ),
        (
            "youtube-order",
            "--capacity 2%",
            "--policy deca",
            [0.95, 1.01],
        ),
        (
            "youtube-order",
            "--capacity 2%",
            "--policy balanced",
            [0.95, 1.0],
        ),
        (
            "lancaster",
            "--capacity 10% --edges 16",
            in_fleet,
            [0.78, 1.0],
        ),
        (
            "lancaster",
            "--capacity 10% --edges 16",
            &with_no_fill,
            [0.85, 0.93],
        ),
    ] {
        let [loss, origin] = over_lru(workload, conditions, flags);
        assert!(loss <= most[0] && origin <= most[1]);
    }
}

#[tokio::test]
#[ignore = "needs the shared data"]
async fn clean_restart_in_the_middle_of_lancaster_changes_no_figure() {
    let deca = || replay("lancaster", "--policy deca --capacity 10%");
    assert_eq!(
        [replay_with_a_restart(deca(), 5000.0).await],
        deca().json_lines()[..]
    );
}

#[test]
#[ignore = "needs the shared data"]
fn inputs_that_were_once_misread_give_their_right_values() {
    let run = |arguments: &str| {
        let mut command = cuepoint();
        command
            .args(arguments.split(' '))
            .current_dir(shared("inputs"));
        command
    };
    // The files, and their starts, requests and renditions.
    for (logs, expected) in [
        (
            "clean.log clean.log.zst rotated viewer-apache-vhost.log viewer-nginx-main-proxied.log viewer-syslog.log \
             size-column-moved.log format-cloudfront.log format-nginx-json.log format-nginx-iso.log",
            [2, 6, 1],
        ),
        (
            "init-in-title.log whole-segments-206.log not-modified.log byte-ranges.log",
            [1, 3, 1],
        ),
        ("number-not-last.log", [2, 5, 1]),
        ("time-names-with-audio.log", [1, 8, 2]),
        ("session-in-path.log", [2, 4, 1]),
        ("ffmpeg-joined-numbers.log", [2, 6, 2]),
        ("quality-in-query.log", [2, 4, 2]),
        ("time-runs-back.log", [2, 3, 1]),
    ] {
        for log in logs.split(' ') {
            let line = run(&format!("replay {log} --policy lru --json"))
                .json_lines()
                .remove(0);
            assert_eq!(
                [
                    &line["starts"],
                    &line["requests"],
                    &line["log"]["renditions"]
                ],
                expected,
                "{log}"
            );
        }
    }
    assert_has(&run("replay hashed-names.log").fails(), "no order");
    assert_has(&run("replay whole-mp4.log").fails(), "whole films");
    assert_has(
        &run("import --dry-run film.mp4").fails(),
        "give its manifest",
    );
    for (manifest, row) in [
        ("periods-one-file.mpd", "5 0:20"),
        ("define.m3u8", "/720p/0.ts 2"),
        ("gap.m3u8", "2 0:12"),
        ("timeline-past-period.mpd", "2 0:08"),
        ("timeline-n.mpd", "/7.m4s 5"),
        ("bitrate.m3u8", "~7.6 MiB"),
        ("vtt-with-segmentbase.mpd", "/s.vtt 1"),
        ("define-master.m3u8", "/v0.ts 2"),
        ("forced-on-audio.m3u8", "/a0.aac 2"),
        ("quoted-resolution.m3u8", "/v0.ts 2"),
        ("webm/m.mpd", "2 0:08"),
    ] {
        let printed = run(&format!("import --dry-run {manifest}")).succeeds();
        assert_has(&Vec::from_iter(printed.split_whitespace()).join(" "), row);
    }
}
