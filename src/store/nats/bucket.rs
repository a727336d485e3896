//! A key-value bucket that is read only from its leader, and written only by compare-and-set.
//!
//! The client's own `get` may be answered by a follower that lags. Its `watch` needs a consumer,
//! which goes silent for many seconds when its server is lost. So neither is used.

use std::{
    collections::BTreeMap,
    error::Error as _,
    iter,
    time::{Duration, SystemTime},
};

use anyhow::ensure;
use async_nats::{
    Client,
    connection::State,
    jetstream::{
        self, Context, ErrorCode,
        kv::{self, UpdateError, UpdateErrorKind},
        message::StreamMessage,
        stream::{RawMessageError, RawMessageErrorKind},
    },
};
use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;

pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// The most entries that are asked for at once.
const WINDOW: u64 = 64;
/// A new leader's clock may be this far behind the old one's.
const CLOCK_SKEW: Duration = Duration::from_millis(500);
/// Deletion markers beyond this number are left for a replica that starts later to remove.
const NOTED_TOMBSTONES: usize = 1 << 18;

/// A value, and the place of its write among all writes to its bucket.
#[derive(Debug, Clone, Default)]
pub struct Revised<T> {
    pub revision: u64,
    pub value: T,
}

/// How far a reader has got in a bucket.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Cursor {
    pub revision: u64,
    /// A bucket that has lost its latest writes uses their revisions again. The time tells the two
    /// writes apart.
    pub written_at: Option<SystemTime>,
}

/// The bucket no longer has a write that was read from it.
#[derive(Debug, thiserror::Error)]
#[error("NATS has lost writes that it had acknowledged")]
pub struct RolledBack;

/// What a new bucket is made with.
#[derive(Debug, Clone, Copy)]
pub struct Provision {
    pub copies: usize,
    /// 0 for no limit.
    pub max_bytes: i64,
}

pub struct Bucket {
    client: Client,
    store: kv::Store,
    /// The revision and time of each deletion marker, by its key.
    tombstones: Mutex<BTreeMap<String, (u64, SystemTime)>>,
}

pub struct Entry {
    pub key: String,
    pub revision: u64,
    pub value: Bytes,
    pub written_at: SystemTime,
}

impl Entry {
    pub fn cursor(&self) -> Cursor {
        Cursor {
            revision: self.revision,
            written_at: Some(self.written_at),
        }
    }
}

impl Bucket {
    pub async fn open(
        context: &Context,
        name: String,
        provision: Provision,
    ) -> anyhow::Result<Self> {
        let config = kv::Config {
            bucket: name.clone(),
            history: 1,
            num_replicas: provision.copies,
            max_bytes: provision.max_bytes,
            ..Default::default()
        };
        let store = match context.get_key_value(name).await {
            Ok(store) => store,
            Err(_) => context.create_key_value(config).await?,
        };
        Ok(Self {
            client: context.client(),
            store,
            tombstones: Mutex::default(),
        })
    }

    /// A key that was never written has revision 0 and no bytes.
    pub async fn get(&self, key: &str) -> anyhow::Result<Revised<Bytes>> {
        let found = self.last_of(key).await?;
        Ok(found.map_or_else(Revised::default, |entry| Revised {
            revision: entry.revision,
            value: entry.value,
        }))
    }

    pub async fn last_of(&self, key: &str) -> anyhow::Result<Option<Entry>> {
        check_connection(&self.client)?;
        let subject = format!("{}{key}", self.store.prefix);
        self.entry(
            self.store
                .stream
                .get_last_raw_message_by_subject(&subject)
                .await,
        )
    }

