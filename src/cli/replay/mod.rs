//! `cuepoint replay`

mod conditions;
mod settings;
mod tables;
mod trial;
mod verdict;

use std::{
    fs,
    path::{Path, PathBuf},
    thread,
};

use anyhow::{Context, ensure};
use clap::Args;
use serde::Serialize;
use tokio::runtime::Runtime;

use self::{
    settings::SettingsArgs,
    trial::{Contender, Runner, Trial},
};
use super::{
    client_runtime,
    connect::CredentialArgs,
    output::{progress_bar, say, say_json},
    workload::WorkloadArgs,
};
use crate::{
    client::Connection,
    model::Bytes,
    policy::Policy,
    sim::{
        logs::{Workload, access_log::Summary},
        replay::{Figures, Remote},
        report::{Answer, Baseline, Outcome, Report, Sample},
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
    /// Write the answer with its charts, as one HTML page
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

#[derive(Serialize)]
struct JsonRecord<'a> {
    policy: &'static str,
    capacity_bytes: Bytes,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefetch_ahead_s: Option<f64>,
    #[serde(flatten)]
    figures: &'a Figures,
    #[serde(skip_serializing_if = "Option::is_none")]
    one_video_in: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    log: Option<&'a Summary>,
}

impl Replay {
    pub fn run(self) -> anyhow::Result<()> {
        // A wrong flag should not wait for a long file to load.
        self.check_flags()?;
        let mut workload = self.workload.load()?;
        if let Some(rate_bps) = self.settings.sound {
            workload = workload.with_sound(rate_bps)?;
        }
        self.check_workload(&workload)?;
        let connect = |url: &String| self.connect(url, &workload).with_context(|| url.clone());
        let server = self.server.as_ref().map(connect).transpose()?;

        // Programs that read the JSON, or a server's metrics, count on one capacity.
        let sweeps_by_default = !self.json && server.is_none();
        let capacities = self.workload.capacities(&workload, sweeps_by_default);
        let is_untimed_edge =
            !self.is_timed(&workload) && self.settings.edges.is_none() && server.is_none();
        let may_sample = is_untimed_edge && self.workload.is_sweep(sweeps_by_default);
        let sample = may_sample
            .then(|| Sample::of(&workload))
            .transpose()?
            .flatten();
        let runner = Runner {
            settings: &self.settings,
            whole: &workload,
            sample: sample.as_ref(),
            server: server.as_ref(),
            bar: progress_bar("replaying", 0)?,
            done: Default::default(),
        };
        let wants_answer = is_untimed_edge && (!self.json || self.report.is_some());
        let results = self.replay(&runner, &capacities, wants_answer);
        runner.bar.finish_and_clear();
        let (outcomes, answer) = results?;

        self.print(&runner, &outcomes, answer.as_ref())?;
        match &self.report {
            Some(path) => self.write_report(
                path,
                &runner,
                &outcomes,
                answer.as_ref(),
                verdict::middle(&capacities),
            ),
            None => Ok(()),
        }
    }

    fn check_flags(&self) -> anyhow::Result<()> {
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
        Ok(())
    }

    fn check_workload(&self, workload: &Workload) -> anyhow::Result<()> {
        ensure!(
            !self.settings.unchanged_players || !workload.has_layers(),
            "--unchanged-players cannot play layers"
        );
        ensure!(
            self.settings.edges.is_none() || !workload.has_layers(),
            "--edges cannot play layers"
        );
        ensure!(
            !self.policy.contains(&Contender::Belady) || !self.is_timed(workload),
            "belady cannot run in a timed replay, nor with layers"
        );
        Ok(())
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

    fn replay(
        &self,
        runner: &Runner<'_>,
        capacities: &[Bytes],
        wants_answer: bool,
    ) -> anyhow::Result<(Vec<Outcome>, Option<Answer>)> {
        let mut trials = Vec::new();
        for &capacity in capacities {
            for &contender in &self.policy {
                trials.extend(
                    self.settings
                        .distances_ahead()
                        .iter()
                        .map(|&prefetch_ahead| Trial {
                            contender,
                            capacity,
                            prefetch_ahead,
                            early_start: self.settings.early_start,
                        }),
                );
            }
        }
        let policies: Vec<Policy> = self.policy.iter().filter_map(|it| it.live()).collect();
        let for_answer = if wants_answer {
            policies.len() + capacities.len() - 1
        } else {
            0
        };
        runner
            .bar
            .set_length((trials.len() + for_answer) as u64 * runner.workload().request_count());
        if !wants_answer {
            return Ok((runner.run_all(&trials)?, None));
        }
        let rules = self.settings.rules()?;
        let (outcomes, baseline) = thread::scope(|scope| {
            let outcomes = scope.spawn(|| runner.run_all(&trials));
            let baseline = Baseline::new(
                runner.whole,
                runner.sample,
                rules,
                capacities,
                verdict::middle(capacities),
            );
            (
                outcomes
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                baseline,
            )
        });
        Ok((
            outcomes?,
            verdict::find(runner, baseline?, &policies, capacities)?,
        ))
    }

    fn print(
        &self,
        runner: &Runner<'_>,
        outcomes: &[Outcome],
        answer: Option<&Answer>,
    ) -> anyhow::Result<()> {
        if self.json {
            return outcomes.iter().try_for_each(|outcome| {
                say_json(&JsonRecord {
                    policy: outcome.policy,
                    capacity_bytes: outcome.capacity_bytes,
                    prefetch_ahead_s: outcome
                        .figures
                        .timed
                        .map(|_| outcome.prefetch_ahead.as_secs_f64()),
                    figures: &outcome.figures,
                    one_video_in: runner.sample.map(|sample| sample.one_in),
                    log: runner.whole.summary.as_ref(),
                })
            });
        }
        let mut parts = vec![
            conditions::of_outcomes(runner, outcomes)?,
            tables::results(outcomes),
        ];
        parts.extend(answer.map(tables::verdict));
        say(parts.join("\n\n"))
    }

    fn write_report(
        &self,
        path: &Path,
        runner: &Runner<'_>,
        outcomes: &[Outcome],
        answer: Option<&Answer>,
        capacity: Bytes,
    ) -> anyhow::Result<()> {
        let summary = runner.whole.summary.as_ref();
        let is_shown = |it: &&Outcome| {
            it.capacity_bytes == capacity && answer.is_none_or(|best| best.policy == it.policy)
        };
        let report = Report {
            name: &self.workload.name(),
            answer,
            warnings: &summary.map(Summary::warnings).unwrap_or_default(),
            facts: &summary.map(Summary::facts).unwrap_or_default(),
            assumptions: &conditions::assumptions(runner, answer.is_some())?,
            conditions: &conditions::of_outcomes(runner, outcomes)?,
            catalog_bytes: runner.whole.catalog_bytes,
            outcomes,
            portrait: outcomes
                .iter()
                .rev()
                .filter(is_shown)
                .find_map(|it| it.portrait.as_ref()),
        };
        fs::write(path, report.to_html()?)
            .with_context(|| format!("cannot write {}", path.display()))
    }
}
