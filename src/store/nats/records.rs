//! The catalogue and the settings, one record to a key.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use prost::Message;

use super::{
    blobs::{Blobs, Damaged, Pointer},
    bucket::{Bucket, Cursor, Entry, token},
};
use crate::store::{Kind, Record};

/// Larger values go into blobs. NATS's default limit is 1 MiB a message, and a read adds a third by
/// Base64.
const INLINE_BYTES: usize = 256 << 10;
/// A blob that seems lost is looked for once more after this, in case NATS was electing a leader.
const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub struct Records {
    pub(super) bucket: Bucket,
    blobs: Blobs,
}

#[derive(Clone, Message)]
pub struct Filed {
    #[prost(message, required, tag = "1")]
    pub record: Record,
    /// Tells a cache from an earlier one of its name. A bucket keeps only a key's last value, so
    /// a replica may never see the deletion between the two.
    #[prost(fixed64, tag = "2")]
    pub incarnation: u64,
    /// Where the record's value is, if it is large.
    #[prost(message, optional, tag = "3")]
    blob: Option<Pointer>,
    /// When NATS first took this write, in microseconds since 1970. It is stored only when a replica
    /// puts back a write that NATS has lost. On reading, it is always filled in.
    #[prost(uint64, tag = "4")]
    pub first_written: u64,
}

impl Filed {
    pub fn new(record: Record, incarnation: u64) -> Self {
        Self {
            record,
            incarnation,
            blob: None,
            first_written: 0,
        }
    }

    fn of(entry: &Entry) -> anyhow::Result<Self> {
        let decoded = Self::decode(entry.value.clone());
        let mut filed = decoded.with_context(|| format!("the key {} is damaged", entry.key))?;
        if filed.first_written == 0 {
            filed.first_written = entry.written_at.duration_since(UNIX_EPOCH)?.as_micros() as u64;
        }
        Ok(filed)
    }
}

impl From<Record> for Filed {
    fn from(record: Record) -> Self {
        Self::new(record, 0)
    }
}

impl Records {
    pub(super) fn new(bucket: Bucket, blobs: Blobs) -> Self {
        Self { bucket, blobs }
    }

    /// A batch of the records after the cursor, with deletions. The flag is true if the batch
    /// reaches the end of the bucket.
    pub async fn after(&self, cursor: Cursor) -> anyhow::Result<(Vec<(Cursor, Filed)>, bool)> {
        let (entries, are_last) = self.bucket.after(cursor).await?;
        let mut records = Vec::new();
        for entry in entries {
            let mut filed = Filed::of(&entry)?;
            let is_large = filed.blob.is_some();
            if let Some(blob) = filed.blob.take() {
                let fetched = self.blobs.get(&blob).await;
                // The record was replaced a moment ago, and its new version comes later in the
                // stream.
                if fetched.is_err() && self.bucket.get(&entry.key).await?.revision > entry.revision
                {
                    continue;
                }
                filed.record.value = match fetched {
                    Err(error) if error.is::<Damaged>() && filed.record.kind() == Kind::Video => {
                        self.look_again(&filed.record.name, &blob).await?
                    }
                    fetched => Some(fetched?),
                };
            } else if filed.record.value.is_none() {
                self.bucket.note_tombstone(&entry);
            }
            records.push((entry.cursor(), filed));
            if is_large {
                return Ok((records, false));
            }
        }
        Ok((records, are_last))
    }

    /// A video whose blob is lost counts as deleted. An error would block every replica at this
    /// record, and so also the put that could repair it.
    async fn look_again(&self, video: &str, blob: &Pointer) -> anyhow::Result<Option<Vec<u8>>> {
        tokio::time::sleep(RETRY_PAUSE).await;
        match self.blobs.get(blob).await {
            Err(error) if error.is::<Damaged>() => {
                tracing::error!(video, %error, "a video is lost from NATS; put it again");
                Ok(None)
            }
            fetched => fetched.map(Some),
        }
    }

    /// Writes a record, unless it was written after the revision `seen`. Says whether it did.
    pub async fn write(&self, mut filed: Filed, seen: u64) -> anyhow::Result<bool> {
        let key = key(&filed.record);
        let old = self.bucket.get(&key).await?;
        if old.revision > seen {
            return Ok(false);
        }
        if let Some(value) = filed
            .record
            .value
            .take_if(|value| value.len() > INLINE_BYTES)
        {
            let name = format!("{key}/{:016x}", fastrand::u64(..));
            filed.blob = Some(self.blobs.put(name, &value).await?);
        }
        let is_written = self
            .bucket
            .swap(&key, old.revision, filed.encode_to_vec())
            .await?
            .is_some();
        let unused = match is_written {
            true => Filed::decode(old.value).ok().and_then(|old| old.blob),
            false => filed.blob,
        };
        if let Some(blob) = unused {
            self.blobs.remove(&blob.name).await;
        }
        Ok(is_written)
    }

    /// Puts back a write that NATS has lost, unless it has that or a later one of the record. Says
    /// whether it did. `filed` is only called if there is something to write.
    pub async fn repair(
        &self,
        kind: Kind,
        name: &str,
        first_written: u64,
        filed: impl Fn() -> Filed,
    ) -> anyhow::Result<bool> {
        let key = key(&Record::deleted(kind, name));
        loop {
            let stored = self.bucket.last_of(&key).await?;
            if (stored.as_ref().map(Filed::of).transpose()?)
                .is_some_and(|it| it.first_written >= first_written)
            {
                return Ok(false);
            }
            let seen = stored.map_or(0, |entry| entry.revision);
            if self
                .write(
                    Filed {
                        first_written,
                        ..filed()
                    },
                    seen,
                )
                .await?
            {
                return Ok(true);
            }
        }
    }

    /// Whether a server has started on this store, or a restore to it has finished.
    pub async fn exist(&self) -> anyhow::Result<bool> {
        let meta = self
            .bucket
            .get(&key(&Record::deleted(Kind::Meta, "")))
            .await?;
        Ok(meta.revision > 0)
    }

    /// Whether a record points to a blob.
    pub(super) async fn uses(&self, blob: &str) -> anyhow::Result<bool> {
        let key = blob.split('/').next().unwrap_or_default();
        let filed = Filed::decode(self.bucket.get(key).await?.value)?;
        Ok(filed.blob.is_some_and(|pointer| pointer.name == blob))
    }

    pub(super) async fn clear(&self) -> anyhow::Result<()> {
        self.bucket.clear().await
    }
}

fn key(record: &Record) -> String {
    let kind = match record.kind() {
        Kind::Meta => return "meta".into(),
        Kind::Video => "video",
        Kind::Cache => "cache",
        Kind::Configured => "configured",
        Kind::Checkpoint => "checkpoint",
    };
    format!("{kind}.{}", token(&record.name))
}
