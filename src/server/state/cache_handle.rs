//! One cache as the server holds it: the engine behind a lock, and whoever watches it.

use std::sync::{Arc, atomic::AtomicBool};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::ownership::Ownership;
use crate::{
    engine::{Cache, Overrides, Settings},
    model::{Speculation, Time},
    server::{metrics::CacheHistograms, status::between_owners},
    wire::pb,
};

pub struct CacheHandle {
    pub name: Arc<str>,
    pub histograms: CacheHistograms,
    /// Set while a timed round waits for the planner, so that the timer asks only once.
    pub round_is_queued: AtomicBool,
    /// Held while an inventory is applied, since two at once would undo each other.
    pub reconciling: Arc<tokio::sync::Mutex<()>>,
    /// `None` on a server with no replicas.
    pub ownership: Option<Ownership>,
    /// Cancelled once the cache answers no more here: it was deleted, or is for another replica.
    pub closed: CancellationToken,
    state: Mutex<State>,
}

struct State {
    cache: Cache,
    overrides: Overrides,
    watcher: Option<Arc<Watcher>>,
    closure: Option<Closure>,
}

#[derive(Clone, Copy)]
pub enum Closure {
    Deleted,
    Moved,
}

#[derive(Default)]
pub struct Watcher {
    pub has_news: Notify,
    pub replaced: CancellationToken,
}

impl CacheHandle {
    pub fn new(
        name: Arc<str>,
        overrides: Overrides,
        cache: Cache,
        histograms: CacheHistograms,
        ownership: Option<Ownership>,
    ) -> Self {
        Self {
            name,
            histograms,
            round_is_queued: AtomicBool::new(false),
            reconciling: Arc::default(),
            ownership,
            closed: CancellationToken::new(),
            state: Mutex::new(State {
                cache,
                overrides,
                watcher: None,
                closure: None,
            }),
        }
    }

    /// Runs `operation` under the lock, and wakes the watcher if it left commands.
    pub fn with<T>(&self, operation: impl FnOnce(&mut Cache) -> T) -> T {
        self.state.lock().run(operation)
    }

    /// Like [`Self::with`], for any answer that an edge will act on. It fails if this server no
    /// longer owns the cache.
    pub fn decide<T>(
        &self,
        operation: impl FnOnce(&mut Cache) -> T,
    ) -> Result<(T, pb::LedgerMark), Status> {
        let mut state = self.state.lock();
        match state.closure {
            Some(Closure::Deleted) => Err(Status::not_found("cache: it was deleted")),
            None if self.is_within_lease() => {
                Ok(state.run(|cache| (operation(cache), self.mark(cache))))
            }
            _ => Err(between_owners()),
        }
    }

    /// Fails if an operator's order would not reach the edge from here.
    pub fn check_takes_orders(&self) -> Result<(), Status> {
        if self.decide(|cache| cache.settings().shadow)?.0 {
            let problem = "cache: it is in shadow mode, so its edge takes no orders";
            return Err(Status::failed_precondition(problem));
        }
        Ok(())
    }

    pub fn mark(&self, cache: &Cache) -> pb::LedgerMark {
        pb::LedgerMark {
            term: self
                .ownership
                .as_ref()
                .map_or(0, |ownership| ownership.term),
            ..cache.mark().into()
        }
    }

    /// Once this returns, no edge hears of anything more that happens in the cache.
    pub fn close(&self, closure: Closure) {
        self.state.lock().closure.get_or_insert(closure);
        self.closed.cancel();
    }

    pub fn is_answering(&self) -> bool {
        self.is_within_lease() && !self.closed.is_cancelled()
    }

    fn is_within_lease(&self) -> bool {
        self.ownership
            .as_ref()
            .is_none_or(|ownership| ownership.fence.may_decide())
    }

    pub fn read<T>(&self, read: impl FnOnce(&Cache) -> T) -> T {
        read(&self.state.lock().cache)
    }

    /// Like [`Self::with`], but a request that waits gets the lock next.
    pub(super) fn with_fairly<T>(&self, operation: impl FnOnce(&mut Cache) -> T) -> T {
        let mut state = self.state.lock();
        let result = state.run(operation);
        MutexGuard::unlock_fair(state);
        result
    }

    pub fn overrides(&self) -> Overrides {
        self.state.lock().overrides.clone()
    }

    pub fn reconfigure(&self, now: Time, overrides: Overrides, settings: Settings) {
        let mut state = self.state.lock();
        state.overrides = overrides;
        state.cache.reconfigure(now, settings);
        // Even with no new command, the watcher may have a new epoch to hear of.
        if let Some(watcher) = &state.watcher {
            watcher.has_news.notify_one();
        }
    }

    pub fn is_watched(&self) -> bool {
        self.state.lock().watcher.is_some()
    }

    /// Takes the place of any earlier watcher.
    pub fn attach_watcher(&self, now: Time, speculation: Speculation) -> Arc<Watcher> {
        let (mut state, watcher) = (self.state.lock(), Arc::<Watcher>::default());
        if let Some(old) = state.watcher.replace(Arc::clone(&watcher)) {
            old.replaced.cancel();
        }
        state.cache.set_speculation(speculation);
        state.cache.set_watched(now, true);
        watcher
    }

    pub fn detach_watcher(&self, now: Time, watcher: &Arc<Watcher>) {
        let mut state = self.state.lock();
        if state
            .watcher
            .take_if(|current| Arc::ptr_eq(current, watcher))
            .is_some()
        {
            state.cache.set_watched(now, false);
        }
    }
}

impl State {
    fn run<T>(&mut self, operation: impl FnOnce(&mut Cache) -> T) -> T {
        let result = operation(&mut self.cache);
        if let Some(watcher) = &self.watcher
            && self.cache.has_commands()
        {
            watcher.has_news.notify_one();
        }
        result
    }
}
