//! Server CPU for a decision: Cuepoint, a tonic service that does nothing, and Redis.
//!
//! `cargo bench --bench cost -- [SECONDS]`, on Linux. `docs/performance.md` has the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

#[allow(clippy::all, dead_code, reason = "generated")]
mod pb {
    tonic::include_proto!("cuepoint.v1");
}
#[path = "../tests/service/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "shared with the tests")]
mod support;

use std::{
    env, fs,
    io::{BufRead, BufReader},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use futures_util::{StreamExt, future::join_all, stream::BoxStream};
use pb::{
    decide_request::Call,
    decide_response::Answer,
    decision_service_client::DecisionServiceClient,
    decision_service_server::{DecisionService, DecisionServiceServer},
};
use support::*;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Channel, server::TcpIncoming},
};

const IN_FLIGHT: usize = 256;
/// The unit of the times in `/proc`.
const TICK_MICROSECONDS: f64 = 1e4;

/// User and system time together.
fn cpu_microseconds(process: &Daemon) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", process.id())).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    let ticks = fields.skip(11).take(2).map(str::parse::<f64>);
    ticks.map(Result::unwrap).sum::<f64>() * TICK_MICROSECONDS
}

fn redis_cost(duration: Duration) -> f64 {
    const ROUND: usize = 500_000;
    let (folder, [address]) = (tempfile::tempdir().unwrap(), free_addresses());
    let port = address.rsplit_once(':').unwrap().1;
    let mut server = tool("redis-server", ["--bind", "127.0.0.1", "--port", port]);
    server.args(["--save", ""]).current_dir(folder.path());
    let mut server = Daemon::spawn(&mut server, "KILL");
    server.until(|_| std::net::TcpStream::connect(&address).ok());

    let load = format!(
        "-h 127.0.0.1 -p {port} -c 1 -P {IN_FLIGHT} -n {ROUND} -r 100000 -q \
         ZINCRBY popularity 1 segment-__rand_int__"
    );
    let round = || tool("redis-benchmark", load.split(' ')).succeeds();
    // The first round only fills the set.
    round();
    let (before, began, mut calls) = (cpu_microseconds(&server), Instant::now(), 0);
    while began.elapsed() < duration {
        round();
        calls += ROUND;
    }
    (cpu_microseconds(&server) - before) / calls as f64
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

async fn load_stream(mut client: DecisionServiceClient<Channel>, until: Instant) -> usize {
    let (calls, outgoing) = mpsc::unbounded_channel();
    let ask = || {
        let call = Some(Call::Admit(question()));
        calls.send(pb::DecideRequest { call }).unwrap();
    };
    (0..IN_FLIGHT).for_each(|_| ask());
    let answers = client.decide(UnboundedReceiverStream::new(outgoing)).await;
    let (mut answers, mut count) = (answers.unwrap().into_inner(), 0);
    while Instant::now() < until {
        answers.message().await.unwrap().unwrap();
        count += 1;
        ask();
    }
    count
}

async fn load_unary(mut client: DecisionServiceClient<Channel>, until: Instant) -> usize {
    let mut count = 0;
    while Instant::now() < until {
        client.admit(question()).await.unwrap();
        count += 1;
    }
    count
}

#[tokio::main(flavor = "current_thread")]
async fn idle_cost(is_unary: bool, duration: Duration) -> f64 {
    let mut server = Daemon::spawn(
        Command::new(env::current_exe().unwrap()).arg("idle"),
        "KILL",
    );
    let url = server.until(|log| log.lines().next().map(String::from));
    let client = DecisionServiceClient::connect(url).await.unwrap();
    let (before, until) = (cpu_microseconds(&server), Instant::now() + duration);
    let calls: usize = if is_unary {
        let callers = (0..IN_FLIGHT).map(|_| load_unary(client.clone(), until));
        join_all(callers).await.iter().sum()
    } else {
        load_stream(client, until).await
    };
    (cpu_microseconds(&server) - before) / calls as f64
}

/// The cost of one of `unit`, which is "decisions" or "calls".
fn cuepoint_cost(flags: &str, unit: &str, duration: Duration) -> f64 {
    let server = Server::start("");
    let flags = format!(
        "bench --json --in-flight {IN_FLIGHT} --duration {}s {flags}",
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
    eprintln!("{figures}");
    used / figures[unit].as_f64().unwrap()
}

fn main() {
    if env::args().any(|argument| argument == "idle") {
        return serve_idle();
    }
    let seconds = env::args().find_map(|argument| argument.parse().ok());
    let duration = Duration::from_secs(seconds.unwrap_or(10));

    let redis = redis_cost(duration);
    println!("Redis, pipelined ZINCRBY  {redis:5.2} µs a command");
    let idle = idle_cost(false, duration);
    println!("idle tonic, stream        {idle:5.2} µs a message");
    for policy in ["lru", "deca", "balanced"] {
        let cost = cuepoint_cost(&format!("--policy {policy}"), "decisions", duration);
        let ratio = cost / redis;
        println!("Decide, {policy:17} {cost:5.2} µs a decision, {ratio:.2} of Redis");
    }

    let idle = idle_cost(true, duration);
    println!("idle tonic, unary         {idle:5.2} µs a call");
    let cost = cuepoint_cost("--unary", "calls", duration);
    let ratio = cost / idle;
    println!("unary, deca               {cost:5.2} µs a call, {ratio:.2} of idle tonic");
}
