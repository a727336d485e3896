//! What a server knows: its caches and its catalogue, and how they are changed, saved and restored.

pub mod cache_handle;
pub mod checkpoints;
pub mod fleets;
pub mod node;
pub mod ownership;
mod planning;
pub mod recovery;
pub mod settings_change;
mod throttled;
pub mod write_state;
pub mod writer;
