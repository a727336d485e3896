//! Prometheus metrics. Each server has its own recorders, so several can share a process.
//!
//! Counters and gauges of caches are read from the engines at each scrape. That costs requests
//! nothing, and a deleted cache or a video that left the top list leaves no series behind.

mod calls;
mod histograms;
mod metadata;
pub mod page;
mod scrape;
mod series;

use std::{sync::Arc, time::Duration};

pub use calls::Item;
pub use histograms::CacheHistograms;
use metrics_exporter_prometheus::PrometheusRecorder;
use tonic::Code;

use self::calls::{Calls, CallsLayer};
use super::config::CacheMetrics;

pub struct Metrics {
    calls: Arc<Calls>,
    histograms: Arc<PrometheusRecorder>,
    for_each_cache: CacheMetrics,
}

impl Metrics {
    pub fn new(for_each_cache: CacheMetrics) -> anyhow::Result<Self> {
        Ok(Self {
            calls: Arc::new(Calls::new()?),
            histograms: Arc::new(histograms::recorder()?),
            for_each_cache,
        })
    }

    pub fn calls_layer(&self) -> CallsLayer {
        CallsLayer(Arc::clone(&self.calls))
    }

    pub fn record_item(&self, item: Item, code: Code, duration: Duration) {
        self.calls.record_item(item, code, duration);
    }

    pub fn cache_histograms(&self, cache: &Arc<str>) -> CacheHistograms {
        CacheHistograms::new(Arc::clone(&self.histograms), cache, self.for_each_cache)
    }

    /// Folds recorded samples into their buckets. Without this they would pile up between scrapes.
    pub fn run_upkeep(&self) {
        self.calls.recorder.handle().run_upkeep();
        self.histograms.handle().run_upkeep();
    }
}
