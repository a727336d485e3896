//! Full load with ever-new keys and viewer sessions, while the server's memory is watched.
//!
//! `cargo bench --bench soak -- [MINUTES]`, on Linux. Ten minutes unless given.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use std::{
    cell::Cell,
    env,
    time::{Duration, Instant},
};

use common::{
    pb,
    support::{Server, video},
    usage,
};
use cuepoint::{Batch, Client, Event, Key, Seek, Verdict};
use futures_util::future::join_all;

/// Too large to fill, so that only the limits on counts can hold the memory.
const CONFIG: &str =
    "data_dir = 'data'\n[caches.default]\ncapacity = '1PB'\nreplan_interval = '20s'";
const CALLERS: u64 = 256;

async fn load(client: &Client, viewers: &Cell<u64>, until: Instant) {
    while Instant::now() < until {
        let number = viewers.replace(viewers.get() + 1);
        let (session, key) = (
            format!("viewer-{number}"),
            Key::new(format!("/never/seen/before/{number}.m4s")),
        );
        client
            .serve(Seek::new("a", Duration::from_secs(number % 10_000)).session(&session))
            .await;
        let admission = client.admit(&key, &session).await;
        let mut events = Vec::new();
        if let Verdict::Store { generation, .. } = admission.verdict {
            events.push(Event::filled(key, generation, 1000, Duration::ZERO));
        }
        let mut evictions = admission.evictions;
        while !events.is_empty() || !evictions.is_empty() {
            events.extend(evictions.iter().map(Event::acknowledged));
            evictions = client.report(&Batch::new(events.drain(..))).await.unwrap();
        }
    }
}

/// Each minute's peak.
async fn watch_memory(server: &Server, viewers: &Cell<u64>, minutes: u64) -> Vec<f64> {
    let mut peaks = Vec::new();
    for minute in 1..=minutes {
        let (mut least, mut peak) = (f64::MAX, 0.0_f64);
        for _ in 0..60 {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let mib = usage::memory_bytes(server.id(), "VmRSS") / f64::from(1 << 20);
            (least, peak) = (least.min(mib), peak.max(mib));
        }
        println!(
            "minute {minute:2}: {least:4.0} to {peak:4.0} MiB after {} keys and sessions",
            viewers.get()
        );
        peaks.push(peak);
    }
    peaks
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let minutes = env::args()
        .find_map(|argument| argument.parse().ok())
        .unwrap_or(10)
        .max(2);
    let server = Server::start(CONFIG);
    server.put(video("a", 10_000)).await;
    let client = Client::builder(server.url())
        .deadline(Duration::from_secs(10))
        .build()
        .unwrap();

    let (viewers, until) = (Cell::new(0), Instant::now() + Duration::from_mins(minutes));
    let callers = join_all((0..CALLERS).map(|_| load(&client, &viewers, until)));
    let (peaks, _) = tokio::join!(watch_memory(&server, &viewers, minutes), callers);
    let (first, second) = peaks.split_at(peaks.len() / 2);
    let peak = |half: &[f64]| half.iter().copied().fold(0.0, f64::max);
    println!(
        "peak of the second half over that of the first: {:.3}",
        peak(second) / peak(first)
    );
}
