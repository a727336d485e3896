//! Prometheus metrics. Each server has its own recorders, so several can share a process.
//!
//! Counters and gauges of caches are read from the engines at each scrape. That costs requests
//! nothing, and a deleted cache or a video that left the top list leaves no series behind.

mod calls;
mod histograms;
mod scrape;

use std::{sync::Arc, time::Duration};

use axum::{Router, http::header::CONTENT_TYPE, routing::get};
pub use calls::Item;
pub use histograms::CacheHistograms;
use metrics::{Level, Metadata};
use metrics_exporter_prometheus::PrometheusRecorder;
use tonic::Code;

use self::calls::{Calls, CallsLayer};
use super::Api;

const METADATA: Metadata<'static> = Metadata::new("cuepoint", Level::INFO, None);

pub struct Metrics {
    calls: Arc<Calls>,
    histograms: Arc<PrometheusRecorder>,
}

impl Metrics {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self {
            calls: Arc::new(Calls::new()?),
            histograms: Arc::new(histograms::recorder()?),
        })
    }

    pub fn calls_layer(&self) -> CallsLayer {
        CallsLayer(Arc::clone(&self.calls))
    }

    pub fn record_item(&self, item: Item, code: Code, duration: Duration) {
        self.calls.record_item(item, code, duration);
    }

    pub fn cache_histograms(&self, cache: &Arc<str>) -> CacheHistograms {
        CacheHistograms::new(Arc::clone(&self.histograms), cache)
    }

    /// Folds recorded samples into their buckets. Without this they would pile up between scrapes.
    pub fn run_upkeep(&self) {
        self.calls.recorder.handle().run_upkeep();
        self.histograms.handle().run_upkeep();
    }
}

pub fn router(api: Api) -> Router {
    let metrics = move || async move {
        let scraped = api.clone();
        let page = api.node.reader.run(move |()| render(&scraped)).await;
        let page = page.map_err(|_| http::StatusCode::SERVICE_UNAVAILABLE);
        (
            [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
            page,
        )
    };
    Router::new().route("/metrics", get(metrics))
}

fn render(api: &Api) -> String {
    let Metrics { calls, histograms } = &api.node.metrics;
    let recorders = [&scrape::read(api), &calls.recorder, histograms];
    recorders
        .map(|recorder| recorder.handle().render())
        .concat()
}
