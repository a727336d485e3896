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
