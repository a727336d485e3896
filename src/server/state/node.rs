//! All that one server knows.
//!
//! The catalogue, the set of caches and each cache have a lock, and no two are held at once.

use std::{collections::BTreeMap, ops::Bound, sync::Arc, time::Instant};

use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{
    cache_handle::{CacheHandle, Closure},
    fleets::Fleets,
    ownership::Ownership,
    write_state::{StoreHealth, Writer},
};
use crate::{
    collections::PAGE_ROWS,
    engine::{Cache, Group, Overrides},
    model::{Catalog, CatalogFull, Change, Retirement, Video},
    server::status::{between_owners, no_such_cache},
    server::{
        Config,
        auth::{Caller, Credentials},
        limits,
        metrics::Metrics,
        rpc::parse,
        runtime::{clock::Clock, executor::SerialExecutor},
    },
    store::Record,
};

pub struct Node {
    pub catalog: RwLock<Catalog>,
    /// A replica has only those that it owns.
    caches: RwLock<BTreeMap<Arc<str>, Arc<CacheHandle>>>,
    groups: Mutex<BTreeMap<String, Group>>,
    is_replica: bool,
    /// Changes to the catalogue, the set of caches and the store happen one at a time.
    pub writer: SerialExecutor<Writer>,
    /// Plans are made one at a time, which leaves the other cores to requests.
    pub planner: SerialExecutor<()>,
    /// For the other calls that take too long for a request thread.
    pub reader: SerialExecutor<()>,
    /// Lets several caches reconcile at once, as all those of a replica that has failed do.
    pub reconciles: Arc<Semaphore>,
    /// What each fleet knows. Only the exchange between caches uses it, and no request waits for it.
    pub fleets: SerialExecutor<Fleets>,
    pub streams: Arc<Semaphore>,
    /// In kibibytes, for the inventories of all reconciles together.
    pub inventory_memory: Arc<Semaphore>,
    pub backups: Arc<Semaphore>,
    pub credentials: Arc<Credentials>,
    /// `None` with no store.
    pub store_health: Mutex<Option<StoreHealth>>,
    pub clock: Clock,
    pub metrics: Metrics,
    pub stopping: CancellationToken,
}

impl Node {
    /// A node that knows nothing yet.
    pub fn new(config: &Config, writer: Writer) -> anyhow::Result<Self> {
        Ok(Self {
            catalog: RwLock::default(),
            caches: RwLock::default(),
            groups: Mutex::default(),
            is_replica: config.store.is_some(),
            writer: SerialExecutor::new(writer),
            planner: SerialExecutor::new(()),
            reader: SerialExecutor::new(()),
            reconciles: Arc::new(Semaphore::new(limits::RECONCILES_AT_ONCE)),
            fleets: SerialExecutor::new(Fleets::default()),
            streams: Arc::new(Semaphore::new(limits::STREAMS)),
            inventory_memory: Arc::new(Semaphore::new(limits::INVENTORY_KIB)),
            backups: Arc::new(Semaphore::new(1)),
            credentials: Arc::new(Credentials::load(config)?),
            store_health: Mutex::default(),
            clock: Clock::new(config.clock),
            metrics: Metrics::new(config.cache_metrics)?,
            stopping: CancellationToken::new(),
        })
    }

    /// The empty name means the default cache. A caller cannot tell whether another edge's cache
    /// exists.
    pub fn cache(&self, caller: &Caller, name: &str) -> Result<Arc<CacheHandle>, Status> {
        let name = parse::cache_name(name)?;
        caller.check_cache(name)?;
        // On a replica the cache is known to exist, so it must have just moved to another replica.
        let missing = || {
            if self.is_replica {
                between_owners()
            } else {
                no_such_cache(name)
            }
        };
        self.find_cache(name).ok_or_else(missing)
    }

    pub fn find_cache(&self, name: &str) -> Option<Arc<CacheHandle>> {
        self.caches.read().get(name).cloned()
    }

    pub fn caches(&self) -> Vec<Arc<CacheHandle>> {
        self.caches_after("", usize::MAX)
    }

    pub fn caches_after(&self, name: &str, most: usize) -> Vec<Arc<CacheHandle>> {
        let caches = self.caches.read();
        let later = caches.range::<str, _>((Bound::Excluded(name), Bound::Unbounded));
        later
            .take(most)
            .map(|(_, cache)| Arc::clone(cache))
            .collect()
    }

