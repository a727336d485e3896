//! Sends events and admission requests to the service, in the order in which they happened.
//!
//! The service infers a seek from a gap in a viewer's requests. A miss must therefore never
//! overtake the same viewer's earlier hits.

use std::{convert::Infallible, mem, time::Duration};

use futures_util::future::{BoxFuture, FutureExt, join_all};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Sidecar, inventory::Held, session::Viewer, worker::Task};
use crate::{
    client::{Admission, Batch, Client, Command, Error, Event},
    failure_log::FailureLog,
    model::{Bytes, Key},
    wire::{self, pb},
};

/// The service pays far more for a report than for an event in it.
const GATHER_FOR: Duration = Duration::from_millis(100);

/// A report that is on its way, and how many events it has.
type SentReport = (BoxFuture<'static, Result<Vec<Command>, Error>>, usize);

pub struct Reporter {
    client: Client,
    state: Mutex<State>,
    has_work: Notify,
    has_gathered: Notify,
}

#[derive(Default)]
struct State {
    unsent: Vec<Event>,
    /// Bounded by the client, which refuses at once when too many requests are unanswered.
    sent: Vec<SentReport>,
}

impl Reporter {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            state: Mutex::default(),
            has_work: Notify::new(),
            has_gathered: Notify::new(),
        }
    }

    pub fn note(&self, event: Event) {
        self.gather(event);
        self.has_work.notify_one();
    }

    /// For an event that calls for no action. It is sent with the next one that does, or else after
    /// [`GATHER_FOR`].
    pub fn gather(&self, event: Event) {
        let mut state = self.state.lock();
        state.unsent.push(event);
        match state.unsent.len() {
            1 => self.has_gathered.notify_one(),
            wire::BATCH_ITEMS.. => self.send_unsent(&mut state),
            _ => {}
        }
    }

    /// Tells the ledger that an object which was `before` is now `after`.
    pub fn note_change(&self, key: &Key, before: Option<Held>, after: Option<Held>) {
        if before == after {
            return;
        }
        if let Some(before) = before
            && after.is_none_or(|after| after.is_expired != before.is_expired)
        {
            self.note(Event::lost(before.ledger_key(key), 0));
        }
        if let Some(after) = after {
            self.note(Event::already_held(after.ledger_key(key), 0, after.size));
        }
    }

    /// Asks about a miss, behind every event that was noted before. If the edge has served
    /// it already, `served_size` is its size, or 0 if that is unknown.
    pub fn admit(
        &self,
        key: &Key,
        viewer: &Viewer,
        served_size: Option<Bytes>,
    ) -> impl Future<Output = Admission> + use<> {
        let miss = pb::AdmitRequest {
            object: Some(key.clone().into()),
            session: viewer.session.clone(),
            player: viewer.player(),
            size_bytes: served_size.unwrap_or(0),
            already_served: served_size.is_some(),
            ..Default::default()
        };
        let mut state = self.state.lock();
        self.send_unsent(&mut state);
        self.client.enqueue_admit(miss)
    }

    /// Returns once the service has taken all that was noted before.
    pub async fn flush(&self) -> Result<Vec<Command>, Error> {
        self.send_unsent(&mut self.state.lock());
        self.client.report(&Batch::new([])).await
    }

    fn send_unsent(&self, state: &mut State) {
        let count = state.unsent.len();
        if count > 0 {
            let batch = Batch::new(state.unsent.drain(..));
            let answer = self.client.enqueue_report(&batch);
            state.sent.push((answer.boxed(), count));
            self.has_work.notify_one();
        }
    }

    /// Events gather while earlier reports are unanswered, so batches grow with the load.
    ///
    /// A failed report is not sent again, since newer ones may have passed it. A reconcile mends
    /// the ledger instead.
    pub async fn run(&self, sidecar: &Sidecar) -> Infallible {
        let mut failures = FailureLog::new("report");
        loop {
            let gathering = async {
                self.has_gathered.notified().await;
                tokio::time::sleep(GATHER_FOR).await;
            };
            tokio::select! {
                biased;
                () = self.has_work.notified() => {}
                () = gathering => {}
            }
            let (answers, counts): (Vec<_>, Vec<_>) = {
                let mut state = self.state.lock();
                self.send_unsent(&mut state);
                mem::take(&mut state.sent).into_iter().unzip()
            };
            for (answer, count) in join_all(answers).await.into_iter().zip(counts) {
                let answer = answer.map_err(anyhow::Error::from);
                failures.note(&answer);
                match answer {
                    Ok(evictions) => sidecar.submit_commands(evictions),
                    Err(_) => {
                        sidecar.metrics.dropped.increment(count as u64);
                        sidecar.reconcile_soon();
                    }
                }
            }
        }
    }
}

impl Sidecar {
    pub(super) fn submit_commands(&self, commands: Vec<Command>) {
        if !commands.is_empty() {
            self.submit(Task::Commands(commands));
        }
    }
}
