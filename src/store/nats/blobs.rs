//! Values too large for one NATS message. A blob counts only once a key points to it.

use std::{
    io::ErrorKind,
    time::{Duration, SystemTime},
};

use anyhow::Context as _;
use async_nats::jetstream::{
    Context,
    object_store::{self, GetErrorKind, ObjectInfo, ObjectStore},
    stream::{self, Stream},
};
use base64::prelude::*;
use foldhash::HashSet;
use futures_util::TryStreamExt;
use tokio::{io::AsyncReadExt, time::timeout};

use super::bucket::{Provision, REQUEST_TIMEOUT, found};
use crate::model::Fingerprint;

/// A transfer slower than this has stalled.
const BYTES_PER_SECOND: u64 = 2 << 20;

#[derive(Clone)]
pub struct Blobs {
    bucket: String,
    store: ObjectStore,
    stream: Stream,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Pointer {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(uint64, tag = "2")]
    size: u64,
    #[prost(fixed64, tag = "3")]
    fingerprint: u64,
}

/// NATS answered, but not with what was written.
#[derive(Debug, thiserror::Error)]
#[error("the object {0:?} is missing or has changed")]
pub struct Damaged(String);

impl Blobs {
    pub async fn open(
        context: &Context,
        bucket: String,
        provision: Provision,
    ) -> anyhow::Result<Self> {
        let stream_name = format!("OBJ_{bucket}");
        if context.get_stream(&stream_name).await.is_err() {
            let config = object_store::Config {
                bucket: bucket.clone(),
                num_replicas: provision.copies,
                max_bytes: provision.max_bytes,
                ..Default::default()
            };
            context.create_object_store(config).await?;
        }
        let stream = context.get_stream(&stream_name).await?;
        let config = stream.cached_info().config.clone();
        // With direct reads, a NATS follower could report that a blob which was just written does
        // not exist.
        if config.allow_direct {
            context
                .update_stream(stream::Config {
                    allow_direct: false,
                    ..config
                })
                .await?;
        }
        Ok(Self {
            store: context.get_object_store(&bucket).await?,
            bucket,
            stream,
        })
    }

    pub async fn put(&self, name: String, bytes: &[u8]) -> anyhow::Result<Pointer> {
        let pointer = Pointer::to(name, bytes);
        let mut unsent = bytes;
        let sent = timeout(
            pointer.patience(),
            self.store.put(&*pointer.name, &mut unsent),
        )
        .await;
        sent.context("an upload to NATS stalled")??;
        Ok(pointer)
    }

    pub async fn get(&self, pointer: &Pointer) -> anyhow::Result<Vec<u8>> {
        let damaged = || Damaged(pointer.name.clone());
        let download = async {
            let object = match self.store.get(&pointer.name).await {
                Err(error) if error.kind() == GetErrorKind::NotFound => {
                    return Err(damaged().into());
                }
                object => object?,
            };
            // The NATS client would wait for ever for chunks that are missing.
            let mut chunks = self
                .stream
                .info_with_subjects(self.chunks(&object.info.nuid))
                .await?;
            anyhow::ensure!(
                pointer.size == 0 || chunks.try_next().await?.is_some(),
                damaged()
            );
            let mut bytes = Vec::new();
            match object.take(pointer.size).read_to_end(&mut bytes).await {
                Err(error) if error.kind() == ErrorKind::InvalidData => Err(damaged().into()),
                read => anyhow::Ok(read.map(|_| bytes)?),
            }
        };
        let bytes = timeout(pointer.patience(), download)
            .await
            .context("a download from NATS stalled")??;
        anyhow::ensure!(
            Pointer::to(pointer.name.clone(), &bytes) == *pointer,
            damaged()
        );
        Ok(bytes)
    }

    /// A failure only wastes space, so it is ignored.
    pub async fn remove(&self, name: &str) {
        if self.store.delete(name).await.is_ok() {
            // NATS would otherwise keep the deletion marker for ever.
            let mark = self.description(&BASE64_URL_SAFE.encode(name));
            _ = self.stream.purge().filter(mark).await;
        }
    }

    /// The names of the blobs written before `cutoff`. Uploads that broke off before then have no
    /// name, and are removed on the way.
    pub async fn settled_before(&self, cutoff: SystemTime) -> anyhow::Result<Vec<String>> {
        let uploads = self.stream.info_with_subjects(self.chunks("*")).await?;
        let mut unfinished: HashSet<String> =
            uploads.map_ok(|(subject, _)| subject).try_collect().await?;
        let (mut names, mut next) = (Vec::new(), 1);
        // By sequence, since a paged list could skip one, whose chunks would then seem abandoned.
        while let Some(message) = found(
            self.stream
                .get_first_raw_message_by_subject(self.description("*"), next)
                .await,
        )? {
            let object: ObjectInfo = serde_json::from_slice(&message.payload)?;
            unfinished.remove(&self.chunks(&object.nuid));
            if SystemTime::from(message.time) < cutoff {
                names.push(object.name);
            }
            next = message.sequence + 1;
        }
        for subject in unfinished {
            let last = found(self.stream.get_last_raw_message_by_subject(&subject).await)?;
            if last.is_some_and(|chunk| SystemTime::from(chunk.time) < cutoff) {
                self.stream.purge().filter(subject).await?;
            }
        }
        Ok(names)
    }

    fn chunks(&self, upload: &str) -> String {
        format!("$O.{}.C.{upload}", self.bucket)
    }

    fn description(&self, encoded_name: &str) -> String {
        format!("$O.{}.M.{encoded_name}", self.bucket)
    }
}

impl Pointer {
    fn to(name: String, bytes: &[u8]) -> Self {
        Self {
            name,
            size: bytes.len() as u64,
            fingerprint: Fingerprint::of(&[bytes]).0,
        }
    }

    fn patience(&self) -> Duration {
        REQUEST_TIMEOUT + Duration::from_secs(1 + self.size / BYTES_PER_SECOND)
    }
}
