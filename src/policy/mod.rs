//! What to keep. A policy is an eviction order for L1 and, if it has an L2, a planner.

mod balanced;
mod deca;
mod eviction;
mod ghost_list;
mod layered;
mod lru;
mod papa;
mod planner;
pub mod popularity;
mod s3fifo;
mod state_codec;
mod titles;
mod wgop;

use std::{fmt, str::FromStr};

pub use eviction::{
    DemandEvent, Eviction, EvictionContext, InsertHint, Learner, SlotState, Tuning,
};
pub use layered::{Utility, plan as pack_layers};
pub use planner::{Demand, Planner, Stretch};
pub use popularity::Popularity;

use self::titles::{ByTitle, DynSimple, Lazy, TwoAreas};
use crate::model::Time;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    Deca,
    Lru,
    S3Fifo,
    Balanced,
    Lrlfu,
    LruI,
    Lazy,
    Uniform,
    Exponential,
    Layered,
    DynSimple,
    ContCoop,
    Domical,
    Papa,
    Wgop,
}

impl Policy {
    pub const ALL: [Self; 15] = [
        Self::Deca,
        Self::Lru,
        Self::S3Fifo,
        Self::Balanced,
        Self::Lrlfu,
        Self::LruI,
        Self::Lazy,
        Self::Uniform,
        Self::Exponential,
        Self::Layered,
        Self::DynSimple,
        Self::ContCoop,
        Self::Domical,
        Self::Papa,
        Self::Wgop,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Deca => "deca",
            Self::Lru => "lru",
            Self::S3Fifo => "s3fifo",
            Self::Balanced => "balanced",
            Self::Lrlfu => "lrlfu",
            Self::LruI => "lru-i",
            Self::Lazy => "lazy",
            Self::Uniform => "uniform",
            Self::Exponential => "exponential",
            Self::Layered => "layered",
            Self::DynSimple => "dynsimple",
            Self::ContCoop => "cont-coop",
            Self::Domical => "domical",
            Self::Papa => "papa",
            Self::Wgop => "wgop",
        }
    }

    pub fn eviction(self, tuning: Tuning, now: Time) -> Box<dyn Eviction> {
        let mut eviction: Box<dyn Eviction> = match self {
            Self::Deca | Self::Lru | Self::Layered | Self::Papa | Self::Wgop => {
                Box::new(lru::Lru::default())
            }
            Self::S3Fifo => Box::new(s3fifo::S3Fifo::default()),
            Self::Balanced => Box::new(balanced::Balanced::new(tuning, now)),
            Self::Lrlfu => ByTitle::boxed(TwoAreas::LRLFU, tuning, now),
            Self::LruI => ByTitle::boxed(TwoAreas::LRU_I, tuning, now),
            Self::Uniform => ByTitle::boxed(TwoAreas::UNIFORM, tuning, now),
            Self::Exponential => ByTitle::boxed(TwoAreas::EXPONENTIAL, tuning, now),
            Self::Lazy => ByTitle::boxed(Lazy, tuning, now),
            Self::DynSimple | Self::ContCoop | Self::Domical => {
                ByTitle::boxed(DynSimple, tuning, now)
            }
        };
        eviction.tune(tuning);
        eviction
    }

    pub fn planner(self, tuning: Tuning) -> Option<Planner> {
        match self {
            Self::Deca => Some(Planner::Deca),
            Self::Layered => Some(Planner::Layered(tuning.utility)),
            Self::Papa => Some(Planner::Papa {
                segment_gops: tuning.segment_gops.unwrap_or(2 * tuning.prefix_gops),
            }),
            Self::Wgop => Some(Planner::Wgop),
            _ => None,
        }
    }

    pub fn cooperation(self) -> Cooperation {
        match self {
            Self::ContCoop => Cooperation::AroundCore,
            Self::Domical => Cooperation::Ordered,
            _ => Cooperation::Greedy,
        }
    }
}

/// On which caches of its group a cache depends. They are ordered by their contention ratios.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cooperation {
    /// On none.
    Greedy,
    /// On all others, unless it is the first.
    AroundCore,
    /// On those before it.
    Ordered,
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        named("a policy", name, &Self::ALL, Self::name)
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

fn named<T: Copy>(
    kind: &str,
    name: &str,
    all: &[T],
    name_of: fn(T) -> &'static str,
) -> Result<T, String> {
    let found = all.iter().copied().find(|&one| name_of(one) == name.trim());
    found.ok_or_else(|| {
        let known: Vec<_> = all.iter().copied().map(name_of).collect();
        format!("{name:?} is not {kind}; there are: {}", known.join(", "))
    })
}