    /// Returns the new revision, or `None` if the key is no longer at `revision`. After an error
    /// the value may or may not have been written.
    pub async fn swap(
        &self,
        key: &str,
        revision: u64,
        value: Vec<u8>,
    ) -> anyhow::Result<Option<u64>> {
        check_connection(&self.client)?;
        match self.store.update(key, value.into(), revision).await {
            Ok(revision) => Ok(Some(revision)),
            Err(error) if is_conflict(&error) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// A batch of the entries after the cursor, oldest first. The flag is true if the batch reaches
    /// the end of the bucket. Fails with [`RolledBack`] if the cursor's own write is lost.
    pub async fn after(&self, cursor: Cursor) -> anyhow::Result<(Vec<Entry>, bool)> {
        let ((), batch) = tokio::try_join!(self.check(cursor), self.read_after(cursor.revision))?;
        Ok(batch)
    }

    async fn check(&self, cursor: Cursor) -> anyhow::Result<()> {
        let Some(written_at) = cursor.written_at else {
            return Ok(());
        };
        let is_kept = match self.first_from(cursor.revision).await? {
            Some(entry) if entry.revision == cursor.revision => entry.written_at == written_at,
            // A later write to its key has replaced it, or has replaced what took its revision.
            Some(_) => !self.has_newer_before(cursor.revision, written_at).await?,
            // It may have been a deletion marker that was swept.
            None => self.store.stream.get_info().await?.state.last_sequence >= cursor.revision,
        };
        ensure!(is_kept, RolledBack);
        Ok(())
    }

    /// Whether an entry before `revision` was written after `time`, which only a bucket that has used
    /// its revisions again can have. Times rise with revisions, so this searches for the last such entry.
    async fn has_newer_before(&self, revision: u64, time: SystemTime) -> anyhow::Result<bool> {
        let mut unseen = 1..revision;
        while !unseen.is_empty() {
            let middle = unseen.start.midpoint(unseen.end);
            match self.first_from(middle).await? {
                Some(entry) if entry.revision >= revision => unseen.end = middle,
                Some(entry) if entry.written_at > time + CLOCK_SKEW => return Ok(true),
                Some(entry) => unseen.start = entry.revision + 1,
                None => unseen.end = middle,
            }
        }
        Ok(false)
    }

    async fn read_after(&self, mut revision: u64) -> anyhow::Result<(Vec<Entry>, bool)> {
        let mut entries = Vec::new();
        while (entries.len() as u64) < WINDOW {
            // One at first, since most often there is nothing new.
            let width = entries.len().max(1) as u64;
            let asked = (1..=width).map(|offset| self.first_from(revision + offset));
            for found in try_join_all(asked).await? {
                let Some(entry) = found else {
                    return Ok((entries, true));
                };
                if entry.revision > revision {
                    revision = entry.revision;
                    entries.push(entry);
                }
            }
        }
        Ok((entries, false))
    }

    pub fn note_tombstone(&self, entry: &Entry) {
        let mut tombstones = self.tombstones.lock();
        if tombstones.len() < NOTED_TOMBSTONES {
            tombstones.insert(entry.key.clone(), (entry.revision, entry.written_at));
        }
    }

    /// Removes the deletion markers that were written before `cutoff`.
    pub async fn remove_tombstones(&self, cutoff: SystemTime) -> anyhow::Result<()> {
        let is_old = |_: &String, (_, written_at): &mut (u64, SystemTime)| *written_at < cutoff;
        let old: Vec<_> = self.tombstones.lock().extract_if(.., is_old).collect();
        for (key, (revision, _)) in old {
            // A bucket's stream does not allow deleting one message. Purging up to this revision
            // leaves any later write to the key alone.
            let purge = self
                .store
                .stream
                .purge()
                .filter(format!("{}{key}", self.store.prefix));
            purge.sequence(revision + 1).await?;
        }
        Ok(())
    }

    pub async fn last_written_at(&self) -> anyhow::Result<SystemTime> {
        check_connection(&self.client)?;
        let info = self.store.stream.get_info().await?;
        Ok(info.state.last_timestamp.into())
    }

    pub async fn clear(&self) -> anyhow::Result<()> {
        self.store.stream.purge().await?;
        Ok(())
    }

    async fn first_from(&self, revision: u64) -> anyhow::Result<Option<Entry>> {
        check_connection(&self.client)?;
        let all = format!("{}>", self.store.prefix);
        self.entry(
            self.store
                .stream
                .get_first_raw_message_by_subject(all, revision)
                .await,
        )
    }

    fn entry(
        &self,
        reply: Result<StreamMessage, RawMessageError>,
    ) -> anyhow::Result<Option<Entry>> {
        Ok(found(reply)?.map(|message| Entry {
            key: message
                .subject
                .trim_start_matches(&self.store.prefix)
                .into(),
            revision: message.sequence,
            value: message.payload,
            written_at: message.time.into(),
        }))
    }
}

pub fn found(
    reply: Result<StreamMessage, RawMessageError>,
) -> anyhow::Result<Option<StreamMessage>> {
    match reply {
        Ok(message) => Ok(Some(message)),
        Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
        Err(error) => Err(anyhow::anyhow!("JetStream does not answer: {error}")),
    }
}

/// The NATS client would keep a request until it had a connection again, and send it then.
pub fn check_connection(client: &Client) -> anyhow::Result<()> {
    ensure!(
        client.connection_state() == State::Connected,
        "no NATS server can be reached"
    );
    Ok(())
}

/// A NATS cluster reports a conflict with another code while the winning write is still being
/// replicated.
fn is_conflict(error: &UpdateError) -> bool {
    let mut causes = iter::successors(error.source(), |&cause| cause.source());
    let code = causes.find_map(|cause| cause.downcast_ref().map(jetstream::Error::error_code));
    error.kind() == UpdateErrorKind::WrongLastRevision
        || code == Some(ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT)
}

/// Any text as one token of a key, which NATS limits to a few characters and a modest length.
pub fn token(text: &str) -> String {
    use base64::prelude::*;
    BASE64_URL_SAFE_NO_PAD.encode(ring::digest::digest(&ring::digest::SHA256, text.as_bytes()))
}
