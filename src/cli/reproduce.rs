//! `cuepoint reproduce`

use clap::{Args, builder::PossibleValuesParser};
use serde::Serialize;

use super::output::{say, say_json, table};
use crate::sim::papers::{EXPERIMENTS, Finding};

#[derive(Args)]
pub struct Reproduce {
    /// The papers [default: all]
    #[arg(value_name = "PAPER", value_parser = PossibleValuesParser::new(EXPERIMENTS.map(|(name, _)| name)))]
    papers: Vec<String>,
    /// Print one line of JSON for each measure
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct JsonRecord<'a> {
    paper: &'static str,
    #[serde(flatten)]
    finding: &'a Finding,
}

impl Reproduce {
    pub fn run(self) -> anyhow::Result<()> {
        let is_wanted =
            |name| self.papers.is_empty() || self.papers.iter().any(|paper| paper == name);
        for (paper, experiment) in EXPERIMENTS.into_iter().filter(|(name, _)| is_wanted(*name)) {
            let findings = experiment()?;
            if self.json {
                findings
                    .iter()
                    .try_for_each(|finding| say_json(&JsonRecord { paper, finding }))?;
                continue;
            }
            let row = |Finding {
                           measure,
                           reported,
                           ours,
                       }| {
                let ours: Vec<String> = ours.iter().map(|value| format!("{value:.2}")).collect();
                [measure, reported.into(), ours.join(", ")]
            };
            say(table(
                [paper, "reported", "ours"],
                3,
                findings.into_iter().map(row),
            ) + "\n")?;
        }
        Ok(())
    }
}
