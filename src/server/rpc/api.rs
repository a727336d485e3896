//! The state that the four gRPC services share.

use std::sync::Arc;

use crate::server::{
    auth::Caller,
    replica::{Owner, Replica},
    state::node::Node,
};

#[derive(Clone)]
pub struct Api {
    pub node: Arc<Node>,
    pub replica: Option<Arc<Replica>>,
}

impl Api {
    /// The replica to forward a call to. `None` if the cache is for this server to answer.
    pub fn owner(&self, caller: &Caller, cache: &str) -> Result<Option<Owner>, tonic::Status> {
        self.replica
            .as_ref()
            .map_or(Ok(None), |replica| replica.owner(caller, cache))
    }
}
