//! The one task that changes the edge and reports to the service, so that both happen in order.

use std::{
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashSet;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use super::{Sidecar, door::Timing, inventory::Stored, key, listing};
use crate::failure_log::FailureLog;
use crate::{
    client::{Action, Batch, Command, Error, Event},
    model::Key,
    wire,
};

pub const RETRY_PAUSE: Duration = Duration::from_secs(1);
const TASKS_PER_REPORT: usize = 256;
/// The most that the service takes in one report. Past it, a reconcile is the cheaper way.
const MAX_EVENTS: usize = wire::BATCH_ITEMS;
/// The service orders four at a time, but orders more when those time out.
const MAX_PREFETCHES: usize = 16;

pub enum Task {
    Hit {
        key: Key,
        session: String,
    },
    /// The edge was to store an object, and is done. `fetch` is `None` if it fetched nothing.
    Fill {
        key: Key,
        generation: u64,
        fetch: Option<Timing>,
    },
    Prefetched {
        command: Command,
        fetch: anyhow::Result<Timing>,
    },
    /// The edge dropped the copy with this id by itself.
    Dropped(u64),
    Commands(Vec<Command>),
    Report(Event),
    /// The log had a gap, or the edge restarted.
    Gap,
    Listed(anyhow::Result<Vec<(Key, Stored)>>),
}

pub struct Keeper {
    sidecar: Arc<Sidecar>,
    events: Vec<Event>,
    /// Sent again, as it is, until the service answers.
    unanswered: Option<Batch>,
    /// Nothing is tried before this, after a failure.
    resume_at: Instant,
    prefetching: HashSet<u64>,
    prefetch_places: Arc<Semaphore>,
    reconcile_interval: Duration,
    reconcile_at: Instant,
    reconciled_epoch: Option<u64>,
    is_listing: bool,
    had_gap: bool,
    reports: FailureLog,
    evictions: FailureLog,
    reconciles: FailureLog,
    stop: CancellationToken,
}

impl Keeper {
    pub fn new(
        sidecar: Arc<Sidecar>,
        reconcile_interval: Duration,
        stop: CancellationToken,
    ) -> Self {
        Self {
            sidecar,
            events: Vec::new(),
            unanswered: None,
            resume_at: Instant::now(),
            prefetching: HashSet::default(),
            prefetch_places: Arc::new(Semaphore::new(MAX_PREFETCHES)),
            reconcile_interval,
            reconcile_at: Instant::now(),
            reconciled_epoch: None,
            is_listing: false,
            had_gap: true,
            reports: FailureLog::new("report"),
            evictions: FailureLog::new("evict"),
            reconciles: FailureLog::new("reconcile"),
            stop,
        }
    }

    /// At a stop, it sees its prefetches through: one that goes unreported holds up the plan until
    /// it times out.
    pub async fn run(mut self, mut queue: mpsc::Receiver<Task>) {
        let mut tasks = Vec::new();
        while !(self.stop.is_cancelled() && queue.is_empty() && self.prefetching.is_empty()) {
            _ = tokio::time::timeout(
                RETRY_PAUSE / 4,
                queue.recv_many(&mut tasks, TASKS_PER_REPORT),
            )
            .await;
            for task in tasks.drain(..) {
                self.handle(task).await;
            }
            if Instant::now() >= self.resume_at {
                let result = self.report().await.map_err(Into::into);
                self.reports.note(&result);
                if result.is_ok() {
                    self.list_if_due()
                } else {
                    self.pause()
                }
            }
        }
    }

    async fn handle(&mut self, task: Task) {
        match task {
            Task::Hit { key, session } => self.hit(key, session).await,
            Task::Fill {
                key,
                generation,
                fetch,
            } => self.fill(key, generation, fetch).await,
            Task::Prefetched { command, fetch } => {
                self.prefetching.remove(&command.sequence);
                self.sidecar.metrics.prefetches.count(&fetch);
                match fetch {
                    Ok(fetch) => self.fill(command.key, command.sequence, Some(fetch)).await,
                    Err(error) => {
                        tracing::warn!(key = %command.key, error = format!("{error:#}"), "a prefetch failed");
                        self.note(Event::fill_failed(command.key, command.sequence));
                    }
                }
            }
            Task::Dropped(id) => {
                let lost = self.sidecar.inventory.lock().remove_by_id(id);
                if let Some((key, stored)) = lost {
                    self.note(Event::lost(key, stored.generation));
                }
            }
            Task::Commands(commands) => self.obey(commands).await,
            Task::Report(event) => self.note(event),
            Task::Gap => self.had_gap = true,
            Task::Listed(listed) => {
                self.is_listing = false;
                let result = self.reconcile(listed).await;
                self.sidecar.metrics.reconciles.count(&result);
                self.reconciles.note(&result);
                if result.is_err() {
                    self.doubt();
                    self.pause();
                }
            }
        }
    }

    async fn hit(&mut self, key: Key, session: String) {
        let known = self.sidecar.inventory.lock().get(&key);
        // A hit can be logged after its object was evicted, and must not bring it back.
        let stored = match known {
            Some(stored) => Some(stored),
            None => self.look_for(&key, 0).await,
        };
        if let Some(stored) = stored {
            self.note(Event::hit(key, stored.size, session));
        }
    }

    /// Goes by what the edge has, since its log does not say whether it kept what it fetched.
    async fn fill(&mut self, key: Key, generation: u64, fetch: Option<Timing>) {
        let event = match (self.look_for(&key, generation).await, fetch) {
            (None, _) => Event::fill_failed(key, generation),
            (Some(stored), None) => Event::already_held(key, generation, stored.size),
            (Some(stored), Some(fetch)) => Event::filled(key, generation, stored.size, fetch.total)
                .with_first_byte(fetch.first_byte),
        };
        self.note(event);
    }

    async fn look_for(&mut self, key: &Key, generation: u64) -> Option<Stored> {
        let wanted = key.clone();
        let found = self.sidecar.on_edge(move |edge| edge.find(&wanted)).await;
        let found = found.inspect_err(|_| self.doubt()).ok()?;
        self.sidecar.inventory.lock().settle(key, generation, found);
        found
    }

    async fn obey(&mut self, commands: Vec<Command>) {
        for command in commands {
            let is_ours = key::parse(&key::show(&command.key)).is_some();
            match command.action {
                Action::Evict if is_ours => self.evict(command).await,
                // Unacknowledged, it is sent again to the next sidecar.
                Action::Prefetch if self.stop.is_cancelled() => {}
                Action::Prefetch if is_ours => self.prefetch(command),
                Action::Prefetch => self.note(Event::fill_failed(command.key, command.sequence)),
                Action::Evict | Action::Unknown => self.note(Event::acknowledged(&command)),
            }
        }
    }

    /// A failed eviction is not acknowledged, so it comes again.
    async fn evict(&mut self, command: Command) {
        if self.sidecar.inventory.lock().begin_eviction(&command) {
            let key = command.key.clone();
            let result = self.sidecar.on_edge(move |edge| edge.evict(&key)).await;
            self.sidecar.metrics.evictions.count(&result);
            let removed = self.sidecar.inventory.lock().end_eviction(result.is_ok());
            self.evictions.note(&result);
            if result.is_err() {
                return;
            }
            if removed.is_none_or(|removed| removed.generation == 0) {
                self.note(Event::lost(command.key.clone(), 0));
            }
        }
        self.note(Event::acknowledged(&command));
    }

    fn prefetch(&mut self, command: Command) {
        // It has arrived, and need not be sent again while the fetch takes its time.
        self.note(Event::acknowledged(&command));
        if self.prefetching.contains(&command.sequence) {
            return;
        }
        let Ok(place) = Arc::clone(&self.prefetch_places).try_acquire_owned() else {
            return self.note(Event::fill_failed(command.key, command.sequence));
        };
        self.prefetching.insert(command.sequence);
        self.sidecar
            .inventory
            .lock()
            .admit(&command.key, command.sequence);
        let sidecar = Arc::clone(&self.sidecar);
        tokio::task::spawn_blocking(move || {
            let fetch = sidecar.door.prefetch(&command.key, command.sequence);
            let fetch = fetch.inspect(|_| await_stored(&sidecar, &command.key));
            _ = sidecar
                .tasks
                .blocking_send(Task::Prefetched { command, fetch });
            drop(place);
        });
    }

    fn note(&mut self, event: Event) {
        if self.events.len() < MAX_EVENTS {
            self.events.push(event);
        } else {
            self.sidecar.metrics.dropped.increment(1);
            self.doubt();
        }
    }

    fn doubt(&self) {
        self.sidecar.inventory.lock().is_in_doubt = true;
    }

    fn pause(&mut self) {
        self.resume_at = Instant::now() + RETRY_PAUSE;
    }

    /// Reports until nothing is left, carrying out the evictions that come back.
    async fn report(&mut self) -> Result<(), Error> {
        while self.unanswered.is_some() || !self.events.is_empty() {
            let batch = self
                .unanswered
                .take()
                .unwrap_or_else(|| Batch::new(mem::take(&mut self.events)));
            match self.sidecar.client.report(&batch).await {
                Ok(evictions) => self.obey(evictions).await,
                Err(error) => {
                    if error.is_transient() {
                        self.unanswered = Some(batch)
                    } else {
                        self.doubt()
                    }
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    /// Listing a large edge takes long, so it runs beside the keeper and comes back as a task.
    fn list_if_due(&mut self) {
        let sidecar = Arc::clone(&self.sidecar);
        // Until the service has answered once, there is nobody to reconcile with.
        let Some(epoch) = sidecar.client.epoch().filter(|_| !self.is_listing) else {
            return;
        };
        let mut inventory = sidecar.inventory.lock();
        let is_due = self.had_gap
            || self.reconciled_epoch != Some(epoch)
            || Instant::now() >= self.reconcile_at;
        if !(mem::take(&mut inventory.is_in_doubt) || is_due) {
            return;
        }
        inventory.begin_listing();
        drop(inventory);
        (self.is_listing, self.reconciled_epoch) = (true, Some(epoch));
        let had_gap = mem::take(&mut self.had_gap);
        tokio::spawn(async move {
            let listed = listing::list(&sidecar, had_gap).await;
            if had_gap && listed.is_err() {
                _ = sidecar.tasks.send(Task::Gap).await;
            }
            _ = sidecar.tasks.send(Task::Listed(listed)).await;
        });
    }

    async fn reconcile(
        &mut self,
        listed: anyhow::Result<Vec<(Key, Stored)>>,
    ) -> anyhow::Result<()> {
        let end_listing = |listed| self.sidecar.inventory.lock().end_listing(listed);
        end_listing(Some(listed.inspect_err(|_| end_listing(None))?));
        // Older news must not arrive after the list.
        self.report().await?;
        let held = self.sidecar.inventory.lock().held_objects();
        let objects = held.len();
        let evictions =
            tokio::time::timeout(Duration::from_mins(5), self.sidecar.client.reconcile(held))
                .await??;
        self.obey(evictions).await;
        self.reconcile_at = Instant::now() + self.reconcile_interval;
        tracing::info!(objects, "reconciled");
        Ok(())
    }
}

/// The last byte of a prefetch can reach us just before the edge has put the object away.
fn await_stored(sidecar: &Sidecar, key: &Key) {
    for _ in 0..50 {
        if !matches!(sidecar.edge.find(key), Ok(None)) {
            return;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}
