//! What to keep. A policy is an eviction order for L1 and, if it has an L2, a planner.

mod eviction;
mod planner;
pub mod popularity;
mod settings;
mod table;

pub use eviction::{DemandEvent, Eviction, EvictionContext, InsertHint, SlotState};
pub use planner::{Demand, Plan, PlanSummary, Planner, Stretch, pack_layers};
pub use popularity::Popularity;
pub use settings::{PolicySettings, Utility};
pub use table::{Cooperation, Policy};
