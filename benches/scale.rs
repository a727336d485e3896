//! A server with ten million GOPs: its memory, its restart, and its latency while it plans or saves.
//!
//! `cargo bench --bench scale -- [GOPS]`, on Linux. `docs/performance.md` has the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use std::{
    cell::Cell,
    env,
    ops::Range,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use common::{
    bench::{
        load::{Load, Pace, Until},
        setup,
        synthetic_catalog::{GOPS_PER_VIDEO, Library},
        transport::Transport,
    },
    support::*,
    *,
};
use futures_util::{StreamExt, stream};
use metrics_util::storage::Summary;
use pb::decide_request::Call;

const IN_FLIGHT: usize = 256;
const SPELL: Duration = Duration::from_millis(250);
const PAUSE: Duration = Duration::from_secs(10);
const RUNS: u32 = 4;
const EMPTY_CACHES: usize = 4000;

fn config(checkpoint_interval: &str) -> String {
    format!("data_dir = 'data'\ncheckpoint_interval = '{checkpoint_interval}'")
}

fn memory(server: &Server) -> f64 {
    usage::memory_bytes(server.id(), "VmRSS")
}

/// In KiB. Two batches are added, so that the first uses up what the allocator has to spare.
async fn empty_cache(server: &Server) -> f64 {
    let mut after_batch = [0.0; 2];
    for (batch, after) in after_batch.iter_mut().enumerate() {
        for name in (0..EMPTY_CACHES).map(|number| format!("{batch}-{number}")) {
            server
                .admin()
                .put_cache(put_cache(&name, Default::default()))
                .await
                .unwrap();
        }
        *after = memory(server);
    }
    (after_batch[1] - after_batch[0]) / EMPTY_CACHES as f64 / 1024.0
}

async fn start_at_every_gop(server: &Server, library: &Library) {
    let mut line = Transport::stream(&connect(server)).await.unwrap();
    for (video, gop) in (0..library.videos).flat_map(|v| (0..GOPS_PER_VIDEO).map(move |g| (v, g))) {
        let seek = pb::ServeRequest {
            cache: library.name.clone(),
            video: library.id(video),
            position: Some(pb::serve_request::Position::Gop(gop)),
            ..Default::default()
        };
        line.ask((), Call::Serve(seek));
        if line.unanswered() >= 4 * IN_FLIGHT {
            line.answer().await.unwrap();
        }
    }
    while line.unanswered() > 0 {
        line.answer().await.unwrap();
    }
}

/// The latencies of each short spell of load, with when it began.
async fn spells(
    load: &mut Load<'_>,
    per_second: u32,
    is_over: impl Fn() -> bool,
) -> Vec<(Instant, Summary)> {
    let mut spells = Vec::new();
    while !is_over() {
        let began = Instant::now();
        let tally = load
            .run(Pace::Open { per_second }, Until::Elapsed(SPELL))
            .await;
        spells.push((began, tally.unwrap().latency_s));
    }
    spells
}

/// The machine's pace drifts, so `work` is compared with the quiet times between its runs. It waits
/// a while, and returns when its run was under way.
async fn compare(
    what: &str,
    load: &mut Load<'_>,
    per_second: u32,
    work: impl AsyncFn() -> Range<Instant>,
) {
    let is_over = Cell::new(false);
    let working = async {
        let runs: Vec<_> = stream::iter(0..RUNS).then(|_| work()).collect().await;
        is_over.set(true);
        runs
    };
    let (spells, runs) = tokio::join!(spells(load, per_second, || is_over.get()), working);
    let [mut quiet, mut busy] = [(); 2].map(|()| Summary::with_defaults());
    for (began, latencies) in spells {
        let overlaps = |run: &Range<Instant>| run.start < began + SPELL && began < run.end;
        let side = if runs.iter().any(overlaps) {
            &mut busy
        } else {
            &mut quiet
        };
        side.merge(&latencies).unwrap();
    }
    let [quiet, busy] = [quiet, busy].map(|side| side.quantile(0.99).unwrap() * 1e3);
    let took = runs.iter().map(|run| run.end - run.start).sum::<Duration>() / RUNS;
    println!(
        "p99 during {what}, which took {took:.1?}: {busy:.2} ms, {:.2} times the {quiet:.2} ms between",
        busy / quiet
    );
}

