//! `cuepoint demo`: the real server, with a generated catalogue and generated viewers over gRPC.

use std::{
    io::{self, IsTerminal},
    net::{SocketAddr, TcpListener},
    path::PathBuf,
    time::Duration,
};

use clap::Args;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tokio::time::{Instant, interval_at};

use super::{output::say, serve::stop_on_signal, status::Glance};
use crate::{
    client::{Client, Connection, Credentials, Error},
    engine::Overrides,
    model::units,
    server::{Config, Server},
    sim::demo::titles::Titles,
    sim::demo::traffic,
    wire::{DEFAULT_CACHE, pb},
};

const REFRESH: Duration = Duration::from_millis(500);
/// Where the summary cannot be redrawn, it is printed after this many refreshes.
const REFRESHES_PER_PRINT: u32 = 10;

#[derive(Args)]
pub struct Demo {
    /// Stop after this long [default: run until Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration)]
    duration: Option<Duration>,
    /// Where to serve gRPC [default: 127.0.0.1:7470, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Where to serve /metrics [default: 127.0.0.1:9470, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    metrics_listen: Option<SocketAddr>,
    /// A folder for durable state, so that there are checkpoints to watch [default: none]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Allow an address beyond loopback, although the demo asks nobody for a token
    #[arg(long)]
    allow_unauthenticated: bool,
}

impl Demo {
    pub fn run(self) -> anyhow::Result<()> {
        tokio::runtime::Runtime::new()?.block_on(async {
            let interrupted = stop_on_signal()?;
            let titles = Titles::generate();
            let server = Server::bind(&self.config(&titles)).await?;
            let addresses = (server.address, server.metrics_address);
            let stop = tokio_util::sync::CancellationToken::new();
            let serving = tokio::spawn(server.run(stop.clone()));

            let ended = async {
                let limit = self.duration.unwrap_or(Duration::MAX);
                _ = tokio::time::timeout(limit, interrupted.cancelled()).await;
            };
            let shown = show(&titles, addresses, ended).await;
            stop.cancel();
            serving.await?.and(shown)
        })
    }

    /// Uses short intervals, so that the demo shows in seconds what takes a real cache hours.
    fn config(&self, titles: &Titles) -> Config {
        let cache = Overrides {
            capacity: Some(titles.bytes() / 10),
            origin_rate: Some(6_000_000),
            replan_interval: Some(Duration::from_secs(2)),
            half_life: Some(Duration::from_mins(2)),
            prefetch_budget: Some(titles.bytes() / 30),
            ..Overrides::default()
        };
        let defaults = Config::default();
        Config {
            listen: self.listen.unwrap_or_else(|| free(defaults.listen)),
            metrics_listen: self
                .metrics_listen
                .unwrap_or_else(|| free(defaults.metrics_listen)),
            allow_unauthenticated: self.allow_unauthenticated,
            data_dir: self.data_dir.clone(),
            checkpoint_interval: Duration::from_secs(5),
            caches: [(DEFAULT_CACHE.into(), cache)].into(),
            ..defaults
        }
    }
}

fn free(usual: SocketAddr) -> SocketAddr {
    TcpListener::bind(usual).map_or(SocketAddr::new(usual.ip(), 0), |_| usual)
}

async fn show(
    titles: &Titles,
    (address, metrics_address): (SocketAddr, SocketAddr),
    ended: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let url = format!("http://{address}");
    let connection = Connection::new(&url, &Credentials::default())?;
    for video in titles.videos() {
        let request = pb::PutVideoRequest {
            video: Some(video.clone().into()),
        };
        connection
            .catalog()
            .put_video(request)
            .await
            .map_err(Error::from)?;
    }
    let hit = &titles.most_popular().id;
    say(format!(
        "Cuepoint is deciding for one generated edge: {} videos, {}, and a cache for a tenth.\n\
         While it runs, try:\n\n  \
         grpcurl -plaintext -d '{{\"video\": \"{hit}\", \"position_s\": 600}}' {address} cuepoint.v1.DecisionService/Serve\n  \
         cuepoint inspect {hit} --server {url}\n  \
         curl http://{metrics_address}/metrics\n",
        titles.videos().count(),
        units::show_bytes(titles.bytes()),
    ))?;

    let client = Client::builder(url)
        .deadline(Duration::from_secs(1))
        .build()?;
    tokio::select! {
        failed = traffic::run(&client, titles) => return failed,
        failed = refresh(&connection) => return failed,
        () = ended => {}
    }
    say(summary(&connection).await?)
}

async fn refresh(connection: &Connection) -> anyhow::Result<()> {
    let style = ProgressStyle::with_template("{msg}\n\nCtrl-C stops the demo.")?;
    let screen =
        ProgressBar::with_draw_target(None, ProgressDrawTarget::stdout()).with_style(style);
    let mut ticks = interval_at(Instant::now() + REFRESH, REFRESH);
    for refreshes in 1u32.. {
        ticks.tick().await;
        if io::stdout().is_terminal() {
            screen.set_message(summary(connection).await?);
        } else if refreshes.is_multiple_of(REFRESHES_PER_PRINT) {
            say(summary(connection).await? + "\n")?;
        }
    }
    Ok(())
}

async fn summary(connection: &Connection) -> Result<String, Error> {
    Ok(Glance::fetch(connection, DEFAULT_CACHE).await?.summary())
}
