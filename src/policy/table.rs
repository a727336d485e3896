//! The table of policies. To add one, write its eviction order or its planner, and add a row here.

use std::{fmt, str::FromStr};

use super::{
    eviction::{Balanced, ByTitle, DynSimple, Eviction, Lazy, Lru, S3Fifo, TwoAreas},
    planner::Planner,
    settings::{PolicySettings, named},
};
use crate::model::Time;

/// Which other caches of its group a cache depends on. The caches are ordered by their contention
/// ratios.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cooperation {
    /// None.
    Greedy,
    /// All the others, unless it is the first.
    AroundCore,
    /// Those before it.
    Ordered,
}

struct Row {
    eviction: fn(&PolicySettings, Time) -> Box<dyn Eviction>,
    planner: fn(&PolicySettings) -> Option<Planner>,
    cooperation: Cooperation,
    learns_from_fleet: bool,
}

impl Row {
    /// What a row has unless it says otherwise.
    const PLAIN_LRU: Self = Self {
        eviction: |_, _| Box::new(Lru::default()),
        planner: |_| None,
        cooperation: Cooperation::Greedy,
        learns_from_fleet: false,
    };
}

macro_rules! policies {
    ($($variant:ident $name:literal { $($field:ident: $value:expr),* $(,)? })*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Policy {
            $($variant),*
        }

        impl Policy {
            pub const ALL: [Self; [$($name),*].len()] = [$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),*
                }
            }

            fn row(self) -> Row {
                match self {
                    $(Self::$variant => Row { $($field: $value,)* ..Row::PLAIN_LRU }),*
                }
            }
        }
    };
}

// The first is the default.
policies! {
    Deca "deca" { planner: |_| Some(Planner::Deca), learns_from_fleet: true }
    Lru "lru" {}
    S3Fifo "s3fifo" { eviction: |settings, _| Box::new(S3Fifo::new(settings)) }
    Balanced "balanced" {
        eviction: |settings, now| Box::new(Balanced::new(settings, now)),
        learns_from_fleet: true,
    }
    Lrlfu "lrlfu" { eviction: |settings, now| ByTitle::boxed(TwoAreas::LRLFU, settings, now) }
    LruI "lru-i" { eviction: |settings, now| ByTitle::boxed(TwoAreas::LRU_I, settings, now) }
    Lazy "lazy" { eviction: |settings, now| ByTitle::boxed(Lazy, settings, now) }
    Uniform "uniform" { eviction: |settings, now| ByTitle::boxed(TwoAreas::UNIFORM, settings, now) }
    Exponential "exponential" {
        eviction: |settings, now| ByTitle::boxed(TwoAreas::EXPONENTIAL, settings, now),
    }
    Layered "layered" { planner: |settings| Some(Planner::Layered(settings.utility)) }
    DynSimple "dynsimple" { eviction: |settings, now| ByTitle::boxed(DynSimple, settings, now) }
    ContCoop "cont-coop" {
        eviction: |settings, now| ByTitle::boxed(DynSimple, settings, now),
        cooperation: Cooperation::AroundCore,
    }
    Domical "domical" {
        eviction: |settings, now| ByTitle::boxed(DynSimple, settings, now),
        cooperation: Cooperation::Ordered,
    }
    Papa "papa" {
        planner: |settings| Some(Planner::Papa {
            segment_gops: settings.segment_gops.unwrap_or(2 * settings.prefix_gops),
        }),
    }
    Wgop "wgop" { planner: |_| Some(Planner::Wgop) }
}

impl Policy {
    /// A new, empty eviction order for L1.
    pub fn eviction(self, settings: &PolicySettings, now: Time) -> Box<dyn Eviction> {
        (self.row().eviction)(settings, now)
    }

    /// `None` if the policy has no L2.
    pub fn planner(self, settings: &PolicySettings) -> Option<Planner> {
        (self.row().planner)(settings)
    }

    pub fn cooperation(self) -> Cooperation {
        self.row().cooperation
    }

    /// The other policies only add to what their fleet knows.
    pub fn learns_from_fleet(self) -> bool {
        self.row().learns_from_fleet
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self::ALL[0]
    }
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
