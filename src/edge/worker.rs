//! The one task that evicts and that records fills, so that the two never race.
//!
//! Fills are reported with generation 0, which stands for whichever fill is under way. Two viewers'
//! misses can share a generation, so the first one's 404 may already have ended it.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use hashlink::LruCache;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::{
    Sidecar,
    admissions::Approval,
    cache_busting::Advisor,
    evictor::{Evictor, Removal},
    inventory::{Due, Inventory},
    key,
    log_intake::Timing,
    media,
    prefetch::Prefetched,
    stored_copy::{Locator, StoredCopy, Validator},
};
use crate::{
    client::{Action, Command, Event},
    model::Key,
    wire::pb::evict_request::Target,
};

const TICK: Duration = Duration::from_millis(100);
const TASKS_PER_BATCH: usize = 256;
/// Under load the worker rests this long between batches, so that each has many tasks to share the
/// cost of waking a thread.
const BATCH_INTERVAL: Duration = Duration::from_millis(4);
/// The edge logs a fill only when the viewer's download ends. One that takes longer than this is
/// looked for, lest a slow viewer outlast the service's timeout.
const SLOW_FILL: Duration = Duration::from_secs(1);
/// A copy that was dropped longer ago than this was not dropped for its successor.
const REPLACED_WITHIN: Duration = Duration::from_secs(10);
const REMEMBERED_DROPS: usize = 4096;

pub enum Task {
    /// The edge was to store an object, and is done.
    Fill(Fill),
    /// The edge seems to hold a copy that the inventory lacks. The log may have described it.
    Adopt(Key, Locator, Option<StoredCopy>),
    /// The edge stored an object unasked, and it is a secret or the service does not want it.
    Refuse(Key, Locator),
    /// The same, for a file that is too large to be fetched whole for each viewer.
    RefuseLarge(Key, Locator),
    Prefetched(Prefetched),
    /// Held slices of this file may be of two versions, as when it was replaced with the sidecar away.
    CompareSlices(Key),
    /// The edge passed a slice of this version. That of a stored one is seen with its fill.
    Passed(Key, Validator),
    /// The edge dropped the copy with this id of its own accord.
    Dropped(u64),
    /// Evictions, and actions that this sidecar does not know. Prefetches never queue here.
    Commands(Vec<Command>),
    /// These objects must go, whatever the service thinks of them.
    Discard(Vec<Key>),
}

impl Task {
    /// Where to look for a copy that the log has not described. nginx's log does not say whether it
    /// kept what it fetched, so its disk is asked.
    fn place_to_look(&self) -> Option<&Locator> {
        match self {
            Self::Fill(Fill {
                locator,
                logged: None,
                ..
            })
            | Self::Adopt(_, locator, None) => Some(locator),
            _ => None,
        }
    }

    pub fn command_count(&self) -> usize {
        match self {
            Self::Commands(commands) => commands.len(),
            _ => 0,
        }
    }
}

pub struct Fill {
    pub key: Key,
    pub locator: Locator,
    pub logged: Option<StoredCopy>,
    /// `None` if no body came from the origin.
    pub timing: Option<Timing>,
    /// The version of a slice that came from the origin.
    pub slice_version: Option<Validator>,
}

pub struct Worker {
    sidecar: Arc<Sidecar>,
    advisor: Advisor,
    /// The news of a drop can come before that of the fill.
    early_drops: LruCache<u64, ()>,
    /// Varnish drops an expired copy as it stores the next, which must still be compared with it.
    dropped_validators: LruCache<Key, (Validator, Instant)>,
    polled_at: Instant,
    evictor: Evictor,
    stop: CancellationToken,
}

impl Worker {
    pub fn new(sidecar: Arc<Sidecar>, stop: CancellationToken) -> Self {
        Self {
            evictor: Evictor::new(Arc::clone(&sidecar)),
            sidecar,
            advisor: Advisor::default(),
            early_drops: LruCache::new(REMEMBERED_DROPS),
            dropped_validators: LruCache::new(REMEMBERED_DROPS),
            polled_at: Instant::now(),
            stop,
        }
    }

