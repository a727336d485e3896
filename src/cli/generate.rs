//! `cuepoint generate`

use std::{
    fs::{self, File},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, ensure};
use clap::{Args, value_parser};

use super::output::say;
use crate::{
    model::units,
    sim::logs::{Recipe, generate},
};

#[derive(Args)]
pub struct Generate {
    /// The folder for catalog.csv and plays.csv. Neither may be there yet
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The same seed and flags give the same files
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many titles
    #[arg(long, value_name = "N", default_value_t = 300, value_parser = value_parser!(u32).range(1..=1_000_000))]
    videos: u32,
    /// About how many viewers, beside those of flash crowds
    #[arg(long, value_name = "N", default_value_t = 5000, value_parser = value_parser!(u32).range(1..=100_000_000))]
    viewers: u32,
    /// The time over which they come
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = units::parse_duration)]
    duration: Duration,
    /// The mean length of a video
    #[arg(long, value_name = "TIME", default_value = "20m", value_parser = units::parse_duration)]
    length: Duration,
    /// How many encodings of each title, each at half the bit rate of the one before
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=8))]
    renditions: u32,
    /// How strongly viewers favour the top titles. 0 is not at all
    #[arg(long, value_name = "EXPONENT", default_value_t = 0.8)]
    zipf: f64,
    /// How many scenes of each title draw seeks
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(..=100))]
    hot_spots: u32,
    /// The chance that a viewer seeks instead of leaving
    #[arg(long, value_name = "PERCENT", default_value = "50%", value_parser = units::parse_percent)]
    seeks: f64,
    /// How much of a video is watched at a stretch, on average. Less means more abandonment
    #[arg(long, value_name = "PERCENT", default_value = "10%", value_parser = units::parse_percent)]
    watched: f64,
    /// The share of titles that come out during the run, to a burst of interest
    #[arg(long, value_name = "PERCENT", default_value = "10%", value_parser = units::parse_percent)]
    new_releases: f64,
    /// How much a title's popularity typically changes in a day
    #[arg(long, value_name = "PERCENT", default_value = "20%", value_parser = units::parse_percent)]
    drift: f64,
    /// How often five hours' worth of viewers rush to one title
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(..=1000))]
    flash_crowds: u32,
    /// Give this many edges tastes of their own, for `replay --edges` with the same number
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=1000))]
    edges: u32,
    /// The share of an edge's viewers who watch titles of its own. At 100%, no two edges share a title
    #[arg(long, value_name = "PERCENT", default_value = "100%", requires = "edges", value_parser = units::parse_percent)]
    own_taste: f64,
}

impl Generate {
    pub fn run(self) -> anyhow::Result<()> {
        let hours = self.duration.as_secs() / 3600;
        ensure!(
            (1..=24 * 3660).contains(&hours),
            "--duration must be from 1h to 10y"
        );
        ensure!(
            (20..=86_400).contains(&self.length.as_secs()),
            "--length must be from 20s to 24h"
        );
        ensure!(
            (0.0..=5.0).contains(&self.zipf),
            "--zipf must be from 0 to 5"
        );
        ensure!(
            self.seeks <= 0.99,
            "--seeks must be at most 99%, or no viewer would ever leave"
        );
        ensure!(
            self.edges <= self.videos,
            "--edges must be at most --videos, so that each edge has a title of its own"
        );
        let recipe = Recipe {
            seed: self.seed,
            videos: self.videos,
            viewers: self.viewers,
            hours: hours as u32,
            mean_length_s: self.length.as_secs_f64(),
            renditions: self.renditions,
            zipf: self.zipf,
            hot_spots: self.hot_spots,
            seek_share: self.seeks,
            watched_share: self.watched,
            new_share: self.new_releases,
            drift: self.drift,
            flash_crowds: self.flash_crowds,
            edges: self.edges,
            own_taste: self.own_taste,
        };

        let folder = self.folder.display();
        let paths = ["catalog.csv", "plays.csv"].map(|name| self.folder.join(name));
        ensure!(
            !paths.iter().any(|path| path.exists()),
            "{folder} has a workload already"
        );
        fs::create_dir_all(&self.folder).with_context(|| format!("cannot make {folder}"))?;
        let [catalog, plays] = paths.map(|path| {
            File::create_new(&path).with_context(|| format!("cannot write {}", path.display()))
        });
        let viewers = generate(&recipe, catalog?, plays?)?;
        say(format!(
            "Wrote {} videos and {viewers} viewers to {folder}",
            self.videos
        ))
    }
}
