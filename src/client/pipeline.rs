//! Many callers' questions on one Decide stream. Answers come in order, so a queue pairs them.

use std::{collections::VecDeque, time::Duration};

use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Code;

use super::{Connection, Error};
use crate::wire::pb::{self, decide_request::Call, decide_response::Answer};

/// The most questions that wait to be sent, and the most that wait for an answer.
const DEPTH: usize = 4096;

type Asker = oneshot::Sender<Result<Answer, Error>>;
type Question = (Call, Asker);

#[derive(Debug, Clone)]
pub struct Pipeline {
    questions: mpsc::Sender<Question>,
}

impl Pipeline {
    /// Its task ends when the last clone is dropped.
    pub fn spawn(connection: Connection) -> Self {
        let (questions, mut queue) = mpsc::channel(DEPTH);
        tokio::spawn(async move {
            while let Some(first) = queue.recv().await {
                let mut askers = VecDeque::new();
                if let Err(error) = run_stream(&connection, first, &mut queue, &mut askers).await {
                    askers
                        .into_iter()
                        .for_each(|asker| _ = asker.send(Err(error.clone())));
                }
            }
        });
        Self { questions }
    }

    /// The question takes its place in the line at once, not when the future is first polled.
    pub fn ask(
        &self,
        call: Call,
        deadline: Duration,
    ) -> impl Future<Output = Result<Answer, Error>> + use<> {
        let (asker, answer) = oneshot::channel();
        let is_queued = self.questions.try_send((call, asker)).is_ok();
        let pipeline = self.clone();
        async move {
            let _open_until_answered = pipeline;
            if !is_queued {
                return Err(Error::new(
                    Code::Unavailable,
                    "too many questions are unanswered",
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
    first: Question,
    queue: &mut mpsc::Receiver<Question>,
    askers: &mut VecDeque<Asker>,
) -> Result<(), Error> {
    // Never longer than `askers`.
    let (calls, outgoing) = mpsc::unbounded_channel();
    let send = |(call, asker): Question, askers: &mut VecDeque<Asker>| {
        // The edge has moved on from a question that timed out, and would not act on the answer.
        if !asker.is_closed() {
            _ = calls.send(pb::DecideRequest { call: Some(call) });
            askers.push_back(asker);
        }
    };
    send(first, askers);
    if askers.is_empty() {
        return Ok(());
    }
    let outgoing = UnboundedReceiverStream::new(outgoing);
    let mut answers = connection.decisions().decide(outgoing).await?.into_inner();
    loop {
        tokio::select! {
            question = queue.recv(), if askers.len() < DEPTH => match question {
                Some(question) => send(question, askers),
                None => return Ok(()),
            },
            answer = answers.message() => {
                let answer = answer?.and_then(|reply| reply.answer).ok_or_else(Error::stream_ended)?;
                if let Some(asker) = askers.pop_front() {
                    _ = asker.send(Ok(answer));
                }
            }
        }
    }
}
