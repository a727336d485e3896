//! The store that replicas share: two key-value buckets and an object store in NATS JetStream.
//!
//! `docs/replicas.md` describes the format. All agreement is JetStream's compare-and-set.

mod access;
mod blobs;
mod bucket;
mod leases;
mod provision;
mod records;
mod restore;
mod sweep;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use access::{Access, Address};
use anyhow::Context;
use async_nats::{Client, jetstream};
pub use blobs::Damaged;
pub use bucket::{Cursor, Revised, RolledBack, token};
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
    access: Access,
}

impl Deployment {
    /// Connects, and makes the buckets that are missing.
    pub async fn open(address: &Address, access: &Access) -> anyhow::Result<Self> {
        let client = access.connect(address).await?;
        let deadline = Instant::now() + OPEN_TIMEOUT;
        let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(500));
        loop {
            match Self::open_buckets(&client, &address.name, access).await {
                Err(_) if Instant::now() < deadline => backoff.pause().await,
                opened => {
                    // A server without JetStream passes requests on to those of its cluster that have it.
                    let has_jetstream = client.server_info().jetstream;
                    let hint = if has_jetstream {
                        ""
                    } else {
                        ", which may not have JetStream enabled"
                    };
                    return opened
                        .with_context(|| format!("cannot open the buckets of {address}{hint}"));
                }
            }
        }
    }

    /// Makes the buckets again, if NATS has come back without them.
    pub async fn make_missing_buckets(&self) -> anyhow::Result<()> {
        check_connection(&self.client)?;
        Self::open_buckets(&self.client, &self.name, &self.access)
            .await
            .map(drop)
    }

    async fn open_buckets(client: &Client, name: &str, access: &Access) -> anyhow::Result<Self> {
        let mut context = jetstream::new(client.clone());
        context.set_timeout(REQUEST_TIMEOUT);
        let [for_blobs, for_records, for_leases] = provision::for_buckets(&context, access).await?;
        let blobs = Blobs::open(&context, format!("{name}_blobs"), for_blobs).await?;
        let bucket = async |part, provision| {
            Bucket::open(&context, format!("{name}_{part}"), provision).await
        };
        Ok(Self {
            name: name.into(),
            client: client.clone(),
            records: Records::new(bucket("records", for_records).await?, blobs.clone()),
            leases: Leases::new(bucket("leases", for_leases).await?, blobs.clone()),
            blobs,
            access: access.clone(),
        })
    }

    pub fn is_connected(&self) -> bool {
        check_connection(&self.client).is_ok()
    }
}
