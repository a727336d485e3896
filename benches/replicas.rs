//! What replicas cost: forwarding, NATS at rest, and the time that a failover takes.
//!
//! `cargo bench --bench replicas`, on Linux, with `nats-server`. `docs/replicas.md` has the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use std::time::{Duration, Instant};

use common::{
    bench::{load::Load, setup, synthetic_catalog::Library, transport::Transport},
    support::*,
    *,
};
use pb::decide_request::Call;
use tokio::time::sleep;

const ROUNDS: usize = 5;
const SPELL: Duration = Duration::from_secs(2);

fn cpu_microseconds(processes: &[u32]) -> f64 {
    processes.iter().copied().map(usage::cpu_microseconds).sum()
}

/// For each question, in microseconds.
struct Cost {
    /// Of all replicas together.
    cpu: f64,
    wall: f64,
}

async fn cost(
    fleet: &Fleet,
    asked: usize,
    cache: &str,
    (is_unary, in_flight): (bool, usize),
) -> Cost {
    let connection = connect(&fleet.replicas[asked]);
    let mut line = match is_unary {
        true => Transport::unary(&connection),
        false => Transport::stream(&connection).await.unwrap(),
    };
    let replicas: Vec<u32> = fleet.replicas.iter().map(|replica| replica.id()).collect();
    let (before, began, mut calls) = (cpu_microseconds(&replicas), Instant::now(), 0.0);
    while began.elapsed() < SPELL {
        let question = pb::AdmitRequest {
            cache: cache.into(),
            ..miss("/a/0")
        };
        line.ask((), Call::Admit(question));
        if line.unanswered() >= in_flight {
            line.answer().await.unwrap();
            calls += 1.0;
        }
    }
    let used = cpu_microseconds(&replicas) - before;
    Cost {
        cpu: used / calls,
        wall: began.elapsed().as_secs_f64() * 1e6 / calls,
    }
}

async fn forwarding(fleet: &Fleet) {
    let cache = fleet.caches_of(0).await.remove(0);
    for (name, manner) in [
        ("Decide, 256 in flight", (false, 256)),
        ("Decide, one at a time", (false, 1)),
        ("unary, one at a time", (true, 1)),
    ] {
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push([
                cost(fleet, 0, &cache, manner).await,
                cost(fleet, 1, &cache, manner).await,
            ]);
        }
        let median = |figure: &dyn Fn(&[Cost; 2]) -> f64| spread(rounds.iter().map(figure))[1];
        let [direct, forwarded] = [0, 1].map(|way| Cost {
            cpu: median(&|round| round[way].cpu),
            wall: median(&|round| round[way].wall),
        });
        println!(
            "{name}: CPU {:.1} µs direct, {:.1} forwarded ({:.1} times); wall {:.1} µs, {:.1} ({:.1} times)",
            direct.cpu,
            forwarded.cpu,
            forwarded.cpu / direct.cpu,
            direct.wall,
            forwarded.wall,
            forwarded.wall / direct.wall
        );
    }
}

/// The longest that any cache went unanswered, for each of several stops of a replica.
async fn silences(fleet: &mut Fleet, edges: &[BusyEdge], signal: &str) {
    let mut seconds = Vec::new();
    for _ in 0..ROUNDS {
        // Anywhere between two renewals.
        sleep(Duration::from_millis(fastrand::u64(1000..2000))).await;
        let (mut stopped, began) = (fleet.replicas.remove(0), Instant::now());
        match signal {
            "STOP" => stopped.signal(signal),
            _ => _ = stopped.stop(signal).await,
        }
        let (gone_at, mut longest) = (Instant::now(), Duration::ZERO);
        for edge in edges {
            edge.answered_after(gone_at).await;
            longest = longest.max(edge.longest_silence(began));
        }
        seconds.push(longest.as_secs_f64());
        let address = stopped.address.clone();
        drop(stopped);
        fleet.add_replica(&address);
        fleet.settle().await;
    }
    let [least, median, most] = spread(seconds);
    println!("silence after SIG{signal}: {median:.1} s ({least:.1} to {most:.1})");
}

/// Of a full cache on a catalogue of a million GOPs.
async fn large_handover(fleet: &mut Fleet) {
    let (connection, library) = (connect(&fleet.replicas[0]), Library::new(1_000_000));
    setup::add_videos(&connection, &library).await.unwrap();
    setup::add_cache(&connection, &library, "deca")
        .await
        .unwrap();
    Load::new(&connection, &library, 256)
        .await
        .unwrap()
        .fill()
        .await
        .unwrap();
    let owner_url = fleet.replicas[0].locate(&library.name).await.owner_url;
    let owner = fleet
        .replicas
        .iter()
        .position(|replica| replica.url() == owner_url);
    let objects = fleet.replicas[0]
        .stats(&library.name)
        .await
        .occupancy
        .unwrap()
        .objects;

    let (mut owner, began) = (fleet.replicas.remove(owner.unwrap()), Instant::now());
    owner.stop("TERM").await;
    let mut admin = fleet.replicas[0].admin();
    let request = pb::GetCacheRequest {
        cache: library.name.clone(),
    };
    eventually("a new owner", async || {
        admin.get_cache(request.clone()).await.ok()
    })
    .await;
    let took = began.elapsed();
    let jetstream = async_nats::jetstream::new(fleet.nats.client().await);
    let stored = jetstream.get_stream("OBJ_cuepoint_blobs").await.unwrap();
    let megabytes = stored.cached_info().state.bytes as f64 / 1e6;
    println!(
        "a cache of {objects} objects moved in {took:.1?}; NATS holds {megabytes:.1} MB of checkpoints"
    );
}

#[tokio::main]
async fn main() {
    let mut fleet = Fleet::start().await;
    forwarding(&fleet).await;

    let edges = fleet.edges();
    let nats: Vec<u32> = fleet.nats.process_ids().collect();
    let before = cpu_microseconds(&nats);
    sleep(10 * SPELL).await;
    let share = (cpu_microseconds(&nats) - before) / 1e6 / (10 * SPELL).as_secs_f64();
    println!("the three NATS servers use {share:.3} of a core together");

    for signal in ["KILL", "STOP", "TERM"] {
        silences(&mut fleet, &edges, signal).await;
    }
    large_handover(&mut fleet).await;
}
