mod edge;
mod messages;
mod origin;
mod process;
mod server;

pub use edge::ModelEdge;
pub use messages::*;
pub use origin::Origin;
pub use process::*;
pub use server::Server;
