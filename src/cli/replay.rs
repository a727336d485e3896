//! `cuepoint replay`

use std::{fs, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use clap::{ArgAction, Args, builder::BoolishValueParser};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tokio::runtime::Runtime;

use super::{
    client_runtime,
    connect::CredentialArgs,
    output::{say, say_json, table},
};
use crate::{
    client::Connection,
    engine::Overrides,
    model::{Bytes, limits, units},
    policy::Policy,
    replay::{
        Belady, Figures, Local, Outcome, Portrait, Remote, Report, Service, Workload, replay,
    },
};

#[derive(Args)]
pub struct Replay {
    /// A folder with catalog.csv and plays.csv, or an nginx or varnishncsa access log, plain or gzipped
    #[arg(value_name = "DIR|LOG")]
    workload: PathBuf,
    /// The policies to compare: lru, s3fifo, deca, balanced, and belady, which knows the future
    #[arg(
        long,
        value_name = "A,B",
        value_delimiter = ',',
        default_value = "lru,deca,balanced", value_parser = Contender::parse)]
    policy: Vec<Contender>,
    /// Sizes, or shares of the catalogue's bytes
    #[arg(long, value_name = "SIZE|PERCENT", default_value = "10%", value_delimiter = ',', value_parser = Capacity::parse)]
    capacity: Vec<Capacity>,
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
    /// For balanced: 0% cares only for origin bytes, and 100% only for starts [default: 75%]
    #[arg(long, value_name = "PERCENT", value_parser = units::parse_percent)]
    seek_weight: Option<f64>,
    /// For an access log: how long a segment plays
    #[arg(long, value_name = "TIME", default_value = "4s", value_parser = units::parse_duration)]
    gop_duration: Duration,
    /// Write the results with charts, as one HTML page
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Play over gRPC against `cuepoint serve --clock requests`, in caches called replay-POLICY
    #[arg(long, value_name = "URL")]
    server: Option<String>,
    /// Print one line of JSON for each policy and capacity
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    credentials: CredentialArgs,
}

#[derive(Clone, Copy, PartialEq)]
enum Contender {
    Live(Policy),
    Belady,
}

impl Contender {
    fn parse(name: &str) -> Result<Self, String> {
        match name.trim() {
            "belady" => Ok(Self::Belady),
            _ => name
                .parse()
                .map(Self::Live)
                .map_err(|problem| problem + ", belady"),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Live(policy) => policy.name(),
            Self::Belady => "belady",
        }
    }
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
        } else if text.trim().parse::<f64>().is_ok() {
            Err(format!("{text} has no unit; write {text}% or {text}GiB"))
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
struct Line<'a> {
    policy: &'static str,
    capacity_bytes: Bytes,
    #[serde(flatten)]
    figures: &'a Figures,
}

