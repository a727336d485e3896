//! Caching policies. Each has an eviction order for L1, the part of a cache that misses fill. Some
//! also have a planner, which chooses what the rest, L2, holds.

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
