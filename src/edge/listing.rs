//! Finding all that the edge holds.

use foldhash::HashSet;

use super::{Edge, Sidecar, inventory::Stored, key};
use crate::{client::Error, model::Key, wire::pb};

/// An edge that cannot list is asked about each object that the sidecar or the ledger knows of.
pub async fn list(sidecar: &Sidecar, had_gap: bool) -> anyhow::Result<Vec<(Key, Stored)>> {
    if had_gap {
        sidecar.on_edge(|edge| edge.drop_unseen()).await?;
        // A copy that was found in the meantime may just have been dropped.
        sidecar.inventory.lock().begin_listing();
    }
    if let Some(listed) = sidecar.on_edge(|edge| edge.list()).await? {
        return Ok(listed);
    }
    let mut candidates: HashSet<Key> = sidecar.inventory.lock().keys().cloned().collect();
    let request = pb::ListHeldRequest {
        cache: sidecar.client.cache().into(),
    };
    let mut pages = sidecar
        .client
        .connection()
        .sync()
        .list_held(request)
        .await
        .map_err(Error::from)?
        .into_inner();
    while let Some(page) = pages.message().await.map_err(Error::from)? {
        for held in page.objects {
            if let Some(pb::object_ref::Name::Key(key)) = held.object.and_then(|object| object.name)
            {
                candidates.extend(key::parse(&key::show(&key.into())));
            }
        }
    }
    let find_each = move |edge: &dyn Edge| {
        let find = |key: Key| {
            edge.find(&key)
                .map(|found| found.map(|stored| (key, stored)))
                .transpose()
        };
        candidates.into_iter().filter_map(find).collect()
    };
    sidecar.on_edge(find_each).await
}
