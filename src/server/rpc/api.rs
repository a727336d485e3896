//! The state that the four gRPC services share.

use std::sync::Arc;

use crate::server::{
    auth::Caller,
    replica::{Owner, Replica},
    state::{cache_handle::CacheHandle, checkpoints, fleets::Members, node::Node},
};

#[derive(Clone)]
pub struct Api {
    pub node: Arc<Node>,
    pub replica: Option<Arc<Replica>>,
}

impl Api {
    /// The caches of every fleet, on all replicas.
    pub fn fleets(&self) -> Members {
        let hosted = || {
            let caches = self.node.caches().into_iter();
            let member = |handle: Arc<CacheHandle>| {
                let fleet = handle.read(|cache| cache.settings().fleet.clone())?;
                Some((fleet, handle.name.to_string()))
            };
            caches.filter_map(member).collect()
        };
        let mut fleets = Members::new();
        for (fleet, cache) in (self.replica.as_ref()).map_or_else(hosted, |it| it.fleet_members()) {
            fleets.entry(fleet).or_default().insert(cache);
        }
        fleets
    }

    /// Saves a checkpoint of one cache now.
    pub async fn save(&self, handle: &Arc<CacheHandle>) -> Result<(), tonic::Status> {
        match &self.replica {
            Some(replica) => replica.save(handle).await,
            None => checkpoints::save(&self.node, Arc::clone(handle)).await,
        }
    }

    /// The replica to forward a call to. `None` if the cache is for this server to answer.
    pub fn owner(&self, caller: &Caller, cache: &str) -> Result<Option<Owner>, tonic::Status> {
        self.replica
            .as_ref()
            .map_or(Ok(None), |replica| replica.owner(caller, cache))
    }
}
