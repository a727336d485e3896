//! A server with ten million GOPs: its memory, its restart, and its latency while it plans or saves.
//!
//! `cargo bench --bench scale -- [GOPS]`, on Linux. `docs/performance.md` has the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod internals;

use std::{
    env,
    sync::Arc,
    time::{Duration, Instant},
};

use internals::{
    bench::{
        library::{GOPS_PER_VIDEO, Library},
        line::Line,
        load::{Load, Pace, Until},
        setup,
    },
    support::*,
    *,
};
use pb::decide_request::Call;

const IN_FLIGHT: usize = 256;
const SPELL: Duration = Duration::from_secs(20);
const EMPTY_CACHES: usize = 1000;

fn config(checkpoint_interval: &str) -> String {
    format!("data_dir = 'data'\ncheckpoint_interval = '{checkpoint_interval}'")
}

fn memory(server: &Server) -> f64 {
    usage::memory_bytes(server.id(), "VmRSS")
}

async fn start_at_every_gop(server: &Server, library: &Library) {
    let mut line = Line::stream(&connect(server)).await.unwrap();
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

/// In milliseconds.
async fn p99(load: &mut Load<'_>, per_second: u32) -> f64 {
    let tally = load
        .run(Pace::Open { per_second }, Until::Elapsed(SPELL))
        .await;
    tally.unwrap().latency_s.quantile(0.99).unwrap() * 1e3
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
    let without = memory(&server);
    show("catalogue", without);
    for name in 0..EMPTY_CACHES {
        let request = put_cache(&name.to_string(), Default::default());
        server.admin().put_cache(request).await.unwrap();
    }
    let each = (memory(&server) - without) / EMPTY_CACHES as f64;
    println!("an empty cache        {:.0} KiB", each / 1024.0);
    for cache in (0..EMPTY_CACHES).map(|name| name.to_string()) {
        server
            .admin()
            .delete_cache(pb::DeleteCacheRequest { cache })
            .await
            .unwrap();
    }

    let mut load = Load::new(&connect(&server), &library, IN_FLIGHT)
        .await
        .unwrap();
    load.fill().await.unwrap();
    start_at_every_gop(&server, &library).await;
    let before = usage::cpu_microseconds(server.id());
    setup::replan(&connect(&server), &library).await.unwrap();
    let cpu_s = (usage::cpu_microseconds(server.id()) - before) / 1e6;
    println!("a plan                {cpu_s:.1} CPU-seconds");

    let full = load.run(Pace::Closed, Until::Elapsed(SPELL)).await.unwrap();
    let half = (full.counts.decisions() / SPELL.as_secs() / 2) as u32;
    let quiet = p99(&mut load, half).await;
    println!("p99                   {quiet:.2} ms at {half} decisions a second");
    // The allocator hands freed memory back only while it is in use, so this comes after the load.
    show("with a full cache", memory(&server));
    let compare =
        |what: &str, p99: f64| println!("{what:21} {p99:.2} ms, {:.2} times that", p99 / quiet);
    let planning = async {
        let began = Instant::now();
        while began.elapsed() < SPELL {
            setup::replan(&connect(&server), &library).await.unwrap();
        }
    };
    compare(
        "  planning throughout",
        tokio::join!(p99(&mut load, half), planning).0,
    );
    compare("  again without", p99(&mut load, half).await);
    show("peak with plans", usage::memory_bytes(server.id(), "VmHWM"));

    server.write("cuepoint.toml", &config("1s"));
    restart(&mut server, "TERM").await;

    load.line = Line::stream(&connect(&server)).await.unwrap();
    compare("  saving throughout", p99(&mut load, half).await);
    let took = server.metrics().sum("checkpoint_duration_seconds", &[]);
    println!("a checkpoint          {took:.1} s");
    show(
        "peak with checkpoints",
        usage::memory_bytes(server.id(), "VmHWM"),
    );
    restart(&mut server, "KILL").await;
}
