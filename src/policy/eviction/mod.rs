//! Eviction orders for L1. `contract` says what each must do.

mod balanced;
mod contract;
mod lru;
mod s3fifo;
mod state_codec;
mod titles;

pub use balanced::Balanced;
pub use contract::{DemandEvent, Eviction, EvictionContext, InsertHint, SlotState};
pub use lru::Lru;
pub use s3fifo::S3Fifo;
pub use titles::{ByTitle, DynSimple, Lazy, TwoAreas};