impl Replay {
    pub fn run(self) -> anyhow::Result<()> {
        // A wrong flag should not wait for a long file to load.
        self.overrides(Policy::default(), 1).resolve()?;
        ensure!(
            self.server.is_none() || !self.policy.contains(&Contender::Belady),
            "belady cannot run on a server"
        );
        ensure!(
            (Duration::from_millis(1)..=limits::GOP_DURATION).contains(&self.gop_duration),
            "--gop-duration must be from 1ms to 24h"
        );
        let workload = if self.workload.is_dir() {
            Workload::load(&self.workload)
        } else {
            Workload::from_log(&self.workload, self.gop_duration)
        }?;
        if let Some(remark) = workload.remark() {
            eprintln!("{} renditions; {remark}", workload.catalog.video_count());
        }
        let server = self
            .server
            .as_ref()
            .map(|url| self.connect(url, &workload).with_context(|| url.clone()))
            .transpose()?;

        let (mut outcomes, mut portrait) = (Vec::new(), None);
        for capacity_bytes in self.capacity.iter().map(|capacity| capacity.of(&workload)) {
            for &contender in &self.policy {
                let (outcome, picture) =
                    self.play(&workload, contender, capacity_bytes, server.as_ref())?;
                if self.json {
                    say_json(&Line {
                        policy: outcome.policy,
                        capacity_bytes,
                        figures: &outcome.figures,
                    })?;
                }
                // The last live policy, at the middle one of the capacities.
                if outcomes.len() / self.policy.len() == self.capacity.len() / 2 {
                    portrait = picture.or(portrait);
                }
                outcomes.push(outcome);
            }
        }
        let conditions = self.conditions(&workload, &outcomes)?;
        if !self.json {
            say(format!("{conditions}\n\n{}", results_table(&outcomes)))?;
        }
        let Some(path) = &self.report else {
            return Ok(());
        };
        let report = Report {
            workload: &self
                .workload
                .file_name()
                .unwrap_or_default()
                .to_string_lossy(),
            conditions: &conditions,
            catalog_bytes: workload.catalog_bytes,
            outcomes: &outcomes,
            portrait: portrait.as_ref(),
        };
        fs::write(path, report.to_html()?)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    fn connect(&self, url: &str, workload: &Workload) -> anyhow::Result<(Runtime, Connection)> {
        let (runtime, credentials) = (client_runtime()?, self.credentials.load()?);
        let connection = runtime.block_on(async { Connection::new(url, &credentials) })?;
        runtime.block_on(Remote::prepare(&connection, workload))?;
        Ok((runtime, connection))
    }

    fn play(
        &self,
        workload: &Workload,
        contender: Contender,
        capacity_bytes: Bytes,
        server: Option<&(Runtime, Connection)>,
    ) -> anyhow::Result<(Outcome, Option<Portrait>)> {
        let policy = contender.name();
        let overrides = self.overrides(
            if let Contender::Live(policy) = contender {
                policy
            } else {
                Policy::Lru
            },
            capacity_bytes,
        );
        let settings = overrides.resolve()?;
        let (rules, bar) = (
            settings.rules,
            progress_bar(policy, workload.request_count())?,
        );
        let run = |service: &mut dyn Service| {
            replay(workload, rules, service, &mut |done| bar.set_position(done))
        };

        let mut most_started = None;
        let figures = match (contender, server) {
            (Contender::Belady, _) => run(&mut Belady::new(workload, rules, capacity_bytes)?),
            (_, Some((runtime, connection))) => run(&mut Remote::new(
                runtime,
                connection,
                workload,
                format!("replay-{policy}"),
                &overrides,
            )?),
            (_, None) => {
                let mut local = Local::new(settings);
                run(&mut local).inspect(|_| most_started = local.most_started())
            }
        };
        bar.finish_and_clear();
        let portrait = most_started.map(|(video, gops)| Portrait {
            video,
            policy,
            capacity_bytes,
            gops,
        });
        Ok((
            Outcome {
                policy,
                capacity_bytes,
                figures: figures?,
            },
            portrait,
        ))
    }

    fn conditions(&self, workload: &Workload, outcomes: &[Outcome]) -> anyhow::Result<String> {
        let (rules, figures) = (
            self.overrides(Policy::default(), 1).resolve()?.rules,
            &outcomes.first().context("no policy")?.figures,
        );
        Ok(format!(
            "{} starts and {} requests, for a catalogue of {}.\nOrigin {} with {} ms of latency, a prefix of {} GOPs, early start {}.",
            figures.starts,
            figures.requests,
            units::show_bytes(workload.catalog_bytes),
            units::show_rate(rules.link.rate_bps),
            rules.link.latency.as_secs_f64() * 1e3,
            rules.prefix_gops,
            if self.early_start { "on" } else { "off" }
        ))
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
            seek_weight: self.seek_weight,
            ..Overrides::default()
        }
    }
}

/// Drawn only on a terminal.
fn progress_bar(policy: &'static str, requests: u64) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix:8} {wide_bar} {percent:>3}% {eta:>4}")?;
    Ok(ProgressBar::new(requests)
        .with_style(style)
        .with_prefix(policy))
}

fn results_table(outcomes: &[Outcome]) -> String {
    let row = |Outcome {
                   policy,
                   capacity_bytes,
                   figures,
               }: &Outcome| {
        [
            (*policy).into(),
            units::show_bytes(*capacity_bytes),
            format!("{:.3}", figures.satisfaction),
            format!("{:.3}", figures.loss),
            format!("{:.1}%", figures.delayed_start_ratio * 100.0),
            format!("{:.1}%", figures.early_start_ratio * 100.0),
            format!("{:.4}", figures.origin_byte_ratio),
        ]
    };
    let header = [
        "policy",
        "capacity",
        "satisfaction",
        "loss",
        "delayed starts",
        "early starts",
        "origin byte ratio",
    ];
    table(header, 1, outcomes.iter().map(row))
}
