//! Sends many callers' requests over one Decide stream. Replies arrive in the order of the
//! requests, so each goes to the caller that has waited longest.

use std::{collections::VecDeque, time::Duration};

use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Code;

use super::{Connection, Error};
use crate::wire::pb::{self, decide_request::Call, decide_response::Answer};

/// The most requests that wait to be sent, and the most that wait for an answer.
const DEPTH: usize = 4096;

type Waiter = oneshot::Sender<Result<Answer, Error>>;
type QueuedCall = (Call, Waiter);

#[derive(Debug, Clone)]
pub struct Pipeline {
    calls_to_send: mpsc::Sender<QueuedCall>,
}

impl Pipeline {
    /// Its task ends when the last clone is dropped.
    pub fn spawn(connection: Connection) -> Self {
        let (calls_to_send, mut queue) = mpsc::channel(DEPTH);
        tokio::spawn(async move {
            while let Some(first) = queue.recv().await {
                let mut waiters = VecDeque::new();
                if let Err(error) = run_stream(&connection, first, &mut queue, &mut waiters).await {
                    waiters
                        .into_iter()
                        .for_each(|waiter| _ = waiter.send(Err(error.clone())));
                }
            }
        });
        Self { calls_to_send }
    }

    /// The request is queued at once, not when the future is first polled.
    pub fn ask(
        &self,
        call: Call,
        deadline: Duration,
    ) -> impl Future<Output = Result<Answer, Error>> + use<> {
        let (waiter, answer) = oneshot::channel();
        let is_queued = self.calls_to_send.try_send((call, waiter)).is_ok();
        let pipeline = self.clone();
        async move {
            let _open_until_answered = pipeline;
            if !is_queued {
                return Err(Error::new(
                    Code::Unavailable,
                    "too many requests are unanswered",
                ));
            }
            match tokio::time::timeout(deadline, answer).await {
                Ok(answer) => answer.unwrap_or_else(|_| Err(Error::stream_ended())),
                Err(_) => Err(Error::new(
                    Code::DeadlineExceeded,
                    format!("no answer within {deadline:?}"),
                )),
            }
        }
    }
}

async fn run_stream(
    connection: &Connection,
    first: QueuedCall,
    queue: &mut mpsc::Receiver<QueuedCall>,
    waiters: &mut VecDeque<Waiter>,
) -> Result<(), Error> {
    // Never longer than `waiters`.
    let (calls, outgoing) = mpsc::unbounded_channel();
    let send = |(call, waiter): QueuedCall, waiters: &mut VecDeque<Waiter>| {
        // A request that has timed out is not sent, since nobody would act on its answer.
        if !waiter.is_closed() {
            _ = calls.send(pb::DecideRequest { call: Some(call) });
            waiters.push_back(waiter);
        }
    };
    send(first, waiters);
    if waiters.is_empty() {
        return Ok(());
    }
    let outgoing = UnboundedReceiverStream::new(outgoing);
    let mut answers = connection.decisions().decide(outgoing).await?.into_inner();
    loop {
        tokio::select! {
            queued = queue.recv(), if waiters.len() < DEPTH => match queued {
                Some(queued) => send(queued, waiters),
                None => return Ok(()),
            },
            answer = answers.message() => {
                let answer = answer?.and_then(|reply| reply.answer).ok_or_else(Error::stream_ended)?;
                if let Some(waiter) = waiters.pop_front() {
                    _ = waiter.send(Ok(answer));
                }
            }
        }
    }
}