    /// At a stop it sees its prefetches through, since an unreported one would hold up the plan.
    pub async fn run(mut self, mut queue: mpsc::Receiver<Task>) {
        let mut tasks = Vec::new();
        while !(self.stop.is_cancelled() && queue.is_empty() && self.sidecar.prefetches.is_idle()) {
            _ = tokio::time::timeout(TICK, queue.recv_many(&mut tasks, TASKS_PER_BATCH)).await;
            let (began, commands) = (Instant::now(), tasks.iter().map(Task::command_count).sum());
            let found = self.look_for_copies(&tasks).await;
            for (task, found) in tasks.drain(..).zip(found) {
                self.handle(task, found);
            }
            self.run_timers();
            if self.polled_at.elapsed() >= SLOW_FILL {
                self.look_for_slow_fills().await;
                self.polled_at = Instant::now();
            }
            self.evictor.flush().await;
            self.sidecar.backlog.remove(commands);
            if queue.len() < TASKS_PER_BATCH {
                tokio::time::sleep_until((began + BATCH_INTERVAL).into()).await;
            }
        }
        _ = self.sidecar.reporter.flush().await;
    }

    /// For each task, the copy at its [place to look](Task::place_to_look).
    async fn look_for_copies(&self, tasks: &[Task]) -> Vec<Option<StoredCopy>> {
        let places = Vec::from_iter(tasks.iter().map(|task| task.place_to_look().cloned()));
        let nothing = || vec![None; tasks.len()];
        if places.iter().all(Option::is_none) {
            return nothing();
        }
        let sidecar = Arc::clone(&self.sidecar);
        let found = self.sidecar.on_edge(move |edge| {
            let find = |place: Option<Locator>| {
                edge.find(&place?)
                    .inspect_err(|_| sidecar.reconcile_soon())
                    .ok()?
            };
            Ok(places.into_iter().map(find).collect())
        });
        found.await.unwrap_or_else(|_| nothing())
    }

    fn handle(&mut self, task: Task, found: Option<StoredCopy>) {
        match task {
            Task::Fill(fill) => {
                let copy = self.unless_dropped(fill.logged).or(found);
                if copy.is_none() {
                    self.forget_copy_at(&fill.key, &fill.locator);
                    if let Some(version) = fill.slice_version {
                        self.evict_if_encoded_again(&fill.key, version);
                    }
                }
                self.finish_fill(&fill.key, copy, fill.timing);
            }
            Task::Adopt(key, _, logged) => self.adopt(&key, self.unless_dropped(logged).or(found)),
            Task::Refuse(key, locator) => self.refuse(key, locator),
            Task::RefuseLarge(key, locator) => {
                self.evictor.discard(key, Some(locator.clone()));
                self.evictor.forbid_storing(locator);
            }
            Task::Prefetched(prefetched) => self.finish_prefetch(prefetched),
            Task::Passed(key, validator) => self.evict_if_encoded_again(&key, validator),
            Task::CompareSlices(key) => self.discard_mixed_slices(&key),
            Task::Dropped(id) => self.forget_copy_with_id(id),
            Task::Commands(commands) => {
                for command in commands {
                    self.obey(command);
                }
            }
            Task::Discard(keys) => {
                for key in keys {
                    self.evictor.discard(key, None);
                }
            }
        }
    }

    fn unless_dropped(&self, logged: Option<StoredCopy>) -> Option<StoredCopy> {
        logged.filter(|copy| {
            copy.id
                .is_none_or(|id| self.early_drops.peek(&id).is_none())
        })
    }

    /// Ends the object's admission, if it has one, and tells the service what the edge now holds.
    fn finish_fill(&mut self, key: &Key, copy: Option<StoredCopy>, timing: Option<Timing>) {
        let (sidecar, now) = (Arc::clone(&self.sidecar), SystemTime::now());
        let pending = sidecar.admissions.lock().settle(key);
        let generation = pending.as_ref().map_or(0, |pending| pending.generation);
        let is_refused = (pending.as_ref()).is_some_and(|it| it.approval == Approval::Refused);
        if let Some(copy) = &copy {
            if is_refused || sidecar.facts.is_secret(key) || copy.size == media::KEY_BYTES {
                sidecar
                    .reporter
                    .note(Event::fill_failed(key.clone(), generation));
                return self.refuse(key.clone(), copy.locator.clone());
            }
            self.advisor.observe(&sidecar, key, copy);
            self.evict_if_encoded_again(key, copy.validator);
        }

        let mut inventory = sidecar.inventory.lock();
        let before = inventory.get(key);
        let fetched = timing.zip(copy.as_ref().filter(|copy| copy.is_fresh(now)));
        let fetched = fetched.map(|(timing, copy)| (timing, copy.size));
        if let Some(copy) = copy {
            inventory.insert(key, copy, generation, now);
            self.discard_overlap(&inventory, key);
            if sidecar.facts.is_live(key) {
                inventory.limit_lifetime(key, now + sidecar.settings.live_lifetime, now);
            }
        }
        let (after, reporter) = (inventory.get(key), &sidecar.reporter);
        let Some(held) = after.filter(|held| !held.is_expired) else {
            if pending.is_some() {
                reporter.note(Event::fill_failed(key.clone(), generation));
            }
            return reporter.note_change(key, before, after);
        };
        reporter.note_change(key, before.filter(|before| before.is_expired), None);
        if let Some((timing, size)) = fetched {
            let filled = Event::filled(key.clone(), 0, size, timing.total);
            reporter.note(filled.with_first_byte(timing.first_byte));
        }
        // The object may have other copies beside the one that was fetched.
        if fetched.is_none_or(|(_, size)| size != held.size) {
            reporter.note(Event::already_held(key.clone(), 0, held.size));
        }
    }

