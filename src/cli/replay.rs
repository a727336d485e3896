//! `cuepoint replay`

use std::{path::PathBuf, time::Duration};

use anyhow::Context;
use clap::{ArgAction, Args, builder::BoolishValueParser};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::{
    client_runtime,
    connect::CredentialArgs,
    output::{say, say_json, table},
};
use crate::{
    client::Connection,
    engine::Overrides,
    model::{Bytes, units},
    policy::Policy,
    replay::{Figures, Local, Remote, Service, Workload, replay},
};

#[derive(Args)]
pub struct Replay {
    /// A folder with catalog.csv and plays.csv
    #[arg(value_name = "DIR")]
    workload: PathBuf,
    /// The policies to compare
    #[arg(
        long,
        value_name = "A,B",
        value_delimiter = ',',
        default_value = "lru,deca"
    )]
    policy: Vec<Policy>,
    /// A size, or a share of the catalogue's bytes
    #[arg(long, value_name = "SIZE|PERCENT", default_value = "10%", value_parser = Capacity::parse)]
    capacity: Capacity,
    /// The rate of a fetch from the origin [default: 20Mbit/s]
    #[arg(long, value_name = "RATE", value_parser = units::parse_rate)]
    origin_rate: Option<u64>,
    /// The time to a fetch's first byte [default: 0ms]
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration)]
    origin_latency: Option<Duration>,
    /// How many GOPs a player needs before it starts [default: 2]
    #[arg(long, value_name = "N")]
    prefix_gops: Option<u32>,
    /// Whether a seek may begin at a slightly earlier cached point
    #[arg(long, value_name = "on|off", default_value = "on", action = ArgAction::Set)]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    early_start: bool,
    /// The share of the capacity kept out of the plan [default: 20%]
    #[arg(long, value_name = "PERCENT", value_parser = units::parse_percent)]
    l1_share: Option<f64>,
    /// The time in which demand loses half its weight [default: 7d]
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration)]
    half_life: Option<Duration>,
    /// The time between plans [default: 1h]
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration)]
    replan_interval: Option<Duration>,
    /// Play over gRPC against `cuepoint serve --clock requests`, in caches called replay-POLICY
    #[arg(long, value_name = "URL")]
    server: Option<String>,
    /// Print one line of JSON for each policy
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    credentials: CredentialArgs,
}

#[derive(Clone, Copy)]
enum Capacity {
    Share(f64),
    Size(Bytes),
}

impl Capacity {
    fn parse(text: &str) -> Result<Self, String> {
        if text.trim_end().ends_with('%') {
            units::parse_percent(text).map(Self::Share)
        } else {
            units::parse_bytes(text).map(Self::Size)
        }
    }

    fn of(self, workload: &Workload) -> Bytes {
        match self {
            // One byte holds no GOP either, and is a capacity that a cache accepts.
            Self::Share(share) => ((workload.catalog_bytes as f64 * share) as Bytes).max(1),
            Self::Size(size) => size,
        }
    }
}

#[derive(Serialize)]
struct Line {
    policy: &'static str,
    capacity_bytes: Bytes,
    #[serde(flatten)]
    figures: Figures,
}

impl Replay {
    pub fn run(self) -> anyhow::Result<()> {
        // A wrong flag should not wait for a long file to load.
        self.overrides(Policy::default(), 1).resolve()?;
        let workload = Workload::load(&self.workload)?;
        let capacity_bytes = self.capacity.of(&workload);

        let runtime = client_runtime()?;
        let connection = self.server.as_ref().map(|url| {
            let prepared = runtime.block_on(async {
                let connection = Connection::new(url, &self.credentials.load()?)?;
                Remote::prepare(&connection, &workload)
                    .await
                    .map(|()| connection)
            });
            prepared.with_context(|| url.clone())
        });
        let connection = connection.transpose()?;

        let mut lines = Vec::new();
        for &policy in &self.policy {
            let overrides = self.overrides(policy, capacity_bytes);
            let settings = overrides.resolve()?;
            let rules = settings.rules;
            let mut service: Box<dyn Service> = match &connection {
                None => Box::new(Local::new(settings)),
                Some(connection) => {
                    let cache = format!("replay-{policy}");
                    Box::new(Remote::new(
                        &runtime, connection, &workload, cache, &overrides,
                    )?)
                }
            };
            let bar = progress_bar(policy, workload.request_count())?;
            let figures = replay(&workload, rules, &mut *service, &mut |done| {
                bar.set_position(done)
            });
            bar.finish_and_clear();
            let line = Line {
                policy: policy.name(),
                capacity_bytes,
                figures: figures?,
            };
            if self.json {
                say_json(&line)?
            } else {
                lines.push(line)
            }
        }
        show(&workload, &lines)
    }

    fn overrides(&self, policy: Policy, capacity: Bytes) -> Overrides {
        Overrides {
            policy: Some(policy),
            capacity: Some(capacity),
            origin_rate: self.origin_rate,
            origin_latency: self.origin_latency,
            prefix_gops: self.prefix_gops,
            max_shift: (!self.early_start).then_some(Duration::ZERO),
            l1_share: self.l1_share,
            half_life: self.half_life,
            replan_interval: self.replan_interval,
            ..Overrides::default()
        }
    }
}

/// Drawn only on a terminal.
fn progress_bar(policy: Policy, requests: u64) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix:8} {wide_bar} {percent:>3}% {eta:>4}")?;
    Ok(ProgressBar::new(requests)
        .with_style(style)
        .with_prefix(policy.name()))
}

fn show(workload: &Workload, lines: &[Line]) -> anyhow::Result<()> {
    let Some(first) = lines.first() else {
        return Ok(());
    };
    say(format!(
        "{} starts and {} requests; a cache of {} for a catalogue of {}\n",
        first.figures.starts,
        first.figures.requests,
        units::show_bytes(first.capacity_bytes),
        units::show_bytes(workload.catalog_bytes)
    ))?;
    let row = |Line {
                   policy, figures, ..
               }: &Line| {
        [
            (*policy).into(),
            format!("{:.3}", figures.satisfaction),
            format!("{:.3}", figures.loss),
            format!("{:.1}%", figures.delayed_start_ratio * 100.0),
            format!("{:.1}%", figures.early_start_ratio * 100.0),
            format!("{:.4}", figures.origin_byte_ratio),
        ]
    };
    let header = [
        "policy",
        "satisfaction",
        "loss",
        "delayed starts",
        "early starts",
        "origin byte ratio",
    ];
    say(table(header, 1, lines.iter().map(row)))
}
