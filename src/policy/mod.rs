//! Caching policies. Each has an eviction order for L1, the part of a cache that misses fill. Some
//! also have a planner, which chooses what the rest, L2, holds.

mod arrivals;
mod curve;
mod eviction;
pub mod fleet;
mod ghost_list;
mod planner;
mod popularity;
mod sampled_lru;
mod settings;
mod table;

pub use curve::{Counts, Curve, Profile};
pub use eviction::{DemandEvent, Eviction, EvictionContext, InsertHint, SlotState};
pub use planner::{Demand, Plan, PlanSummary, Planner, Stretch, pack_layers};
pub use popularity::{Drift, Popularity};
pub use sampled_lru::SampledLru;
pub use settings::{PolicySettings, Utility};
pub use table::{Cooperation, Policy};