    /// A changed validator means that the file was replaced, and with it probably its whole video.
    fn evict_if_encoded_again(&mut self, key: &Key, validator: Validator) {
        let sidecar = &self.sidecar;
        let outdated: Vec<Key> = {
            let inventory = sidecar.inventory.lock();
            let is_outdated = |part: &&Key| {
                let mut copies = inventory.copies(part).iter();
                copies.any(|old| old.validator.contradicts(validator))
            };
            let parts = inventory.parts_of_file(key).filter(is_outdated);
            parts.cloned().collect()
        };
        let replaces_dropped = self
            .dropped_validators
            .remove(key)
            .is_some_and(|(old, at)| at.elapsed() < REPLACED_WITHIN && old.contradicts(validator));
        if outdated.is_empty() && !replaces_dropped {
            return;
        }
        if !sidecar.is_shadow() {
            tracing::info!(%key, "a file has changed, so its video is evicted");
            sidecar.order_out(Target::VideoOf(key.clone().into()));
        }
        // Slices of two versions make no reply at all, so the old ones go in shadow mode too.
        if !sidecar.is_shadow() || sidecar.slices.size().is_some() {
            let other_ranges = outdated.into_iter().filter(|part| part != key);
            sidecar.submit(Task::Discard(other_ranges.collect()));
        }
    }

    /// Nothing says which version is the newer, so all go.
    fn discard_mixed_slices(&self, key: &Key) {
        let inventory = self.sidecar.inventory.lock();
        let slices: Vec<Key> = inventory.ranges_of_file(key).cloned().collect();
        let copies = slices.iter().flat_map(|slice| inventory.copies(slice));
        let mut versions = copies.map(|copy| copy.validator);
        if versions
            .next()
            .is_some_and(|first| versions.any(|other| other.contradicts(first)))
        {
            self.sidecar.submit(Task::Discard(slices));
        }
    }

    /// No byte is held twice. A whole copy serves every range while it is fresh, and after that the
    /// slices take over.
    fn discard_overlap(&self, inventory: &Inventory, key: &Key) {
        let whole = Key::new(key.path());
        let (Some(held), Some(_)) = (inventory.get(&whole), self.sidecar.slices.size()) else {
            return;
        };
        let slices: Vec<Key> = inventory.ranges_of_file(key).cloned().collect();
        if !slices.is_empty() {
            let redundant = if held.is_expired { vec![whole] } else { slices };
            self.sidecar.submit(Task::Discard(redundant));
        }
    }

    fn adopt(&mut self, key: &Key, copy: Option<StoredCopy>) {
        let is_pending = self.sidecar.admissions.lock().get(key).is_some();
        match copy {
            // The end of the fill will report it.
            Some(copy) if is_pending => {
                let now = SystemTime::now();
                self.sidecar.inventory.lock().insert(key, copy, 0, now);
            }
            Some(copy) => self.finish_fill(key, Some(copy), None),
            // The service has taken the hit for proof of a copy.
            None if self.sidecar.inventory.lock().get(key).is_none() => {
                self.sidecar.reporter.note(Event::lost(key.clone(), 0));
            }
            None => {}
        }
    }

    fn finish_prefetch(&mut self, Prefetched { command, result }: Prefetched) {
        self.sidecar.prefetches.end(&command);
        if !result.as_ref().is_ok_and(Vec::is_empty) {
            self.sidecar.metrics.prefetches.count(&result);
        }
        let fills = result.unwrap_or_else(|error| {
            let error = self.sidecar.describe(&error);
            tracing::warn!(key = %command.key, error, "a prefetch failed");
            Vec::new()
        });
        if fills.is_empty() {
            self.finish_fill(&command.key, None, None);
        }
        for (copy, timing) in fills {
            self.finish_fill(&command.key, Some(copy), timing);
        }
    }