async fn next_checkpoint(server: &Server) -> Range<Instant> {
    let (waiting_since, address) = (Instant::now(), server.metrics_address.clone());
    let watch = move || loop {
        thread::sleep(Duration::from_secs(2));
        let metrics = Metrics::scrape(&address);
        let [age, took] = ["checkpoint_age_seconds", "checkpoint_duration_seconds"]
            .map(|name| Duration::from_secs_f64(metrics.sum(name, &[])));
        let began = Instant::now() - age;
        if began > waiting_since {
            return began..began + took;
        }
    };
    tokio::task::spawn_blocking(watch).await.unwrap()
}

async fn restart(server: &mut Server, signal: &str) {
    server.stop(signal).await;
    let began = Instant::now();
    *server = Server::start_in(Arc::clone(&server.folder), "127.0.0.1:0");
    println!(
        "ready after {signal:4}      {:.1} s",
        began.elapsed().as_secs_f64()
    );
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let gops = env::args().find_map(|argument| argument.parse().ok());
    let library = Library::new(gops.unwrap_or(10_000_000));
    for gops in [0, library.gops() as u32] {
        let server = Server::start("");
        setup::add_videos(&connect(&server), &Library::new(gops))
            .await
            .unwrap();
        println!(
            "an empty cache        {:.0} KiB beside {gops} GOPs",
            empty_cache(&server).await
        );
    }

    let mut server = Server::start(&config("24h"));
    let show = |what: &str, bytes: f64| {
        println!("{what:21} {:.1} bytes a GOP", bytes / library.gops() as f64);
    };

    setup::add_videos(&connect(&server), &library)
        .await
        .unwrap();
    setup::add_cache(&connect(&server), &library, "deca")
        .await
        .unwrap();
    show("catalogue", memory(&server));
    let mut load = Load::new(&connect(&server), &library, IN_FLIGHT)
        .await
        .unwrap();
    load.fill().await.unwrap();
    start_at_every_gop(&server, &library).await;
    let before = usage::cpu_microseconds(server.id());
    setup::replan(&connect(&server), &library).await.unwrap();
    let cpu_s = (usage::cpu_microseconds(server.id()) - before) / 1e6;
    println!("a plan                {cpu_s:.1} CPU-seconds");

    let full = load.run(Pace::Closed, Until::Elapsed(PAUSE)).await.unwrap();
    let half = (full.counts.decisions() / PAUSE.as_secs() / 2) as u32;
    // The allocator hands freed memory back only while it is in use, so this comes after the load.
    show("with a full cache", memory(&server));
    println!("half load             {half} decisions a second");
    let plan = async || {
        tokio::time::sleep(PAUSE).await;
        let began = Instant::now();
        setup::replan(&connect(&server), &library).await.unwrap();
        began..Instant::now()
    };
    compare("a plan", &mut load, half, plan).await;
    show("peak with plans", usage::memory_bytes(server.id(), "VmHWM"));

    server.write("cuepoint.toml", &config("20s"));
    restart(&mut server, "TERM").await;
    show(
        "peak of a restart",
        usage::memory_bytes(server.id(), "VmHWM"),
    );
    load.line = Transport::stream(&connect(&server)).await.unwrap();
    load.run(Pace::Closed, Until::Elapsed(PAUSE)).await.unwrap();
    show("after the restart", memory(&server));
    usage::reset_peak_memory(server.id());
    compare("a checkpoint", &mut load, half, async || {
        next_checkpoint(&server).await
    })
    .await;
    show(
        "peak with checkpoints",
        usage::memory_bytes(server.id(), "VmHWM"),
    );
    restart(&mut server, "KILL").await;
}
