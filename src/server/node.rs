//! All that one server knows, and the changes that reach beyond one cache.
//!
//! The catalogue, the set of caches and each cache have a lock, and no two are held at once.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use parking_lot::RwLock;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{Config, clock::Clock, hosted::Hosted, limits, metrics::Metrics, parse};
use crate::{
    engine::{Cache, Overrides, Settings},
    model::{Catalog, Change, Rendition, Video},
};

pub struct Node {
    pub catalog: RwLock<Catalog>,
    caches: RwLock<BTreeMap<Arc<str>, Arc<Hosted>>>,
    /// Changes to the catalogue and the set of caches happen one at a time.
    writing: Arc<Mutex<()>>,
    /// Plans are made one at a time, which leaves the other cores to requests.
    planner: Arc<Mutex<()>>,
    pub clock: Clock,
    pub metrics: Metrics,
    pub stopping: CancellationToken,
}

impl Node {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let node = Self {
            catalog: RwLock::default(),
            caches: RwLock::default(),
            writing: Arc::default(),
            planner: Arc::default(),
            clock: Clock::new(config.clock),
            metrics: Metrics::new()?,
            stopping: CancellationToken::new(),
        };
        for (name, overrides) in &config.caches {
            node.put_cache(name, overrides.clone(), overrides.resolve()?)?;
        }
        Ok(node)
    }

    /// The empty name means the default cache.
    pub fn cache(&self, name: &str) -> Result<Arc<Hosted>, Status> {
        let name = parse::cache_name(name)?;
        let found = self.caches.read().get(name).cloned();
        found.ok_or_else(|| Status::not_found(format!("cache: there is none called {name:?}")))
    }

    pub fn caches(&self) -> Vec<Arc<Hosted>> {
        self.caches_after("", usize::MAX)
    }

    pub fn caches_after(&self, name: &str, most: usize) -> Vec<Arc<Hosted>> {
        let caches = self.caches.read();
        let later = caches.range::<str, _>((Bound::Excluded(name), Bound::Unbounded));
        later
            .take(most)
            .map(|(_, cache)| Arc::clone(cache))
            .collect()
    }

    pub fn cache_count(&self) -> usize {
        self.caches.read().len()
    }

    /// Waits until a cache, whose own planning lock is `cache_turn`, may plan.
    pub async fn turn_to_plan(&self, cache_turn: OwnedMutexGuard<()>) -> impl Send + use<> {
        (cache_turn, Arc::clone(&self.planner).lock_owned().await)
    }

    /// Runs a change off the request threads, and to its end even if the caller goes away.
    pub async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&Self) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let (turn, node) = (
            Arc::clone(&self.writing).lock_owned().await,
            Arc::clone(self),
        );
        blocking(move || {
            let _turn = turn;
            change(&node)
        })
        .await
    }

    pub fn put_cache(
        &self,
        name: &str,
        overrides: Overrides,
        settings: Settings,
    ) -> Result<Arc<Hosted>, Status> {
        let now = self.clock.now();
        if let Ok(hosted) = self.cache(name) {
            hosted.reconfigure(now, overrides, settings);
            return Ok(hosted);
        }
        if self.cache_count() >= limits::CACHES {
            let message = format!("cache: the limit is {} caches", limits::CACHES);
            return Err(Status::resource_exhausted(message));
        }
        let name: Arc<str> = name.into();
        let cache = Cache::new(settings, self.clock.new_epoch(), now);
        let histograms = self.metrics.cache_histograms(&name);
        let hosted = Arc::new(Hosted::new(Arc::clone(&name), overrides, cache, histograms));
        self.caches.write().insert(name, Arc::clone(&hosted));
        Ok(hosted)
    }

    pub fn delete_cache(&self, name: &str) -> Result<(), Status> {
        let hosted = self.cache(name)?;
        self.caches.write().remove(&hosted.name);
        hosted.deleted.cancel();
        Ok(())
    }

    pub fn put_video(&self, video: Video) -> Result<Change, Status> {
        let change = self.catalog.write().put(video);
        let change = change.map_err(|full| Status::resource_exhausted(format!("video: {full}")))?;
        if let Change::Replaced { retired } = &change {
            // A live playlist moves on, and leaves the bytes of its segments as they were.
            self.retire(retired, |rendition| !rendition.live);
        }
        Ok(change)
    }

    pub fn delete_video(&self, id: &str) -> Result<(), Status> {
        parse::video(&self.catalog.read(), id)?;
        let removed = self.catalog.write().remove(id);
        if let Some(video) = removed {
            self.retire(&video.renditions, |_| true);
        }
        Ok(())
    }

    fn retire(&self, renditions: &[Arc<Rendition>], is_outdated: fn(&Rendition) -> bool) {
        for hosted in self.caches() {
            for rendition in renditions {
                let now = self.clock.now();
                hosted.with(|cache| cache.retire(now, rendition, is_outdated(rendition)));
            }
        }
    }
}

/// Runs long work on a thread that serves no requests.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Status> + Send + 'static,
) -> Result<T, Status> {
    let result = tokio::task::spawn_blocking(work).await;
    result.map_err(|error| Status::internal(error.to_string()))?
}
