//! Each paper's headline experiment, rerun on the engine that the server runs. All are seeded.
//! `docs/papers.md` says what the papers leave open, and what was chosen there.

mod deca;
mod domical;
mod layered;
mod lazy;
mod lrlfu;

use std::{ops::Range, sync::Arc, time::Duration};

use fastrand::Rng;
use serde::Serialize;

use super::{
    logs::{
        Workload,
        workload::{Play, Run},
    },
    replay::{Figures, Local, Service, replay, replay_timed},
};
use crate::{
    engine::{Overrides, Session},
    model::{Catalog, Fingerprint, Rendition, Time, Video, VideoSpec},
};

/// A paper's name, and its experiment.
pub type Experiment = (&'static str, fn() -> anyhow::Result<Vec<Finding>>);

pub const EXPERIMENTS: [Experiment; 5] = [
    ("lrlfu", lrlfu::run),
    ("lazy", lazy::run),
    ("layered", layered::run),
    ("domical", domical::run),
    ("deca", deca::run),
];

#[derive(Debug, Serialize)]
pub struct Finding {
    pub measure: String,
    /// What the paper says of it, if anything.
    pub reported: &'static str,
    pub ours: Vec<f64>,
}

fn finding(
    measure: impl Into<String>,
    reported: &'static str,
    ours: impl IntoIterator<Item = f64>,
) -> Finding {
    Finding {
        measure: measure.into(),
        reported,
        ours: ours.into_iter().collect(),
    }
}

/// Ranks from 0, drawn with chances that fall as a power of the rank.
struct Zipf {
    totals: Vec<f64>,
}

impl Zipf {
    fn new(count: usize, exponent: f64) -> Self {
        let add = |total: &mut f64, rank: usize| {
            *total += (rank as f64).powf(-exponent);
            Some(*total)
        };
        Self {
            totals: (1..=count).scan(0.0, add).collect(),
        }
    }

    fn total(&self) -> f64 {
        self.totals[self.totals.len() - 1]
    }

    fn chance(&self, rank: usize) -> f64 {
        (self.totals[rank]
            - rank
                .checked_sub(1)
                .map_or(0.0, |before| self.totals[before]))
            / self.total()
    }

    fn draw(&self, random: &mut Rng) -> usize {
        let draw = random.f64() * self.total();
        self.totals.partition_point(|&total| total < draw)
    }
}

/// GOPs of one length, at a constant bit rate.
fn steady(count: u64, gop_s: f64, rate_bps: u64) -> Run {
    Run {
        count,
        duration: Duration::from_secs_f64(gop_s),
        size: (gop_s * rate_bps as f64 / 8.0).round() as u64,
    }
}

/// A catalogue, and all its renditions in the order of the specs.
fn catalog(
    specs: impl IntoIterator<Item = VideoSpec>,
) -> anyhow::Result<(Catalog, Vec<Arc<Rendition>>)> {
    let videos: Vec<Video> = specs
        .into_iter()
        .map(|spec| Video::new(&spec))
        .collect::<Result<_, _>>()?;
    let renditions = videos
        .iter()
        .flat_map(|video| video.renditions.clone())
        .collect();
    let mut catalog = Catalog::default();
    catalog.put_all(videos)?;
    Ok((catalog, renditions))
}

/// The play of a viewer who comes only once. Viewers are spread over a group by their numbers.
fn play(viewer: usize, time_s: f64, rendition: &Arc<Rendition>, gops: Range<u32>) -> Play {
    Play {
        time: Time::ZERO + Duration::from_secs_f64(time_s),
        line: viewer,
        session: Session(Some(Fingerprint(viewer as u64))),
        rendition: Arc::clone(rendition),
        gops,
    }
}

/// None of the papers but DECA's has early starts.
fn exact_starts() -> Overrides {
    Overrides {
        max_shift: Some(Duration::ZERO),
        ..Overrides::default()
    }
}

fn run_at_once(workload: &Workload, overrides: &Overrides) -> anyhow::Result<Figures> {
    let settings = overrides.resolve()?;
    replay(
        workload,
        settings.rules,
        &mut Local::new(settings),
        &mut |_| {},
    )
}

fn run_timed(workload: &Workload, caches: &[(String, Overrides)]) -> anyhow::Result<Figures> {
    let mut locals = Local::group(caches)?;
    let services = Service::all(&mut locals);
    replay_timed(
        workload,
        &caches[0].1.resolve()?,
        false,
        services,
        &mut |_| {},
    )
}
