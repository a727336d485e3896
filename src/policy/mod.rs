//! What to keep. A policy is an eviction order for L1 and, if it has an L2, a planner.

mod deca;
mod lru;

use std::{fmt, ops::Range, str::FromStr, sync::Arc};

use crate::model::{Bytes, Rendition, StartRules};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    Deca,
    Lru,
}

impl Policy {
    pub const ALL: [Self; 2] = [Self::Deca, Self::Lru];

    pub fn name(self) -> &'static str {
        match self {
            Self::Deca => "deca",
            Self::Lru => "lru",
        }
    }

    pub fn eviction(self) -> Box<dyn Eviction> {
        match self {
            Self::Deca | Self::Lru => Box::new(lru::Lru::default()),
        }
    }

    pub fn planner(self) -> Option<Planner> {
        match self {
            Self::Deca => Some(deca::plan),
            Self::Lru => None,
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

/// A small number that the ledger gives a held object, and reuses once it is gone.
pub type Slot = u32;

/// Why an object enters L1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Warmth {
    /// A viewer just asked for it.
    Hot,
    /// Nothing speaks for it: the plan dropped it, or it was found on the disk.
    Cold,
}

/// The order in which L1 gives up its objects.
///
/// The caller inserts a slot once, and touches or removes only slots that it has inserted. The
/// implementer drops no slot by itself, and does the same for the same calls on every run.
pub trait Eviction: Send + fmt::Debug {
    fn insert(&mut self, slot: Slot, warmth: Warmth);
    fn touch(&mut self, slot: Slot);
    fn remove(&mut self, slot: Slot);
    /// The slot to give up next. It stays until it is removed.
    fn victim(&mut self) -> Option<Slot>;
    /// All slots, the next victim first.
    fn coldest_first(&self) -> Box<dyn Iterator<Item = Slot> + '_>;
}

/// Picks what L2 should hold within a budget, best first. It runs with no lock held.
pub type Planner = fn(&[Demand], &StartRules, Bytes) -> Vec<Stretch>;

/// How often playback starts in a rendition.
#[derive(Debug, Clone)]
pub struct Demand {
    pub rendition: Arc<Rendition>,
    /// GOPs by rising number, each with its weight. Those with no starts are left out.
    pub starts: Vec<(u32, f64)>,
}

/// Consecutive GOPs of the rendition at `demand` in the planner's input.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stretch {
    pub demand: usize,
    pub gops: Range<u32>,
}
