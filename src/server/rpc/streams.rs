//! Batching for long-lived gRPC streams, and permits that end a stream at shutdown or when its
//! token is revoked.

use std::{
    sync::Arc,
    task::{Poll, ready},
};

use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::server::{auth::Caller, limits, state::node::Node, status::overloaded};

/// The right to keep a stream open. It ends when the server stops or the token is withdrawn.
pub struct StreamPermit {
    /// Each stream has its own cancellation tokens, so that streams do not contend for one lock.
    stopping: CancellationToken,
    revoked: CancellationToken,
    _place: OwnedSemaphorePermit,
}

impl StreamPermit {
    pub fn new(node: &Node, caller: &Caller) -> Result<Self, Status> {
        let full = |_| overloaded(format!("{} streams are open already", limits::STREAMS));
        Ok(Self {
            _place: Arc::clone(&node.streams)
                .try_acquire_owned()
                .map_err(full)?,
            stopping: node.stopping.child_token(),
            revoked: caller.revoked().child_token(),
        })
    }

    /// Waits until the permit ends, and returns the reason.
    pub async fn ended(&self) -> Status {
        tokio::select! {
            () = self.stopping.cancelled() => Status::unavailable("the server is stopping"),
            () = self.revoked.cancelled() => Status::unauthenticated("the token was changed or withdrawn"),
        }
    }

    /// Passes `items` on until one is an error or the permit ends. The permit is checked between
    /// items.
    pub fn guard<T: Send + 'static>(
        self,
        items: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ) -> BoxStream<'static, Result<T, Status>> {
        let mut items = items
            .boxed()
            .take_until(Box::pin(async move { self.ended().await }));
        let mut has_failed = false;
        let guarded = stream::poll_fn(move |context| {
            // A request stream that was cut short repeats its error for as long as it is read.
            if has_failed {
                return Poll::Ready(None);
            }
            let next =
                ready!(items.poll_next_unpin(context)).or_else(|| items.take_result().map(Err));
            has_failed = matches!(next, Some(Err(_)));
            Poll::Ready(next)
        });
        guarded.boxed()
    }
}

/// Gathers the items that are ready, until their weights reach `limit`. An error comes by itself,
/// after the items before it.
pub fn in_batches<T>(
    items: impl Stream<Item = Result<T, Status>> + Unpin,
    limit: usize,
    weight: fn(&T) -> usize,
) -> impl Stream<Item = Result<Vec<T>, Status>> {
    let (mut items, mut failure) = (items.fuse(), None);
    stream::poll_fn(move |context| {
        let (mut batch, mut total) = (Vec::new(), 0);
        while total < limit && failure.is_none() {
            match items.poll_next_unpin(context) {
                Poll::Ready(Some(Ok(item))) => {
                    // An empty item still takes memory, so each has a minimum weight.
                    total += weight(&item).max(64);
                    batch.push(item);
                }
                Poll::Ready(Some(Err(status))) => failure = Some(status),
                Poll::Pending if batch.is_empty() => return Poll::Pending,
                Poll::Pending | Poll::Ready(None) => break,
            }
        }
        Poll::Ready(match batch.is_empty() {
            true => failure.take().map(Err),
            false => Some(Ok(batch)),
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn batches_end_at_their_limit_and_before_an_error() {
        let items = [Ok(100), Ok(100), Ok(0), Err(Status::aborted("")), Ok(7)];
        let batches = in_batches(stream::iter(items), 200, |&weight| weight).map(Result::ok);
        assert_eq!(
            batches.collect::<Vec<_>>().await,
            [Some(vec![100, 100]), Some(vec![0]), None, Some(vec![7])]
        );
    }
}
