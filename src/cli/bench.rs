//! `cuepoint bench`: load on a running server, from an edge that checks every answer.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use clap::{Args, value_parser};
use serde::Serialize;

use super::{
    ServerArgs,
    output::{say, say_json},
    serve::stop_on_signal,
};
use crate::{
    client::Connection,
    model::units,
    sim::bench::{
        load::{Load, Pace, Tally, Until},
        protocol::Counts,
        setup,
        synthetic_catalog::Library,
        transport::Transport,
    },
    wire::pb,
};

#[derive(Args)]
pub struct Bench {
    /// How long to measure, once the cache is full
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = units::parse_duration)]
    duration: Duration,
    /// Viewers' requests a second, on schedule [default: as fast as answers come]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// The most requests that are unanswered at once
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u16).range(1..=10_000))]
    in_flight: u16,
    /// Make a call for each request, in place of one Decide stream
    #[arg(long)]
    unary: bool,
    /// The size of the made-up catalogue. The cache holds a tenth of it
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u32).range(10_000..=100_000_000))]
    gops: u32,
    /// The cache's policy
    #[arg(long, default_value = "deca")]
    policy: String,
    /// Print one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerArgs,
}

impl Bench {
    pub async fn run(self) -> anyhow::Result<()> {
        ensure!(!self.duration.is_zero(), "--duration must be above 0");
        let (connection, interrupted) = (self.server.connect()?, stop_on_signal()?);
        let library = Library::new(self.gops);
        let explain = |status| self.server.explain(status);
        setup::add_cache(&connection, &library, &self.policy)
            .await
            .map_err(explain)?;

        let measured = interrupted
            .run_until_cancelled(self.measure(&connection, &library))
            .await
            .unwrap_or_else(|| Err(anyhow!("interrupted")));
        if let Err(status) = setup::remove(&connection, &library).await {
            let (name, cause) = (&library.name, explain(status));
            eprintln!("warning: the cache {name} or its videos are left behind: {cause}");
        }
        measured
    }

    async fn measure(&self, connection: &Connection, library: &Library) -> anyhow::Result<()> {
        let explain = |status| self.server.explain(status);
        eprintln!("Filling a cache for {} GOPs", library.gops());
        setup::add_videos(connection, library)
            .await
            .map_err(explain)?;
        let load = Load::new(connection, library, self.in_flight.into()).await;
        let mut load = load.map_err(explain)?;
        // The cache is filled and planned first, since that is how it mostly runs.
        load.fill().await?;
        setup::replan(connection, library).await.map_err(explain)?;

        if self.unary {
            load.line = Transport::unary(connection);
        }
        let pace = self
            .rate
            .map_or(Pace::Closed, |per_second| Pace::Open { per_second });
        eprintln!("Measuring");
        let tally = load.run(pace, Until::Elapsed(self.duration)).await?;

        let cache = library.name.clone();
        let mut admin = connection.admin();
        let stats = admin.get_stats(pb::GetStatsRequest { cache }).await;
        let ledger = stats.map_err(explain)?.into_inner().occupancy;
        load.edge.check_against(&ledger.unwrap_or_default())?;
        let figures = Figures::from(tally);
        match self.json {
            true => say_json(&figures),
            false => say(figures.summary()),
        }
    }
}

#[derive(Serialize)]
struct Figures {
    duration_s: f64,
    decisions: u64,
    calls: u64,
    #[serde(flatten)]
    counts: Counts,
    p50_s: f64,
    p99_s: f64,
    p999_s: f64,
    max_s: f64,
}

impl From<Tally> for Figures {
    fn from(tally: Tally) -> Self {
        let latency = |quantile| tally.latency_s.quantile(quantile).unwrap_or(0.0);
        Self {
            duration_s: tally.elapsed.as_secs_f64(),
            decisions: tally.counts.decisions(),
            calls: tally.calls,
            counts: tally.counts,
            p50_s: latency(0.5),
            p99_s: latency(0.99),
            p999_s: latency(0.999),
            max_s: latency(1.0),
        }
    }
}

impl Figures {
    fn summary(&self) -> String {
        let Counts {
            seeks,
            misses,
            hits,
            evictions,
        } = self.counts;
        let [p50, p99, p999, max] =
            [self.p50_s, self.p99_s, self.p999_s, self.max_s].map(|seconds| seconds * 1e3);
        format!(
            "rate     {:.0} decisions a second, for {:.1} s\n\
             mix      {seeks} seeks, {misses} misses, {hits} hits, {evictions} evictions\n\
             latency  p50 {p50:.2} ms, p99 {p99:.2} ms, p99.9 {p999:.2} ms, max {max:.2} ms\n\
             checks   every answer was sound, and the ledger matches the edge",
            self.decisions as f64 / self.duration_s,
            self.duration_s,
        )
    }
}
