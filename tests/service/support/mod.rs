mod authority;
mod edge;
mod fleet;
mod messages;
mod nats;
mod origin;
mod process;
mod rig;
mod server;

pub use authority::Authority;
pub use edge::ModelEdge;
pub use fleet::{BusyEdge, Fleet};
pub use messages::*;
pub use nats::Nats;
pub use origin::Origin;
pub use process::*;
pub use rig::*;
pub use server::{Metrics, Server};