    /// The highest generation that an edge may report for a copy.
    pub fn highest_generation(&self, cache: &CacheHandle) -> u64 {
        (cache.read(Cache::next_number)).max(self.clock.highest_generation())
    }

    pub fn cache_count(&self) -> usize {
        self.caches.read().len()
    }

    pub fn host(
        &self,
        name: &str,
        overrides: Overrides,
        cache: Cache,
        ownership: Option<Ownership>,
    ) -> Arc<CacheHandle> {
        let name: Arc<str> = name.into();
        let histograms = self.metrics.cache_histograms(&name);
        let handle = Arc::new(CacheHandle::new(
            Arc::clone(&name),
            overrides,
            cache,
            histograms,
            ownership,
        ));
        self.seat(&handle);
        self.caches.write().insert(name, Arc::clone(&handle));
        handle
    }

    /// Only the writer calls this.
    pub fn unhost(&self, handle: &Arc<CacheHandle>, closure: Closure) {
        handle.close(closure);
        handle.with(Cache::stand_alone);
        let mut caches = self.caches.write();
        if caches
            .get(&handle.name)
            .is_some_and(|current| Arc::ptr_eq(current, handle))
        {
            caches.remove(&handle.name);
        }
    }

    /// Puts a cache into the group that its settings name. Only the writer calls this.
    pub fn seat(&self, handle: &CacheHandle) {
        let Some(name) = handle.read(|cache| cache.settings().group.clone()) else {
            return;
        };
        let group = {
            let mut groups = self.groups.lock();
            groups.retain(|_, group| group.members() > 0);
            groups.entry(name.clone()).or_default().clone()
        };
        if !handle.with(|cache| cache.join(&group, &handle.name)) {
            tracing::warn!(
                cache = &*handle.name,
                group = name,
                "the group is full, so the cache stands alone"
            );
            handle.with(Cache::stand_alone);
        }
    }

    /// How many caches other than `name` have this group in their settings.
    pub fn others_in_group(&self, group: &str, name: &str) -> usize {
        let is_in_it = |handle: &CacheHandle| {
            handle.read(|cache| cache.settings().group.as_deref() == Some(group))
        };
        self.caches()
            .iter()
            .filter(|handle| *handle.name != *name && is_in_it(handle))
            .count()
    }

    /// Only the writer calls this.
    pub fn list_video(&self, video: Video) -> Result<(), CatalogFull> {
        let id = Arc::clone(&video.id);
        let change = self.catalog.write().put(video)?;
        if let Change::Replaced(retirement) = change {
            // The pins move first, so that no old object is fetched again after its eviction.
            let listed = self.catalog.read().video(&id).cloned();
            if let Some(video) = listed {
                for handle in self.caches() {
                    handle.with(|cache| cache.repin(self.clock.now(), &video));
                }
            }
            self.retire(&retirement);
        }
        Ok(())
    }

    /// Only the writer calls this.
    pub fn unlist_video(&self, id: &str) {
        let removed = self.catalog.write().remove(id);
        if let Some(retirement) = removed {
            for handle in self.caches() {
                handle.with(|cache| cache.unpin(self.clock.now(), id));
            }
            self.retire(&retirement);
        }
    }

    fn retire(&self, retirement: &Retirement) {
        for handle in self.caches() {
            for retired in &retirement.renditions {
                handle.with(|cache| cache.retire(self.clock.now(), retired));
            }
            for objects in retirement.trail.chunks(PAGE_ROWS) {
                handle.with(|cache| cache.expel(self.clock.now(), objects));
            }
        }
    }

    /// The catalogue of this moment.
    pub fn video_records(&self) -> impl Iterator<Item = Record> + use<> {
        let videos: Vec<Video> = self.catalog.read().videos_after("").cloned().collect();
        videos
            .into_iter()
            .map(|video| Record::video(video.to_spec()))
    }

    pub fn note_write(&self, failure: Option<&anyhow::Error>) {
        if let Some(health) = &mut *self.store_health.lock() {
            health.note_write(failure);
        }
    }

    pub fn note_checkpoint(&self, began: Instant) {
        if let Some(health) = &mut *self.store_health.lock() {
            (health.checkpointed_at, health.checkpoint_duration) = (began, began.elapsed());
        }
    }

    /// Runs a change after those before it. It runs to its end even if the caller disconnects.
    pub async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Writer, &Self) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let node = Arc::clone(self);
        self.writer.run(move |writer| change(writer, &node)).await?
    }
}
