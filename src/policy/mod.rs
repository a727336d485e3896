//! What to keep. A policy is an eviction order for L1 and, if it has an L2, a planner.

mod balanced;
mod deca;
mod eviction;
mod lru;
pub mod popularity;
mod s3fifo;
mod sizes;

use std::{fmt, ops::Range, str::FromStr, sync::Arc};

pub use eviction::{Demanded, Eviction, Learner, Outlook, Standing, Tuning, Warmth};
pub use popularity::Popularity;

use crate::model::{Bytes, Rendition, StartRules, Time};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    Deca,
    Lru,
    S3Fifo,
    Balanced,
}

impl Policy {
    pub const ALL: [Self; 4] = [Self::Deca, Self::Lru, Self::S3Fifo, Self::Balanced];

    pub fn name(self) -> &'static str {
        match self {
            Self::Deca => "deca",
            Self::Lru => "lru",
            Self::S3Fifo => "s3fifo",
            Self::Balanced => "balanced",
        }
    }

    pub fn eviction(self, tuning: Tuning, now: Time) -> Box<dyn Eviction> {
        let mut eviction: Box<dyn Eviction> = match self {
            Self::Deca | Self::Lru => Box::new(lru::Lru::default()),
            Self::S3Fifo => Box::new(s3fifo::S3Fifo::default()),
            Self::Balanced => Box::new(balanced::Balanced::new(tuning, now)),
        };
        eviction.tune(tuning);
        eviction
    }

    pub fn planner(self) -> Option<Planner> {
        match self {
            Self::Deca => Some(deca::plan),
            Self::Lru | Self::S3Fifo | Self::Balanced => None,
        }
    }
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|p| p.name() == name.trim());
        found.ok_or_else(|| {
            let known = Self::ALL.map(Self::name).join(", ");
            format!("{name:?} is not a policy; there are: {known}")
        })
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Picks what L2 should hold within a budget, best first. It runs with no lock held.
pub type Planner = fn(&[Demand], &StartRules, Bytes) -> Vec<Stretch>;

/// How often playback starts in a rendition.
#[derive(Debug, Clone)]
pub struct Demand {
    pub rendition: Arc<Rendition>,
    /// GOPs by rising number, each with its count. Those with no starts are left out.
    pub starts: Vec<(u32, f32)>,
    /// What a count of 1 weighs.
    pub worth: f64,
}

impl Demand {
    /// From a count for every GOP.
    pub fn new(rendition: Arc<Rendition>, counts: &[f32], worth: f64) -> Self {
        let mut starts = Vec::with_capacity(counts.iter().filter(|&&count| count > 0.0).count());
        starts.extend(
            (0..)
                .zip(counts.iter().copied())
                .filter(|&(_, count)| count > 0.0),
        );
        Self {
            rendition,
            starts,
            worth,
        }
    }
}

/// Consecutive GOPs of the rendition at `demand` in the planner's input.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stretch {
    pub demand: usize,
    pub gops: Range<u32>,
}
