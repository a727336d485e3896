//! Planners. Each picks what L2 should hold, from how often playback starts at each GOP.

mod deca;
mod demand;
mod layered;
mod papa;
mod plan;
mod wgop;

pub use demand::{Demand, Stretch};
pub use layered::plan as pack_layers;
pub use plan::{Plan, PlanSummary};

use super::settings::Utility;
use crate::model::{Bytes, StartRules};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Planner {
    Deca,
    Layered(Utility),
    Papa { segment_gops: u32 },
    Wgop,
}

impl Planner {
    /// Picks what L2 should hold within a budget, best first. It runs with no lock held.
    /// `rules` gives the start rules for the demand at an index.
    pub fn plan<'a>(
        self,
        demands: &'a [Demand],
        rules: &dyn Fn(usize) -> &'a StartRules,
        budget: Bytes,
    ) -> Vec<Stretch> {
        match self {
            Self::Deca => deca::plan(demands, rules, budget),
            Self::Layered(utility) => layered::plan(demands, utility, budget),
            Self::Papa { segment_gops } => {
                papa::plan(demands, rules(0).prefix_gops, segment_gops, budget)
            }
            Self::Wgop => wgop::plan(demands, budget),
        }
    }
}
