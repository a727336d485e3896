//! NATS messages that ask other replicas to read the store again or to save their caches. Losing
//! one causes only a delay.

use std::{sync::Arc, time::Duration};

use async_nats::{Message, Request};
use bytes::Bytes;
use futures_util::{StreamExt, future::join_all};

use super::Replica;
use crate::{server::limits, store::nats::token};

#[derive(Clone, Copy, PartialEq)]
pub enum PeerRequest {
    /// Read what has changed in the store.
    CatchUp,
    /// Save every cache.
    Checkpoint,
}

impl PeerRequest {
    fn word(self) -> Bytes {
        match self {
            Self::CatchUp => "catch-up".into(),
            Self::Checkpoint => "checkpoint".into(),
        }
    }

    fn patience(self) -> Duration {
        match self {
            Self::CatchUp => Duration::from_secs(1),
            Self::Checkpoint => Duration::from_secs(30),
        }
    }
}

impl Replica {
    /// Returns when all other replicas have answered, or the timeout has passed.
    pub(super) async fn send_to_others(&self, request: PeerRequest) {
        let send = |subject| {
            let request = Request::new()
                .payload(request.word())
                .timeout(Some(request.patience()));
            self.store.client.send_request(subject, request)
        };
        join_all(self.subjects_of_others().into_iter().map(send)).await;
    }

    /// Does not wait for the others.
    pub(super) async fn announce(&self, request: PeerRequest) {
        for subject in self.subjects_of_others() {
            _ = self.store.client.publish(subject, request.word()).await;
        }
    }

    pub(super) async fn serve_peers(self: &Arc<Self>) -> anyhow::Error {
        match self
            .store
            .client
            .subscribe(self.subject(&self.membership.url))
            .await
        {
            Ok(messages) => {
                messages
                    .for_each_concurrent(limits::PEER_REQUESTS, |message| {
                        self.handle_peer_request(message)
                    })
                    .await;
                anyhow::anyhow!("the NATS client has closed")
            }
            Err(error) => error.into(),
        }
    }

    async fn handle_peer_request(self: &Arc<Self>, message: Message) {
        // Failures are ignored here, since the periodic tasks do the same work and log their own.
        if message.payload == PeerRequest::Checkpoint.word() {
            _ = self.checkpoint_all().await;
        } else {
            _ = tokio::join!(self.follow(), self.observe());
        }
        if let Some(sender) = message.reply {
            _ = self.store.client.publish(sender, Bytes::new()).await;
        }
    }

    fn subjects_of_others(&self) -> Vec<String> {
        let roster = self.roster.read();
        let others = roster
            .sessions()
            .filter(|session| session.url != self.membership.url);
        others.map(|session| self.subject(&session.url)).collect()
    }

    fn subject(&self, url: &str) -> String {
        format!("cuepoint.{}.{}", self.store.name, token(url))
    }
}
