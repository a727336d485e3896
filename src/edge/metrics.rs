//! The sidecar's own metrics.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use axum::{extract::State, response::IntoResponse};
use metrics::{Counter, Gauge, Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use super::{Sidecar, log_intake::Decision};

const METADATA: Metadata<'static> = Metadata::new("cuepoint", Level::INFO, None);

pub struct Metrics {
    recorder: PrometheusRecorder,
    pub hits: Counter,
    misses: [Counter; 3],
    pub evictions: Outcomes,
    pub prefetches: Outcomes,
    pub reconciles: Outcomes,
    pub manifests: Outcomes,
    pub passed_for_backlog: Counter,
    pub presumed: Counter,
    pub dropped: Counter,
    pub unreadable: Counter,
    pub lost_lines: Counter,
    connected: Gauge,
    objects: Gauge,
}

pub struct Outcomes {
    ok: Counter,
    failed: Counter,
}

impl Outcomes {
    pub fn count<T>(&self, result: &anyhow::Result<T>) {
        if result.is_ok() {
            &self.ok
        } else {
            &self.failed
        }
        .increment(1);
    }
}

impl Metrics {
    pub fn new() -> Self {
        let recorder = PrometheusBuilder::new().build_recorder();
        let key = |name, label: Option<Label>| {
            Key::from_parts(format!("cuepoint_edge_{name}"), Vec::from_iter(label))
        };
        let counter = |name, help: &'static str, label| {
            let key = key(name, label);
            recorder.describe_counter(key.name_shared(), None, help.into());
            recorder.register_counter(&key, &METADATA)
        };
        let gauge = |name, help: &'static str| {
            let key = key(name, None);
            recorder.describe_gauge(key.name_shared(), None, help.into());
            recorder.register_gauge(&key, &METADATA)
        };
        let outcomes = |name, help| {
            let [ok, failed] = ["ok", "failed"]
                .map(|outcome| counter(name, help, Some(Label::new("outcome", outcome))));
            Outcomes { ok, failed }
        };
        let misses = |verdict| {
            counter(
                "misses_total",
                "Misses on media, by their verdict.",
                Some(Label::new("verdict", verdict)),
            )
        };
        Self {
            hits: counter("hits_total", "Hits in the edge's log.", None),
            misses: Decision::ALL.map(Decision::word).map(misses),
            evictions: outcomes("evictions_total", "Evictions carried out."),
            prefetches: outcomes("prefetches_total", "Prefetches carried out."),
            reconciles: outcomes("reconciles_total", "Reconciles with the service."),
            manifests: outcomes("manifests_total", "Manifests read for the catalogue."),
            passed_for_backlog: counter(
                "backlog_passes_total",
                "Misses that were passed unasked, since evictions had fallen behind.",
                None,
            ),
            presumed: counter(
                "presumed_stores_total",
                "Misses that a busy edge was told to store before the service had answered.",
                None,
            ),
            dropped: counter(
                "dropped_events_total",
                "Events lost to a full queue or a failed report.",
                None,
            ),
            unreadable: counter(
                "unreadable_lines_total",
                "Log lines that were cut short, or had a key that is not managed.",
                None,
            ),
            lost_lines: counter(
                "lost_lines_total",
                "Log lines that never reached the sidecar. An overrun of Varnish's log counts once.",
                None,
            ),
            connected: gauge("connected", "1 while the service's commands arrive."),
            objects: gauge("objects", "Objects that the edge is known to hold."),
            recorder,
        }
    }

    pub fn render(&self) -> String {
        self.recorder.handle().render()
    }

    pub fn count_miss(&self, decision: Decision) {
        self.misses[decision as usize].increment(1);
    }
}

pub async fn page(State(sidecar): State<Arc<Sidecar>>) -> impl IntoResponse {
    let metrics = &sidecar.metrics;
    metrics.objects.set(sidecar.inventory.lock().len() as f64);
    metrics
        .connected
        .set(u8::from(sidecar.is_connected.load(Relaxed)));
    let text = metrics.render();
    (
        [(
            http::header::CONTENT_TYPE,
            "text/plain; version=0.0.4; charset=utf-8",
        )],
        text,
    )
}
