//! The arguments that name a workload, and the capacities to try on it.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use clap::Args;
use walkdir::WalkDir;

use super::{import::read_video, output::progress_bar};
use crate::{
    model::{Bytes, VideoSpec, limits, units},
    sim::logs::{
        Workload,
        access_log::{AccessLog, Options, STANDARD_INPUT, Template},
    },
    text::printable,
};

const USUAL_SHARE: f64 = 0.1;
const SWEEP: [f64; 5] = [0.02, 0.05, USUAL_SHARE, 0.2, 0.4];
const PROGRESS_STEPS: u64 = 1000;
const LOGS: &str = "Access logs";

#[derive(Args)]
pub struct WorkloadArgs {
    /// Access logs (plain, gzip or zstd), folders of them, or - for standard input. Or one folder
    /// with catalog.csv and plays.csv
    #[arg(value_name = "LOG|DIR", required = true)]
    paths: Vec<PathBuf>,
    /// Sizes, shares of the catalogue's bytes, or "sweep" for 2% to 40% [default: 10%; replay sweeps
    /// unless it has --json or --server]
    #[arg(long, value_name = "SIZE|PERCENT", value_delimiter = ',', value_parser = Capacity::parse)]
    capacity: Vec<Capacity>,
    /// How the lines are written, as an nginx log_format [default: detected]
    #[arg(long, value_name = "FORMAT", help_heading = LOGS)]
    log_format: Option<Template>,
    /// A manifest, or a folder of them, that gives the true layout of some videos. May be repeated
    #[arg(long, value_name = "PATH|URL", help_heading = LOGS)]
    manifest: Vec<String>,
    /// How long a segment plays [default: measured from the log]
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration, help_heading = LOGS)]
    gop_duration: Option<Duration>,
    /// Replay a log even if what was read from it is implausible
    #[arg(long, help_heading = LOGS)]
    force: bool,
}

impl WorkloadArgs {
    /// Says on standard error what was understood of a log.
    pub fn load(&self) -> anyhow::Result<Workload> {
        let allowed = Duration::from_millis(1)..=limits::GOP_DURATION;
        ensure!(
            self.gop_duration.is_none_or(|it| allowed.contains(&it)),
            "--gop-duration must be from 1ms to 24h"
        );
        if let [folder] = &self.paths[..]
            && ["catalog.csv", "plays.csv"]
                .iter()
                .any(|name| folder.join(name).exists())
        {
            return Workload::load(folder);
        }
        let options = Options {
            format: self.log_format.clone(),
            gop_duration: self.gop_duration,
            manifests: self.read_manifests()?,
            is_forced: self.force,
        };
        let bar = progress_bar("reading", PROGRESS_STEPS)?;
        let log = AccessLog::read(&self.paths, options, &|done| {
            bar.set_position((done * PROGRESS_STEPS as f64) as u64)
        });
        bar.finish_and_clear();
        let log = log?;
        let warnings = log
            .summary
            .warnings()
            .into_iter()
            .map(|warning| ("warning", warning));
        for (label, text) in log.summary.facts().into_iter().chain(warnings) {
            eprintln!("{label:10} {}", printable(&text));
        }
        eprintln!();
        Ok(Workload::of_log(log))
    }

    fn read_manifests(&self) -> anyhow::Result<Vec<VideoSpec>> {
        let mut manifests = Vec::new();
        for given in &self.manifest {
            if !Path::new(given).is_dir() {
                manifests.push(given.clone());
                continue;
            }
            let before = manifests.len();
            for entry in WalkDir::new(given).sort_by_file_name() {
                let path = entry?.into_path();
                let is_manifest = path
                    .extension()
                    .is_some_and(|it| it == "m3u8" || it == "mpd");
                manifests.extend(is_manifest.then(|| path.display().to_string()));
            }
            ensure!(
                manifests.len() > before,
                "--manifest {given} has no .m3u8 or .mpd file"
            );
        }
        let read = |manifest: &String| {
            read_video(manifest).with_context(|| format!("--manifest {manifest}"))
        };
        manifests.iter().map(read).collect()
    }

    /// What a report calls the workload.
    pub fn name(&self) -> String {
        let first = match self.paths[0].file_name() {
            _ if self.paths[0] == Path::new(STANDARD_INPUT) => "standard input".into(),
            name => name.unwrap_or(self.paths[0].as_os_str()).to_string_lossy(),
        };
        match self.paths.len() - 1 {
            0 => first.into(),
            others => format!("{first} and {others} more"),
        }
    }

    pub fn is_sweep(&self, by_default: bool) -> bool {
        match self.capacity[..] {
            [] => by_default,
            _ => self.capacity.contains(&Capacity::Sweep),
        }
    }

    pub fn capacities(&self, workload: &Workload, sweeps_by_default: bool) -> Vec<Bytes> {
        // A tiny share can round to 0, which is no valid capacity. One byte is, and stores nothing.
        let size_of = |share: f64| ((workload.catalog_bytes as f64 * share) as Bytes).max(1);
        let sizes = |capacity: &Capacity| match *capacity {
            Capacity::Share(share) => vec![size_of(share)],
            Capacity::Size(size) => vec![size],
            Capacity::Sweep => SWEEP.map(size_of).into(),
        };
        match self.capacity[..] {
            [] if sweeps_by_default => sizes(&Capacity::Sweep),
            [] => vec![size_of(USUAL_SHARE)],
            _ => self.capacity.iter().flat_map(sizes).collect(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Capacity {
    Share(f64),
    Size(Bytes),
    Sweep,
}

impl Capacity {
    fn parse(text: &str) -> Result<Self, String> {
        if text.trim() == "sweep" {
            Ok(Self::Sweep)
        } else if text.trim_end().ends_with('%') {
            units::parse_percent(text).map(Self::Share)
        } else if text.trim().parse::<f64>().is_ok() {
            Err(format!("{text} has no unit; write {text}% or {text}GiB"))
        } else {
            units::parse_bytes(text).map(Self::Size)
        }
    }
}
