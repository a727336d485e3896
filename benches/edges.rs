//! The service's CPU for a decision when many quiet edges ask it, beside Redis with as many clients.
//!
//! `cargo bench --bench edges -- SECONDS`, on Linux with Redis. `docs/performance.md` has the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use std::{env, time::Duration};

use common::{support::*, *};
use cuepoint::{Batch, Client, Event, Key, Verdict};
use futures_util::future::join_all;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::{Instant, sleep_until},
};

const EDGES: u32 = 100;
const PER_SECOND: u32 = 200;
const VIEWERS_PER_EDGE: u32 = 20;
const GOPS: u32 = 100_000;
/// As the sidecar gathers hits: for a tenth of a second, or until a miss.
const HITS_PER_REPORT: usize = PER_SECOND as usize / 10;

/// One edge's requests, in real time.
struct Requests {
    began: Instant,
    numbers: std::ops::Range<u32>,
    miss_percent: u32,
    random: fastrand::Rng,
}

impl Requests {
    fn new(edge: u32, seconds: u32, miss_percent: u32) -> Self {
        Self {
            began: Instant::now() + Duration::from_millis(edge.into()),
            numbers: 0..seconds * PER_SECOND,
            miss_percent,
            random: fastrand::Rng::with_seed(edge.into()),
        }
    }

    /// Waits until a message is due. Returns the numbers of its hits, and of the miss that ends it.
    async fn next_message(&mut self) -> Option<(Vec<u32>, Option<u32>)> {
        let mut hits = Vec::new();
        loop {
            let number = self.numbers.next()?;
            let miss = (self.random.u32(..100) < self.miss_percent).then_some(number);
            hits.extend(miss.is_none().then_some(number));
            if miss.is_some() || hits.len() == HITS_PER_REPORT {
                sleep_until(self.began + Duration::from_secs(number.into()) / PER_SECOND).await;
                return Some((hits, miss));
            }
        }
    }
}

/// A fill and the acknowledgements go with the next message, and count as no decision.
async fn ask_cuepoint(client: &Client, mut requests: Requests) {
    let request = |number: u32| {
        let viewer = number % VIEWERS_PER_EDGE;
        let gop = (viewer * GOPS / VIEWERS_PER_EDGE + number / VIEWERS_PER_EDGE) % GOPS;
        (Key::new(format!("/a/{gop}")), format!("viewer {viewer}"))
    };
    let mut events = Vec::new();
    while let Some((hits, miss)) = requests.next_message().await {
        events.extend(
            hits.into_iter()
                .map(request)
                .map(|(key, viewer)| Event::hit(key, 100, viewer)),
        );
        let (batch, miss) = (Batch::new(events.drain(..)), miss.map(request));
        let admit = async {
            let (key, viewer) = miss.as_ref()?;
            Some((key, client.admit(key, viewer).await))
        };
        let (evictions, admitted) = tokio::join!(client.report(&batch), admit);
        events.extend(evictions.unwrap().iter().map(Event::acknowledged));
        if let Some((key, admission)) = admitted {
            events.extend(admission.evictions.iter().map(Event::acknowledged));
            let Verdict::Store { generation, .. } = admission.verdict else {
                panic!("{admission:?}");
            };
            events.push(Event::filled(
                key.clone(),
                generation,
                100,
                Duration::from_millis(1),
            ));
        }
    }
}

async fn cuepoint_cost(seconds: u32, miss_percent: u32) -> f64 {
    let caches = (0..EDGES).map(|edge| format!("[caches.e{edge}]\ncapacity = 20000\n"));
    let server = Server::start(&caches.collect::<String>());
    server.put(video("a", GOPS)).await;
    let client = |edge| {
        let builder = Client::builder(server.url()).cache(format!("e{edge}"));
        builder.deadline(Duration::from_secs(10)).build().unwrap()
    };
    let clients = Vec::from_iter((0..EDGES).map(client));
    let load =
        async |seconds| {
            let edges = (0..).zip(&clients);
            join_all(edges.map(|(edge, client)| {
                ask_cuepoint(client, Requests::new(edge, seconds, miss_percent))
            }))
            .await
        };
    load(1).await;
    let before = usage::cpu_microseconds(server.id());
    load(seconds).await;
    (usage::cpu_microseconds(server.id()) - before) / f64::from(EDGES * PER_SECOND * seconds)
}

/// Each of Cuepoint's messages is one pipelined write here, with a command for each decision.
async fn ask_redis(address: &str, edge: u32, mut requests: Requests) {
    let mut connection = BufReader::new(TcpStream::connect(address).await.unwrap());
    while let Some((hits, miss)) = requests.next_message().await {
        let command = |number| format!("ZINCRBY e{edge} 1 segment-{number}\r\n");
        let commands = Vec::from_iter(hits.into_iter().chain(miss).map(command));
        connection
            .write_all(commands.concat().as_bytes())
            .await
            .unwrap();
        // An answer has two lines.
        for _ in 0..2 * commands.len() {
            connection.read_line(&mut String::new()).await.unwrap();
        }
    }
}

async fn redis_cost(seconds: u32, miss_percent: u32) -> f64 {
    let redis = Redis::start();
    let before = usage::cpu_microseconds(redis.process.id());
    let ask = |edge| {
        ask_redis(
            &redis.address,
            edge,
            Requests::new(edge, seconds, miss_percent),
        )
    };
    join_all((0..EDGES).map(ask)).await;
    (usage::cpu_microseconds(redis.process.id()) - before) / f64::from(EDGES * PER_SECOND * seconds)
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let Some(seconds) = env::args().find_map(|word| word.parse().ok()) else {
        return println!("Skipped: give the seconds, as in `cargo bench --bench edges -- 5`.");
    };
    for miss_percent in [0, 10, 30, 100] {
        let ours = cuepoint_cost(seconds, miss_percent).await;
        let redis = redis_cost(seconds, miss_percent).await;
        println!(
            "{miss_percent:3}% misses: {ours:.1} µs a decision, {:.2} of Redis's {redis:.1} µs",
            ours / redis
        );
    }
}