    fn forget_copy_at(&self, key: &Key, locator: &Locator) {
        let mut inventory = self.sidecar.inventory.lock();
        let before = inventory.get(key);
        inventory.remove_copy_at(key, locator, SystemTime::now());
        (self.sidecar.reporter).note_change(key, before, inventory.get(key));
    }

    fn forget_copy_with_id(&mut self, id: u64) {
        self.early_drops.insert(id, ());
        let mut inventory = self.sidecar.inventory.lock();
        if let Some(key) = inventory.key_of(id).cloned() {
            let before = inventory.get(&key);
            if let Some(copy) = inventory
                .copies(&key)
                .iter()
                .find(|copy| copy.id == Some(id))
            {
                let dropped = (copy.validator, Instant::now());
                self.dropped_validators.insert(key.clone(), dropped);
            }
            inventory.remove_copy_with_id(&key, id, SystemTime::now());
            (self.sidecar.reporter).note_change(&key, before, inventory.get(&key));
        }
    }

    fn run_timers(&mut self) {
        let mut removals = Vec::new();
        {
            let (mut inventory, now) = (self.sidecar.inventory.lock(), SystemTime::now());
            while let Some((key, due)) = inventory.next_due(now) {
                match due {
                    Due::Expired(before) => {
                        (self.sidecar.reporter).note_change(
                            &key,
                            Some(before),
                            inventory.get(&key),
                        );
                    }
                    Due::Removal => removals.push(key),
                }
            }
        }
        for key in removals {
            if !self.sidecar.is_shadow() {
                self.evictor.discard(key, None);
            }
        }
    }

    async fn look_for_slow_fills(&mut self) {
        let pending = self.sidecar.admissions.lock().older_than(SLOW_FILL);
        if pending.is_empty() {
            return;
        }
        let found = self.sidecar.on_edge(move |edge| {
            let find = |(key, locator)| Some((key, edge.find(&locator).ok()??));
            Ok(pending.into_iter().filter_map(find).collect::<Vec<_>>())
        });
        for (key, copy) in found.await.unwrap_or_default() {
            if copy.is_fresh(SystemTime::now()) {
                self.finish_fill(&key, Some(copy), None);
            }
        }
    }

    fn obey(&mut self, command: Command) {
        let key = (command.action == Action::Evict).then(|| self.begin_eviction(&command));
        match key.flatten() {
            Some(key) => self.evictor.add(Removal {
                key,
                locator: None,
                command: Some(command),
            }),
            None => self.sidecar.reporter.note(Event::acknowledged(&command)),
        }
    }

    /// Returns the object to evict, or `None` if the command is out of date.
    fn begin_eviction(&self, command: &Command) -> Option<Key> {
        let sidecar = &self.sidecar;
        let expired = key::from_expired(&command.key);
        let named = expired.as_ref().unwrap_or(&command.key);
        // An operator's own Evict call may have the URL as it is, with its credentials.
        let key = Key {
            path: sidecar.names.redactor.redact(named.path()),
            range: named.range,
        };
        let mut admissions = sidecar.admissions.lock();
        let (inventory, pending) = (sidecar.inventory.lock(), admissions.get(&key));
        let is_current = if expired.is_some() {
            pending.is_none() && inventory.get(&key).is_some_and(|held| held.is_expired)
        } else {
            let admitted = pending.map_or(0, |pending| pending.generation);
            command.outranks(admitted.max(inventory.generation(&key)))
        };
        if !is_current {
            return None;
        }
        admissions.begin_eviction(&key);
        // An operator who evicts a file means its slices too.
        if key.range.is_none() && expired.is_none() {
            let slices: Vec<Key> = inventory.ranges_of_file(&key).cloned().collect();
            if !slices.is_empty() {
                sidecar.submit(Task::Discard(slices));
            }
        }
        Some(key)
    }

    /// Evicts what the edge stored unasked. It is also kept from storing a secret again, if it can be.
    fn refuse(&mut self, key: Key, locator: Locator) {
        if self.sidecar.facts.is_secret(&key) {
            self.evictor.forbid_storing(locator.clone());
        }
        self.evictor.discard(key, Some(locator));
    }
}
