//! `cuepoint replay`

mod settings;
mod tables;

use std::{fs, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tokio::runtime::Runtime;

use self::settings::SettingsArgs;
use super::{
    client_runtime,
    connect::CredentialArgs,
    output::{say, say_json},
    workload::WorkloadArgs,
};
use crate::{
    client::Connection,
    engine::Overrides,
    model::{Bytes, Speculation, units},
    policy::Policy,
    sim::{
        logs::Workload,
        replay::{
            Belady, Figures, Local, Origin, Remote, Service, replay, replay_audience, replay_edges,
            replay_timed,
        },
        report::{Outcome, Portrait, Report},
    },
};

#[derive(Args)]
pub struct Replay {
    #[command(flatten)]
    workload: WorkloadArgs,
    /// The policies to compare: any that a cache can run, and belady, which knows the future
    #[arg(
        long,
        value_name = "A,B",
        value_delimiter = ',',
        default_value = "lru,deca,balanced", value_parser = Contender::parse)]
    policy: Vec<Contender>,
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
    #[command(flatten)]
    settings: SettingsArgs,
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

#[derive(Serialize)]
struct JsonRecord<'a> {
    policy: &'static str,
    capacity_bytes: Bytes,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefetch_ahead_s: Option<f64>,
    #[serde(flatten)]
    figures: &'a Figures,
}

impl Replay {
    pub fn run(self) -> anyhow::Result<()> {
        // A wrong flag should not wait for a long file to load.
        for &ahead in self.settings.distances_ahead() {
            self.settings
                .overrides(Policy::default(), 1, ahead)
                .resolve()?;
        }
        ensure!(
            self.report.is_none() || self.settings.distances_ahead().len() == 1,
            "--report takes one value of --prefetch-ahead"
        );
        let has_belady = self.policy.contains(&Contender::Belady);
        ensure!(
            self.server.is_none() || !has_belady,
            "belady cannot run on a server"
        );
        ensure!(
            self.settings.edges.is_none() || !has_belady,
            "belady cannot run with --edges"
        );
        ensure!(
            self.server.is_none() || !self.settings.fleet,
            "--fleet on cannot run on a server, whose fleets exchange by its own clock"
        );
        let mut workload = self.workload.load()?;
        if let Some(rate_bps) = self.settings.sound {
            workload = workload.with_sound(rate_bps)?;
        }
        ensure!(
            !self.settings.unchanged_players || !workload.has_layers(),
            "--unchanged-players cannot play layers"
        );
        ensure!(
            self.settings.edges.is_none() || !workload.has_layers(),
            "--edges cannot play layers"
        );
        ensure!(
            !has_belady || !self.is_timed(&workload),
            "belady cannot run in a timed replay, nor with layers"
        );
        let server = self
            .server
            .as_ref()
            .map(|url| self.connect(url, &workload).with_context(|| url.clone()))
            .transpose()?;

        let (mut outcomes, mut portrait) = (Vec::new(), None);
        let capacities = self.workload.capacities(&workload);
        for (index, &capacity_bytes) in capacities.iter().enumerate() {
            for &contender in &self.policy {
                for &ahead in self.settings.distances_ahead() {
                    let (outcome, picture) =
                        self.play(&workload, contender, capacity_bytes, ahead, server.as_ref())?;
                    if self.json {
                        say_json(&JsonRecord {
                            policy: outcome.policy,
                            capacity_bytes,
                            prefetch_ahead_s: outcome.figures.timed.map(|_| ahead.as_secs_f64()),
                            figures: &outcome.figures,
                        })?;
                    }
                    // The last live policy, at the middle one of the capacities.
                    if index == capacities.len() / 2 {
                        portrait = picture.or(portrait);
                    }
                    outcomes.push(outcome);
                }
            }
        }
        let conditions = self.conditions(&workload, &outcomes)?;
        if !self.json {
            say(format!("{conditions}\n\n{}", tables::results(&outcomes)))?;
        }
        let Some(path) = &self.report else {
            return Ok(());
        };
        let report = Report {
            workload: &self
                .workload
                .path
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

    fn is_timed(&self, workload: &Workload) -> bool {
        self.settings.need_timing() || workload.has_layers()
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
        prefetch_ahead: Duration,
        server: Option<&(Runtime, Connection)>,
    ) -> anyhow::Result<(Outcome, Option<Portrait>)> {
        let live = match contender {
            Contender::Live(policy) => policy,
            Contender::Belady => Policy::Lru,
        };
        let (policy, caches) = (
            contender.name(),
            self.settings.caches(live, capacity_bytes, prefetch_ahead),
        );
        let (settings, bar) = (
            caches[0].1.resolve()?,
            progress_bar(policy, workload.request_count())?,
        );
        let run = |mut services: Vec<&mut dyn Service>| {
            let progress = &mut |done| bar.set_position(done);
            if self.settings.unchanged_players {
                let origin = Origin {
                    shared_bps: self.settings.shared_link,
                    sends_hints: self.settings.hints,
                };
                replay_audience(workload, &settings, origin, services.remove(0), progress)
            } else if self.is_timed(workload) {
                replay_timed(
                    workload,
                    &settings,
                    self.settings.allow_lower_quality,
                    services,
                    progress,
                )
            } else if self.settings.edges.is_some() {
                replay_edges(workload, settings.rules, services, progress)
            } else {
                replay(workload, settings.rules, services.remove(0), progress)
            }
        };

        let mut most_started = None;
        let figures = match (contender, server) {
            (Contender::Belady, _) => run(vec![&mut Belady::new(
                workload,
                settings.rules,
                capacity_bytes,
            )?]),
            (_, Some((runtime, connection))) => {
                let remote = |(name, settings): &(String, Overrides)| {
                    Remote::new(runtime, connection, workload, name.clone(), settings)
                };
                run(Service::all(
                    &mut caches.iter().map(remote).collect::<Result<Vec<_>, _>>()?,
                ))
            }
            (_, None) => {
                let mut locals = Local::group(&caches)?;
                if self.settings.unchanged_players && !self.settings.no_speculation {
                    locals[0].set_speculation(Speculation::On);
                }
                run(Service::all(&mut locals)).inspect(|_| most_started = locals[0].most_started())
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
                prefetch_ahead,
                figures: figures?,
            },
            portrait,
        ))
    }

    fn conditions(&self, workload: &Workload, outcomes: &[Outcome]) -> anyhow::Result<String> {
        let (rules, figures) = (
            self.settings
                .overrides(Policy::default(), 1, Duration::ZERO)
                .resolve()?
                .rules,
            &outcomes.first().context("no policy")?.figures,
        );
        let edges = match (self.settings.edges, self.settings.fleet) {
            (None, _) => String::new(),
            (Some(count), true) => format!(", on {count} edges in a fleet"),
            (Some(count), false) => format!(", on {count} edges that learn alone"),
        };
        Ok(format!(
            "{} starts and {} requests, for a catalogue of {}{edges}.\nOrigin {} with {} ms of latency, a prefix of {} GOPs, early start {}.",
            figures.starts,
            figures.requests,
            units::show_bytes(workload.catalog_bytes),
            units::show_rate(rules.link.rate_bps),
            rules.link.latency.as_secs_f64() * 1e3,
            rules.prefix_gops,
            if self.settings.early_start && !self.settings.unchanged_players {
                "on"
            } else {
                "off"
            }
        ))
    }
}

/// Drawn only on a terminal.
fn progress_bar(policy: &'static str, requests: u64) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix:11} {wide_bar} {percent:>3}% {eta:>4}")?;
    Ok(ProgressBar::new(requests)
        .with_style(style)
        .with_prefix(policy))
}
