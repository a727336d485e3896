//! `cuepoint size`

use clap::Args;
use serde::Serialize;

use super::{
    output::{say, say_json, table},
    workload::WorkloadArgs,
};
use crate::{
    model::{Bytes, units},
    policy::Utility,
    sim::sizing::{Forecast, LINK_UNITS, Offered},
};

#[derive(Args)]
pub struct Size {
    #[command(flatten)]
    workload: WorkloadArgs,
    /// What the origin link carries for all viewers together
    #[arg(long, value_name = "RATE,RATE", required = true, value_delimiter = ',', value_parser = units::parse_rate)]
    origin_capacity: Vec<u64>,
    /// How layers are ranked: popularity, revenue or revenue-density
    #[arg(long, default_value_t)]
    utility: Utility,
    /// Print one line of JSON for each capacity and link
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct JsonRecord {
    capacity_bytes: Bytes,
    origin_capacity_bps: u64,
    #[serde(flatten)]
    forecast: Forecast,
}

impl Size {
    pub fn run(self) -> anyhow::Result<()> {
        let workload = self.workload.load()?;
        let (offered, mut lines) = (Offered::of(&workload)?, Vec::new());
        for capacity_bytes in self.workload.capacities(&workload, false) {
            let is_held = offered.packing(self.utility, capacity_bytes);
            lines.extend(
                self.origin_capacity
                    .iter()
                    .map(|&origin_capacity_bps| JsonRecord {
                        capacity_bytes,
                        origin_capacity_bps,
                        forecast: offered.forecast(&is_held, origin_capacity_bps, LINK_UNITS),
                    }),
            );
        }
        if self.json {
            return lines.iter().try_for_each(say_json);
        }
        let row = |line: &JsonRecord| {
            [
                units::show_bytes(line.capacity_bytes),
                units::show_rate(line.origin_capacity_bps),
                format!("{:.2}%", line.forecast.blocking_ratio * 100.0),
                format!("{:.2}", line.forecast.revenue_per_hour),
                format!("{:.1}%", line.forecast.revenue_ratio * 100.0),
            ]
        };
        say(table(
            [
                "capacity",
                "origin link",
                "blocked",
                "revenue an hour",
                "of all offered",
            ],
            0,
            lines.iter().map(row),
        ))
    }
}
