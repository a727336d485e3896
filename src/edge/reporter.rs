//! Sends events and admission requests to the service, in the order in which they happened.
//!
//! The service infers a seek from a gap in a viewer's requests. A miss must therefore never
//! overtake the same viewer's earlier hits.

use std::{convert::Infallible, mem, time::Duration};

use futures_util::future::{BoxFuture, FutureExt, join_all};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use super::{
    Sidecar, admissions::Approval, inventory::Held, session::Viewer, stored_copy::Locator,
    worker::Task,
};
use crate::{
    client::{Admission, Batch, Client, Command, Error, Event, Verdict},
    failure_log::FailureLog,
    model::{Bytes, Key},
    wire::{self, pb},
};

/// The service pays far more for a message than for an event in it.
const GATHER_EVENTS_FOR: Duration = Duration::from_millis(100);
/// A miss waits far less than other events, since it may begin a playback, and its answer carries
/// the evictions that make room for the object.
const GATHER_MISSES_FOR: Duration = Duration::from_millis(4);
const MAX_GATHERED_MISSES: usize = 256;

pub struct Reporter {
    client: Client,
    state: Mutex<State>,
    is_due_sooner: Notify,
}

#[derive(Default)]
struct State {
    gathered_misses: Vec<GatheredMiss>,
    /// Unsent events that are newer than every gathered miss. Each miss holds the events before it.
    events: Vec<Event>,
    /// When [`Reporter::run`] must next send what has gathered, and read the answers in `sent`.
    due: Option<Instant>,
    /// Requests whose answers are unread. [`Reporter::run`] takes them all in each round, and a
    /// round lasts no longer than the client's deadline.
    sent: Vec<BoxFuture<'static, Outcome>>,
}

struct GatheredMiss {
    earlier_events: Vec<Event>,
    key: Key,
    locator: Locator,
    request: pb::AdmitRequest,
}

enum Outcome {
    Report {
        events: usize,
        evictions: Result<Vec<Command>, Error>,
    },
    Miss(Key, Locator, Admission),
}

impl Reporter {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            state: Mutex::default(),
            is_due_sooner: Notify::new(),
        }
    }

    pub fn note(&self, event: Event) {
        self.add_event(event, Duration::ZERO);
    }

    /// For an event that calls for no action. It is sent with the next one that does, or else after
    /// [`GATHER_EVENTS_FOR`].
    pub fn gather(&self, event: Event) {
        self.add_event(event, GATHER_EVENTS_FOR);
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
        let mut state = self.state.lock();
        self.send_gathered(&mut state);
        self.client.enqueue_admit(miss(key, viewer, served_size))
    }

    /// Like [`admit`](Self::admit), for a miss that does not wait for the answer.
    pub fn admit_soon(&self, key: Key, locator: Locator, viewer: &Viewer) {
        let mut state = self.state.lock();
        let earlier_events = mem::take(&mut state.events);
        state.gathered_misses.push(GatheredMiss {
            earlier_events,
            request: miss(&key, viewer, None),
            key,
            locator,
        });
        self.wake_within(&mut state, GATHER_MISSES_FOR);
        if state.gathered_misses.len() >= MAX_GATHERED_MISSES {
            self.send_gathered(&mut state);
        }
    }

    /// Returns once the service has taken all that was noted before.
    pub async fn flush(&self) -> Result<Vec<Command>, Error> {
        self.send_gathered(&mut self.state.lock());
        self.client.report(&Batch::new([])).await
    }

    /// Events gather while earlier reports are unanswered, so batches grow with the load.
    ///
    /// A failed report is not sent again, since newer ones may have passed it. A reconcile mends
    /// the ledger instead.
    pub async fn run(&self, sidecar: &Sidecar) -> Infallible {
        let mut failures = FailureLog::new("report");
        loop {
            self.until_due().await;
            let sent = {
                let mut state = self.state.lock();
                self.send_gathered(&mut state);
                state.due = None;
                mem::take(&mut state.sent)
            };
            for outcome in join_all(sent).await {
                take_outcome(sidecar, outcome, &mut failures);
            }
        }
    }

    async fn until_due(&self) {
        loop {
            let (due, sooner) = (self.state.lock().due, self.is_due_sooner.notified());
            match due {
                Some(due) if due <= Instant::now() => return,
                Some(due) => _ = tokio::time::timeout_at(due, sooner).await,
                None => sooner.await,
            }
        }
    }

    fn add_event(&self, event: Event, longest_wait: Duration) {
        let mut state = self.state.lock();
        state.events.push(event);
        self.wake_within(&mut state, longest_wait);
        if state.events.len() >= wire::BATCH_ITEMS {
            self.send_gathered(&mut state);
        }
    }

    fn wake_within(&self, state: &mut State, longest_wait: Duration) {
        let wanted = Instant::now() + longest_wait;
        if state.due.is_none_or(|due| wanted < due) {
            state.due = Some(wanted);
            self.is_due_sooner.notify_one();
        }
    }

    fn send_gathered(&self, state: &mut State) {
        for miss in state.gathered_misses.drain(..) {
            state.sent.extend(self.send_report(miss.earlier_events));
            let admission = self.client.enqueue_admit(miss.request);
            let outcome =
                admission.map(|admission| Outcome::Miss(miss.key, miss.locator, admission));
            state.sent.push(outcome.boxed());
        }
        (state.sent).extend(self.send_report(mem::take(&mut state.events)));
        if !state.sent.is_empty() {
            self.wake_within(state, Duration::ZERO);
        }
    }

    fn send_report(&self, events: Vec<Event>) -> Option<BoxFuture<'static, Outcome>> {
        let count = Some(events.len()).filter(|&count| count > 0)?;
        let answer = self.client.enqueue_report(&Batch::new(events));
        let outcome = move |evictions| Outcome::Report {
            events: count,
            evictions,
        };
        Some(answer.map(outcome).boxed())
    }
}

fn miss(key: &Key, viewer: &Viewer, served_size: Option<Bytes>) -> pb::AdmitRequest {
    pb::AdmitRequest {
        object: Some(key.clone().into()),
        session: viewer.session.clone(),
        player: viewer.player(),
        size_bytes: served_size.unwrap_or(0),
        already_served: served_size.is_some(),
        ..Default::default()
    }
}

fn take_outcome(sidecar: &Sidecar, outcome: Outcome, failures: &mut FailureLog) {
    match outcome {
        Outcome::Miss(key, locator, admission) => {
            let (approval, generation) = match sidecar.take_admission(admission) {
                Verdict::Store { generation } => (Approval::Given, generation),
                Verdict::Pass => (Approval::Refused, 0),
                // The copy stays, as any does that is stored with no verdict.
                Verdict::Undecided => (Approval::Given, 0),
            };
            let is_filling = sidecar.admissions.lock().answer(&key, approval, generation);
            if approval == Approval::Refused && !is_filling {
                sidecar.submit(Task::Refuse(key, locator));
            }
        }
        Outcome::Report { events, evictions } => {
            let evictions = evictions.map_err(anyhow::Error::from);
            failures.note(&evictions);
            match evictions {
                Ok(evictions) => sidecar.submit_commands(evictions),
                Err(_) => {
                    sidecar.metrics.dropped.increment(events as u64);
                    sidecar.reconcile_soon();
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
