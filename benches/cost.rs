//! Server CPU for a decision: Cuepoint, a tonic service that does nothing, and Redis.
//!
//! `cargo bench --bench cost -- [SECONDS]`, on Linux. `docs/performance.md` has the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use std::{
    env,
    io::{BufRead, BufReader},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use common::{
    bench::{
        load::{Load, Pace, Until},
        protocol::Asked,
        setup,
        synthetic_catalog::{Act, Library},
        transport::Transport,
    },
    client::Connection,
    support::*,
    *,
};
use futures_util::{StreamExt, stream::BoxStream};
use pb::{
    decide_request::Call,
    decide_response::Answer,
    decision_service_server::{DecisionService, DecisionServiceServer},
};
use tonic::{Request, Response, Status, Streaming, transport::server::TcpIncoming};

const IN_FLIGHT: usize = 256;
/// The machine's pace drifts, so all are measured in turn several times.
const ROUNDS: usize = 5;

fn cpu_microseconds(process: &Daemon) -> f64 {
    usage::cpu_microseconds(process.id())
}

fn redis_cost(duration: Duration) -> f64 {
    const ROUND: usize = 500_000;
    let redis = Redis::start();
    let (server, port) = (&redis.process, redis.address.rsplit_once(':').unwrap().1);
    let load = format!(
        "-h 127.0.0.1 -p {port} -c 1 -P {IN_FLIGHT} -n {ROUND} -r 100000 -q \
         ZINCRBY popularity 1 segment-__rand_int__"
    );
    let round = || tool("redis-benchmark", load.split(' ')).succeeds();
    // The first round only fills the set.
    round();
    let (before, began, mut calls) = (cpu_microseconds(server), Instant::now(), 0);
    while began.elapsed() < duration {
        round();
        calls += ROUND;
    }
    (cpu_microseconds(server) - before) / calls as f64
}

struct Idle;

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl DecisionService for Idle {
    type DecideStream = BoxStream<'static, Result<pb::DecideResponse, Status>>;

    async fn serve(&self, _: Request<pb::ServeRequest>) -> Reply<pb::ServeResponse> {
        Ok(Response::new(Default::default()))
    }

    async fn admit(&self, _: Request<pb::AdmitRequest>) -> Reply<pb::AdmitResponse> {
        Ok(Response::new(Default::default()))
    }

    async fn evict(&self, _: Request<pb::EvictRequest>) -> Reply<pb::EvictResponse> {
        Ok(Response::new(Default::default()))
    }

    async fn report(&self, _: Request<pb::ReportRequest>) -> Reply<pb::ReportResponse> {
        Ok(Response::new(Default::default()))
    }

    async fn decide(
        &self,
        calls: Request<Streaming<pb::DecideRequest>>,
    ) -> Reply<Self::DecideStream> {
        let answers = calls.into_inner().map(|call| {
            let answer = Some(Answer::Admit(Default::default()));
            call.map(|_| pb::DecideResponse { answer })
        });
        Ok(Response::new(answers.boxed()))
    }

    async fn list_cue_points(
        &self,
        _: Request<pb::ListCuePointsRequest>,
    ) -> Reply<pb::ListCuePointsResponse> {
        Ok(Response::new(Default::default()))
    }
}

#[tokio::main]
async fn serve_idle() {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    eprintln!("http://{}", incoming.local_addr().unwrap());
    let server = tonic::transport::Server::builder().add_service(DecisionServiceServer::new(Idle));
    let incoming = incoming.with_nodelay(Some(true));
    server.serve_with_incoming(incoming).await.unwrap();
}

/// As long as the misses of `cuepoint bench`.
fn question() -> pb::AdmitRequest {
    pb::AdmitRequest {
        cache: "bench-00000000".into(),
        session: "0".repeat(32),
        ..miss("/bench-00000000/100/720p/segment-100.m4s")
    }
}

