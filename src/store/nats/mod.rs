//! The store that replicas share: two key-value buckets and an object store in NATS JetStream.
//!
//! `docs/replicas.md` describes the format. All agreement is JetStream's compare-and-set.

mod access;
mod blobs;
mod bucket;
mod leases;
mod records;
mod restore;
mod sweep;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use access::{Access, Address};
use anyhow::{Context, ensure};
use async_nats::{Client, jetstream};
pub use blobs::Damaged;
pub use bucket::{Revised, token};
pub use leases::{LeaseChange, Leases, OwnerRecord, Session};
pub use records::{Filed, Records};
pub use restore::restore;
use tokio::time::Instant;

use self::{
    blobs::Blobs,
    bucket::{Bucket, REQUEST_TIMEOUT, check_connection},
};
use crate::backoff::Backoff;

/// The mark of a deletion stays this long, for replicas that have yet to hear of it.
pub const TOMBSTONE_AGE: Duration = Duration::from_hours(7 * 24);
/// A NATS cluster takes connections some seconds before it has elected its leaders.
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Deployment {
    pub name: String,
    pub client: Client,
    pub records: Records,
    pub leases: Leases,
    blobs: Blobs,
}

impl Deployment {
    /// Connects, and makes the buckets that are missing.
    pub async fn open(address: &Address, access: &Access) -> anyhow::Result<Self> {
        let client = access.connect(address).await?;
        let info = client.server_info();
        ensure!(info.jetstream, "{address} does not have JetStream enabled");
        let copies = access
            .copies
            .unwrap_or(if info.cluster.is_some() { 3 } else { 1 });
        let deadline = Instant::now() + OPEN_TIMEOUT;
        let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(500));
        loop {
            match Self::open_buckets(&client, &address.name, copies).await {
                Err(_) if Instant::now() < deadline => backoff.pause().await,
                opened => {
                    return opened.with_context(|| format!("cannot open the buckets of {address}"));
                }
            }
        }
    }

    async fn open_buckets(client: &Client, name: &str, copies: usize) -> anyhow::Result<Self> {
        let mut context = jetstream::new(client.clone());
        context.set_timeout(REQUEST_TIMEOUT);
        let blobs = Blobs::open(&context, format!("{name}_blobs"), copies).await?;
        let bucket = async |part| Bucket::open(&context, format!("{name}_{part}"), copies).await;
        Ok(Self {
            name: name.into(),
            client: client.clone(),
            records: Records::new(bucket("records").await?, blobs.clone()),
            leases: Leases::new(bucket("leases").await?, blobs.clone()),
            blobs,
        })
    }

    pub fn is_connected(&self) -> bool {
        check_connection(&self.client).is_ok()
    }
}
