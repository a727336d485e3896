//! The arguments that name a workload, and the capacities to try on it.

use std::{path::PathBuf, time::Duration};

use anyhow::ensure;
use clap::Args;

use crate::{
    model::{Bytes, limits, units},
    sim::logs::Workload,
};

#[derive(Args)]
pub struct WorkloadArgs {
    /// A folder with catalog.csv and plays.csv, or an nginx or varnishncsa access log, plain or gzipped
    #[arg(value_name = "DIR|LOG")]
    pub path: PathBuf,
    /// Sizes, or shares of the catalogue's bytes
    #[arg(long, value_name = "SIZE|PERCENT", default_value = "10%", value_delimiter = ',', value_parser = Capacity::parse)]
    capacity: Vec<Capacity>,
    /// For an access log: how long a segment plays
    #[arg(long, value_name = "TIME", default_value = "4s", value_parser = units::parse_duration)]
    gop_duration: Duration,
}

impl WorkloadArgs {
    pub fn load(&self) -> anyhow::Result<Workload> {
        ensure!(
            (Duration::from_millis(1)..=limits::GOP_DURATION).contains(&self.gop_duration),
            "--gop-duration must be from 1ms to 24h"
        );
        let workload = if self.path.is_dir() {
            Workload::load(&self.path)
        } else {
            Workload::from_log(&self.path, self.gop_duration)
        }?;
        if let Some(remark) = workload.remark() {
            eprintln!("{} renditions; {remark}", workload.catalog.video_count());
        }
        Ok(workload)
    }

    pub fn capacities(&self, workload: &Workload) -> Vec<Bytes> {
        self.capacity
            .iter()
            .map(|capacity| capacity.of(workload))
            .collect()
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
            // A tiny share can round to 0, which is no valid capacity. One byte is, and stores
            // nothing.
            Self::Share(share) => ((workload.catalog_bytes as f64 * share) as Bytes).max(1),
            Self::Size(size) => size,
        }
    }
}
