//! Which replicas are alive, which of them owns each cache, and where its checkpoint is.
//!
//! A cache's lease names a session, and holds for as long as that does. So a replica renews one
//! key, however many caches it owns.

use std::time::Duration;

use prost::Message;

use super::{
    Revised,
    blobs::{Blobs, Pointer},
    bucket::{Bucket, Cursor, token},
};

pub struct Leases {
    pub(super) bucket: Bucket,
    blobs: Blobs,
}

/// One replica's membership of the deployment, from joining to leaving. The default value means no
/// session.
#[derive(Clone, PartialEq, Message)]
pub struct Session {
    #[prost(string, tag = "1")]
    pub url: String,
    /// Random, and never 0.
    #[prost(fixed64, tag = "2")]
    pub id: u64,
    #[prost(uint64, tag = "3")]
    pub lease_ms: u64,
    /// It hands its caches over, and takes none.
    #[prost(bool, tag = "4")]
    pub is_leaving: bool,
    /// The requests a second of its caches. Unset until it has been measured.
    #[prost(uint64, optional, tag = "5")]
    pub load: Option<u64>,
}

/// A cache's lease. A checkpoint is committed by a compare-and-swap on this record, which a former
/// owner cannot win.
#[derive(Clone, PartialEq, Message)]
pub struct OwnerRecord {
    #[prost(string, tag = "1")]
    pub cache: String,
    /// The incarnation of the cache that the checkpoint belongs to. 0 once the cache is deleted.
    #[prost(fixed64, tag = "2")]
    pub incarnation: u64,
    #[prost(string, tag = "3")]
    pub owner_url: String,
    /// 0 once the owner has handed the cache over, and the checkpoint holds all that happened.
    #[prost(fixed64, tag = "4")]
    pub owner_session: u64,
    /// Rises with each owner.
    #[prost(uint64, tag = "5")]
    pub term: u64,
    /// Above every sequence number that the cache had used when this was written.
    #[prost(uint64, tag = "6")]
    pub next_number: u64,
    #[prost(message, optional, tag = "7")]
    checkpoint: Option<Pointer>,
    /// The term in which the checkpoint was written.
    #[prost(uint64, tag = "8")]
    checkpoint_term: u64,
    /// The replica that it was moved to for its load. Empty if the hash of its name places it.
    #[prost(string, tag = "9")]
    pub placed_at: String,
}

pub enum LeaseChange {
    Session(Session),
    OwnerRecord(OwnerRecord),
}

impl Session {
    pub fn ended(url: &str) -> Self {
        Self {
            url: url.into(),
            ..Self::default()
        }
    }

    pub fn lease(&self) -> Duration {
        Duration::from_millis(self.lease_ms)
    }
}

impl OwnerRecord {
    pub fn without_checkpoint(self) -> Self {
        Self {
            checkpoint: None,
            checkpoint_term: 0,
            ..self
        }
    }

    /// An owner alternates between two blobs, so it never overwrites the committed one. Their names
    /// include the term, so a former owner cannot overwrite them either.
    fn slots(&self, term: u64) -> [String; 2] {
        [0, 1].map(|slot| format!("checkpoint/{}/{term}/{slot}", self.cache))
    }

    fn points_to(&self, name: &str) -> bool {
        self.checkpoint
            .as_ref()
            .is_some_and(|blob| blob.name == name)
    }
}

impl Leases {
    pub(super) fn new(bucket: Bucket, blobs: Blobs) -> Self {
        Self { bucket, blobs }
    }

    /// The next changes after the cursor, and whether they are the last.
    pub async fn after(
        &self,
        cursor: Cursor,
    ) -> anyhow::Result<(Vec<(Cursor, LeaseChange)>, bool)> {
        let (entries, are_last) = self.bucket.after(cursor).await?;
        let mut changes = Vec::new();
        for entry in entries {
            let (value, is_tombstone) = if entry.key.starts_with("replica.") {
                let session = Session::decode(&*entry.value)?;
                let has_ended = session.id == 0;
                (LeaseChange::Session(session), has_ended)
            } else {
                let ownership = OwnerRecord::decode(&*entry.value)?;
                let is_deleted = ownership.incarnation == 0;
                (LeaseChange::OwnerRecord(ownership), is_deleted)
            };
            if is_tombstone {
                self.bucket.note_tombstone(&entry);
            }
            changes.push((entry.cursor(), value));
        }
        Ok((changes, are_last))
    }

