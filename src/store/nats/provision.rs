//! How many copies new buckets get, and how large they may grow.

use async_nats::jetstream::Context;

use super::{Access, bucket::Provision};

/// For all buckets together, where the account requires a limit and the config gives none.
const DEFAULT_MAX_BYTES: u64 = 2 << 30;
/// The percentages of the blobs, the records and the leases.
const SHARES: [u64; 3] = [70, 28, 2];

/// For the blobs, the records and the leases.
pub async fn for_buckets(context: &Context, access: &Access) -> anyhow::Result<[Provision; 3]> {
    let is_cluster = context.client().server_info().cluster.is_some();
    let copies = access.copies.unwrap_or(if is_cluster { 3 } else { 1 });
    let account = context.query_account().await?;
    // An account with tiers has its limits for each number of copies, and does not count the copies.
    let (limits, counted) = match account.tiers.get(&format!("R{copies}")) {
        Some(tier) => (&tier.limits, 1),
        None => (&account.limits, copies as u64),
    };
    let positive = |bytes: Option<i64>| u64::try_from(bytes?).ok().filter(|&bytes| bytes > 0);
    let fitting = || {
        let half_of_account = positive(limits.max_storage).map(|bytes| bytes / counted / 2);
        let bounds = [half_of_account, positive(limits.storage_max_stream_bytes)];
        bounds
            .into_iter()
            .flatten()
            .fold(DEFAULT_MAX_BYTES, u64::min)
    };
    let total = access
        .max_bytes
        .or_else(|| limits.max_bytes_required.then(fitting));
    Ok(SHARES.map(|percent| Provision {
        copies,
        max_bytes: (total.unwrap_or(0) / 100 * percent) as i64,
    }))
}
