//! Requests a CPU-second: `cuepoint replay` under `lru`, and libCacheSim's LRU.
//!
//! `cargo bench --bench replay -- WORKLOAD_DIR PERCENT`, on Linux, with Python's `libcachesim`.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use common::{support::*, *};

/// Enough for the clock of `/proc`, which ticks every 10 ms.
const LEAST_REQUESTS: f64 = 8e6;

fn main() {
    let arguments: Vec<_> = std::env::args()
        .skip(1)
        .filter(|a| a != "--bench")
        .collect();
    let [folder, percent] = &arguments[..] else {
        return eprintln!("replay: give a workload's folder and a capacity in percent");
    };
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/libcachesim_ratio.py");
    let share = (percent.parse::<f64>().unwrap() / 100.0).to_string();
    let printed = tool("python3", [script, folder, "LRU", &share]).succeeds();
    let figures = printed.lines().last().unwrap().split(' ');
    let figures: Vec<f64> = figures.map(|figure| figure.parse().unwrap()).collect();
    let (requests, theirs) = (figures[0], figures[0] / figures[2]);

    let cpu_s = |runs: usize| {
        let before = usage::cpu_microseconds_of_children();
        let capacities = vec![format!("{percent}%"); runs].join(",");
        let flags = ["--policy", "lru", "--early-start", "off", "--json"];
        cuepoint()
            .args(["replay", folder, "--capacity", &capacities])
            .args(flags)
            .succeeds();
        (usage::cpu_microseconds_of_children() - before) / 1e6
    };
    // The difference leaves out reading the files, as libCacheSim's figure does.
    let runs = (LEAST_REQUESTS / requests).ceil();
    let ours = runs * requests / (cpu_s(1 + runs as usize) - cpu_s(1));
    println!("libCacheSim  {theirs:9.0} requests a CPU-second");
    println!(
        "Cuepoint     {ours:9.0}, which is {:.2} of that",
        ours / theirs
    );
}
