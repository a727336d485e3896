//! Many requests under way at once, on one Decide stream or as unary calls.

use std::collections::VecDeque;

use futures_util::{StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};

use crate::{
    client::Connection,
    wire::pb::{self, decide_request::Call, decide_response::Answer},
};

/// Each answer comes with the tag of its request. The caller bounds how many are unanswered.
pub enum Transport<Tag> {
    Stream {
        calls: mpsc::UnboundedSender<pb::DecideRequest>,
        answers: Box<Streaming<pb::DecideResponse>>,
        tags: VecDeque<Tag>,
    },
    Unary {
        connection: Connection,
        calls: FuturesUnordered<LocalBoxFuture<'static, Result<(Tag, Answer), Status>>>,
    },
}

impl<Tag: 'static> Transport<Tag> {
    pub async fn stream(connection: &Connection) -> Result<Self, Status> {
        let (calls, outgoing) = mpsc::unbounded_channel();
        let outgoing = UnboundedReceiverStream::new(outgoing);
        Ok(Self::Stream {
            calls,
            answers: Box::new(connection.decisions().decide(outgoing).await?.into_inner()),
            tags: VecDeque::new(),
        })
    }

    pub fn unary(connection: &Connection) -> Self {
        Self::Unary {
            connection: connection.clone(),
            calls: FuturesUnordered::new(),
        }
    }

    pub fn unanswered(&self) -> usize {
        match self {
            Self::Stream { tags, .. } => tags.len(),
            Self::Unary { calls, .. } => calls.len(),
        }
    }

    pub fn ask(&mut self, tag: Tag, call: Call) {
        match self {
            Self::Stream { calls, tags, .. } => {
                // A broken stream shows in its answers.
                _ = calls.send(pb::DecideRequest { call: Some(call) });
                tags.push_back(tag);
            }
            Self::Unary { connection, calls } => {
                let mut client = connection.decisions();
                calls.push(Box::pin(async move {
                    let answer = match call {
                        Call::Serve(call) => Answer::Serve(client.serve(call).await?.into_inner()),
                        Call::Admit(call) => Answer::Admit(client.admit(call).await?.into_inner()),
                        Call::Evict(call) => Answer::Evict(client.evict(call).await?.into_inner()),
                        Call::Report(call) => {
                            Answer::Report(client.report(call).await?.into_inner())
                        }
                    };
                    Ok((tag, answer))
                }));
            }
        }
    }

    /// Waits for the next answer, of which one must be due. Dropping the future loses no answer.
    pub async fn answer(&mut self) -> Result<(Tag, Answer), Status> {
        let answer = match self {
            Self::Stream { answers, tags, .. } => {
                let answer = answers.message().await?.and_then(|reply| reply.answer);
                tags.pop_front().zip(answer)
            }
            Self::Unary { calls, .. } => calls.next().await.transpose()?,
        };
        answer.ok_or_else(|| Status::unavailable("the server ended the stream"))
    }
}