#[tokio::main(flavor = "current_thread")]
async fn idle_cost(is_unary: bool, duration: Duration) -> f64 {
    let mut server = Daemon::spawn(
        Command::new(env::current_exe().unwrap()).arg("idle"),
        "KILL",
    );
    let url = server.until(|log| log.lines().next().map(String::from));
    let connection = Connection::new(&url, &Default::default()).unwrap();
    let mut line = match is_unary {
        true => Transport::unary(&connection),
        false => Transport::stream(&connection).await.unwrap(),
    };
    let (before, began, mut calls) = (cpu_microseconds(&server), Instant::now(), 0);
    while began.elapsed() < duration {
        line.ask((), Call::Admit(question()));
        if line.unanswered() >= IN_FLIGHT {
            line.answer().await.unwrap();
            calls += 1;
        }
    }
    (cpu_microseconds(&server) - before) / f64::from(calls)
}

/// Spells of misses are measured, and the reports between them are not.
#[tokio::main(flavor = "current_thread")]
async fn admit_cost(duration: Duration) -> f64 {
    const SPELL: u32 = 20_000;
    let (server, library) = (Server::start(""), Library::new(1_000_000));
    let connection = connect(&server);
    setup::add_videos(&connection, &library).await.unwrap();
    setup::add_cache(&connection, &library, "deca")
        .await
        .unwrap();
    let mut load = Load::new(&connection, &library, IN_FLIGHT).await.unwrap();
    load.fill().await.unwrap();
    setup::replan(&connection, &library).await.unwrap();

    let mut line = Transport::<Asked>::unary(&connection);
    let (began, mut used, mut calls) = (Instant::now(), 0.0, 0);
    while began.elapsed() < duration {
        let (before, end) = (cpu_microseconds(&server), calls + SPELL);
        while calls < end || line.unanswered() > 0 {
            if calls == end || line.unanswered() >= IN_FLIGHT {
                let (asked, answer) = line.answer().await.unwrap();
                load.edge.obey(asked, answer).unwrap();
            } else if let act @ Act::Fetch { .. } = load.audience.act()
                && let Some((asked, call)) = load.edge.request_for(act)
            {
                line.ask(asked, call);
                calls += 1;
            }
        }
        used += cpu_microseconds(&server) - before;
        load.run(Pace::Closed, Until::Acts(0)).await.unwrap();
    }
    used / f64::from(calls)
}

fn decide_cost(policy: &str, duration: Duration) -> f64 {
    let server = Server::start("");
    let flags = format!(
        "bench --json --in-flight {IN_FLIGHT} --duration {}s --policy {policy}",
        duration.as_secs()
    );
    let mut bench = server.cli(&flags.split(' ').collect::<Vec<_>>());
    let bench = bench.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut bench = bench.spawn().unwrap();
    let mut progress = BufReader::new(bench.stderr.take().unwrap()).lines();
    let mut output = BufReader::new(bench.stdout.take().unwrap()).lines();

    progress.find(|line| line.as_ref().unwrap() == "Measuring");
    let before = cpu_microseconds(&server);
    let figures = output.next();
    let used = cpu_microseconds(&server) - before;
    let errors: Vec<_> = progress.collect();
    assert!(bench.wait().unwrap().success(), "{errors:?}");
    let figures: serde_json::Value = serde_json::from_str(&figures.unwrap().unwrap()).unwrap();
    used / figures["decisions"].as_f64().unwrap()
}

fn main() {
    if env::args().any(|argument| argument == "idle") {
        return serve_idle();
    }
    let seconds = env::args().find_map(|argument| argument.parse().ok());
    let duration = Duration::from_secs(seconds.unwrap_or(4));

    let round = |_| {
        [
            redis_cost(duration),
            decide_cost("lru", duration),
            decide_cost("deca", duration),
            decide_cost("balanced", duration),
            idle_cost(false, duration),
            idle_cost(true, duration),
            admit_cost(duration),
        ]
    };
    let rounds: [_; ROUNDS] = std::array::from_fn(round);
    let rows = [
        ("Redis, pipelined ZINCRBY", 0),
        ("Decide, lru", 0),
        ("Decide, deca", 0),
        ("Decide, balanced", 0),
        ("idle tonic, stream", 0),
        ("idle tonic, unary", 5),
        ("unary Admit, deca", 5),
    ];
    for (row, (name, baseline)) in rows.into_iter().enumerate() {
        let [_, cost, _] = spread(rounds.map(|costs| costs[row]));
        let [least, ratio, most] = spread(rounds.map(|costs| costs[row] / costs[baseline]));
        println!("{name:25} {cost:5.2} µs, ratio {ratio:.2} ({least:.2} to {most:.2})");
    }
}
