//! Callers' changes to the catalogue and the set of caches, which any replica may make.

use std::sync::Arc;

use tonic::Status;

use super::{PeerRequest, Replica};
use crate::{
    model::Video,
    server::{
        auth::Caller,
        rpc::parse,
        state::{settings_change::SettingsChange, writer},
        status::no_such_cache,
    },
    store::{Kind, Record, nats::Filed},
    wire::pb,
};

/// How many times a write is tried when other writes to the same record keep winning.
const ATTEMPTS: usize = 16;

impl Replica {
    pub async fn put_video(
        self: &Arc<Self>,
        caller: Caller,
        video: Video,
    ) -> Result<pb::PutOutcome, Status> {
        self.write(move |replica| {
            let catalog = replica.node.catalog.read();
            let outcome = writer::check_video(&catalog, &caller, &video)?;
            let record = || Record::video(catalog.spec_after_put(&video)).into();
            Ok(((outcome != pb::PutOutcome::Unchanged).then(record), outcome))
        })
        .await
    }

    pub async fn delete_video(self: &Arc<Self>, id: String) -> Result<(), Status> {
        self.write(move |replica| {
            parse::video(&replica.node.catalog.read(), &id)?;
            Ok((Some(Record::deleted(Kind::Video, &id).into()), ()))
        })
        .await
    }

    pub async fn put_cache(
        self: &Arc<Self>,
        name: String,
        change: SettingsChange,
    ) -> Result<(), Status> {
        self.write(move |replica| {
            let directory = replica.directory.read();
            let old = directory.caches.get(&name);
            let (overrides, _) = change.apply(&name, old.map(|old| old.overrides.clone()))?;
            let others = || directory.caches.iter().filter(|(other, _)| **other != name);
            let in_group = others().filter(|(_, other)| {
                other.overrides.group.is_some() && other.overrides.group == overrides.group
            });
            let is_new = !directory.caches.contains_key(&name);
            writer::check_cache(in_group.count(), is_new.then_some(directory.caches.len()))?;
            Ok((Some(directory.file(&name, &overrides)), ()))
        })
        .await
    }

    pub async fn delete_cache(self: &Arc<Self>, name: String) -> Result<(), Status> {
        self.write(
            move |replica| match replica.directory.read().caches.contains_key(&name) {
                true => Ok((Some(Record::deleted(Kind::Cache, &name).into()), ())),
                false => Err(no_such_cache(&name)),
            },
        )
        .await
    }

    /// `decide` sees all earlier writes, and says what to write and what to answer. The answer
    /// waits for the other replicas to catch up, since the caller's next call may go to any.
    async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        decide: impl Fn(&Self) -> Result<(Option<Filed>, T), Status> + Send + Sync + 'static,
    ) -> Result<T, Status> {
        let _place = self.node.writer.place()?;
        let failed = |error: anyhow::Error| {
            self.node.note_write(Some(&error));
            writer::cannot_write(&error)
        };
        let decide = Arc::new(decide);
        for _ in 0..ATTEMPTS {
            let seen = self.follow().await.map_err(failed)?;
            let (replica, decide) = (Arc::clone(self), Arc::clone(&decide));
            let (filed, answer) = self
                .node
                .writer
                .run_own(move |_| decide(&replica))
                .await??;
            let Some(filed) = filed else {
                return Ok(answer);
            };
            if self
                .store
                .records
                .write(filed, seen)
                .await
                .map_err(failed)?
            {
                self.node.note_write(None);
                // The write is durable by now. A replica that misses this notice polls within a
                // second.
                _ = tokio::join!(self.follow(), self.send_to_others(PeerRequest::CatchUp));
                return Ok(answer);
            }
        }
        Err(Status::aborted(
            "other calls kept changing the same thing; try again",
        ))
    }
}
