//! Removing what deletions and interrupted writes leave behind.

use std::time::{Duration, SystemTime};

use super::{Deployment, TOMBSTONE_AGE};

/// An upload that nothing points to after this long will never be committed.
const ABANDONED_AFTER: Duration = Duration::from_hours(24);

impl Deployment {
    /// Any number of replicas may do this at once.
    pub async fn sweep(&self) -> anyhow::Result<()> {
        // The latest session renewal gives the time by NATS's own clock. This machine's clock may
        // be wrong.
        self.sweep_at(self.leases.bucket.last_written_at().await?)
            .await
    }

    pub(super) async fn sweep_at(&self, now: SystemTime) -> anyhow::Result<()> {
        let ago = |age| now.checked_sub(age).unwrap_or(SystemTime::UNIX_EPOCH);
        for bucket in [&self.records.bucket, &self.leases.bucket] {
            bucket.remove_tombstones(ago(TOMBSTONE_AGE)).await?;
        }
        for name in self.blobs.settled_before(ago(ABANDONED_AFTER)).await? {
            let is_used = match self.leases.uses(&name).await? {
                Some(is_used) => is_used,
                None => self.records.uses(&name).await?,
            };
            if !is_used {
                self.blobs.remove(&name).await;
            }
        }
        Ok(())
    }
}
