mod edge;
mod messages;
mod origin;
mod process;
mod rig;
mod server;

pub use edge::ModelEdge;
pub use messages::*;
pub use origin::Origin;
pub use process::*;
pub use rig::*;
pub use server::{Metrics, Server};