    pub async fn session(&self, url: &str) -> anyhow::Result<Revised<Session>> {
        self.get(&session_key(url)).await
    }

    /// Returns the new revision, or `None` if the key is no longer at `revision`.
    pub async fn swap_session(
        &self,
        revision: u64,
        session: &Session,
    ) -> anyhow::Result<Option<u64>> {
        self.bucket
            .swap(
                &session_key(&session.url),
                revision,
                session.encode_to_vec(),
            )
            .await
    }

    pub async fn ownership(&self, cache: &str) -> anyhow::Result<Revised<OwnerRecord>> {
        let mut found: Revised<OwnerRecord> = self.get(&owner_key(cache)).await?;
        found.value.cache = cache.into();
        Ok(found)
    }

    /// Says whether `old` was still in force. If so, the objects that only it used are removed.
    pub async fn swap_ownership(
        &self,
        old: &Revised<OwnerRecord>,
        new: &OwnerRecord,
    ) -> anyhow::Result<bool> {
        let key = owner_key(&new.cache);
        if self
            .bucket
            .swap(&key, old.revision, new.encode_to_vec())
            .await?
            .is_none()
        {
            return Ok(false);
        }
        let mut past_terms = vec![old.value.term, old.value.checkpoint_term];
        past_terms.dedup();
        past_terms.retain(|&term| term != new.term && term != 0);
        let slots = past_terms.into_iter().flat_map(|term| new.slots(term));
        let unused: Vec<String> = slots.filter(|name| !new.points_to(name)).collect();
        let blobs = self.blobs.clone();
        tokio::spawn(async move {
            for name in unused {
                blobs.remove(&name).await;
            }
        });
        Ok(true)
    }

    /// Like [`Self::swap_ownership`], with a new checkpoint.
    pub async fn commit(
        &self,
        old: &Revised<OwnerRecord>,
        new: OwnerRecord,
        checkpoint: &[u8],
    ) -> anyhow::Result<bool> {
        let [first, second] = new.slots(new.term);
        let free = if old.value.points_to(&first) {
            second
        } else {
            first
        };
        let new = OwnerRecord {
            checkpoint: Some(self.blobs.put(free.clone(), checkpoint).await?),
            checkpoint_term: new.term,
            ..new
        };
        let is_committed = self.swap_ownership(old, &new).await?;
        // The swap that won may be an earlier one of ours, which had seemed to fail.
        if !is_committed && !self.ownership(&new.cache).await?.value.points_to(&free) {
            self.blobs.remove(&free).await;
        }
        Ok(is_committed)
    }

    pub async fn checkpoint(&self, ownership: &OwnerRecord) -> anyhow::Result<Option<Vec<u8>>> {
        match &ownership.checkpoint {
            Some(blob) => self.blobs.get(blob).await.map(Some),
            None => Ok(None),
        }
    }

    /// Whether a blob is a cache's checkpoint, or its owner may write to it. `None` if it is not
    /// named as a checkpoint is.
    pub(super) async fn uses(&self, blob: &str) -> anyhow::Result<Option<bool>> {
        let place = blob.strip_prefix("checkpoint/");
        let Some(cache) = place.and_then(|place| place.rsplitn(3, '/').nth(2)) else {
            return Ok(None);
        };
        let lease = self.ownership(cache).await?.value;
        let is_in_term = lease.slots(lease.term).iter().any(|slot| slot == blob);
        Ok(Some(is_in_term || lease.points_to(blob)))
    }

    async fn get<T: Message + Default>(&self, key: &str) -> anyhow::Result<Revised<T>> {
        let Revised { revision, value } = self.bucket.get(key).await?;
        Ok(Revised {
            revision,
            value: T::decode(value)?,
        })
    }
}

fn session_key(url: &str) -> String {
    format!("replica.{}", token(url))
}

fn owner_key(cache: &str) -> String {
    format!("owner.{}", token(cache))
}
