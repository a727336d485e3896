//! What a request costs each policy as the catalogue grows tenfold, with its viewers and its cache.
//!
//! `cargo bench --bench videos`, on Linux. It times all of `cuepoint replay`, plans included.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use common::{policy::Policy, support::*, *};

const VIDEOS: [u32; 2] = [2000, 20_000];

fn main() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: String| {
        let mut command = cuepoint();
        command
            .args(arguments.split(' '))
            .current_dir(folder.path());
        command
    };
    for videos in VIDEOS {
        run(format!(
            "generate {videos} --videos {videos} --viewers {} --length 5m --duration 1d",
            videos * 5
        ))
        .succeeds();
    }
    println!(
        "CPU-µs a request   {:>6} {:>6} videos",
        VIDEOS[0], VIDEOS[1]
    );
    for policy in Policy::ALL {
        let group = if policy.cooperation() == policy::Cooperation::Greedy {
            ""
        } else {
            " --group 3"
        };
        let microseconds = |videos: u32| {
            // The small one is run as much more often as it is smaller.
            let replay = |_| {
                run(format!(
                    "replay {videos} --policy {policy} --capacity 5% --json{group}"
                ))
                .json_lines()
            };
            let before = usage::cpu_microseconds_of_children();
            let requests: f64 = (0..VIDEOS[1] / videos)
                .flat_map(replay)
                .map(|line| line["requests"].as_f64().unwrap())
                .sum();
            (usage::cpu_microseconds_of_children() - before) / requests
        };
        let [few, many] = VIDEOS.map(microseconds);
        println!("{policy:18} {few:6.2} {many:6.2}  {:.2} times", many / few);
    }
}
