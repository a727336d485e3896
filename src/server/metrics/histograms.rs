//! The histograms of each cache.

use std::{sync::Arc, time::Duration};

use metrics::{Key, Label, Recorder};
use metrics_exporter_prometheus::{BuildError, Matcher, PrometheusBuilder, PrometheusRecorder};
use metrics_util::MetricKindMask;

use super::metadata::METADATA;
use crate::{model::Start, server::config::CacheMetrics};

/// The exporter cannot delete a series, only drop one that is idle. A deleted cache's series go
/// that way.
const IDLE_LIMIT: Duration = Duration::from_hours(25);

const HISTOGRAMS: [(&str, &str, &[f64]); 4] = [
    (
        "cuepoint_start_satisfaction",
        "The score of each start, 0 to 8 with the default constants.",
        &[2.0, 4.0, 5.0, 6.0, 6.5, 7.0, 7.5, 7.75, 7.9, 8.0],
    ),
    (
        "cuepoint_start_wait_seconds",
        "The expected wait of each start.",
        &[0.0, 0.1, 0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0],
    ),
    (
        "cuepoint_start_shift_seconds",
        "How much earlier than wanted each start began.",
        &[0.0, 1.0, 2.0, 4.0, 6.0, 10.0, 15.0, 30.0, 60.0],
    ),
    (
        "cuepoint_plan_duration_seconds",
        "Time to make and apply a plan.",
        &[0.001, 0.01, 0.05, 0.25, 1.0, 2.5, 10.0, 60.0],
    ),
];

pub fn recorder() -> Result<PrometheusRecorder, BuildError> {
    let mut builder = PrometheusBuilder::new().idle_timeout(MetricKindMask::ALL, Some(IDLE_LIMIT));
    for (name, _, buckets) in HISTOGRAMS {
        builder = builder.set_buckets_for_metric(Matcher::Full(name.into()), buckets)?;
    }
    let recorder = builder.build_recorder();
    for (name, help, _) in HISTOGRAMS {
        recorder.describe_histogram(name.into(), None, help.into());
    }
    Ok(recorder)
}

/// A histogram without its buckets is a summary, which still gives the mean.
pub fn without_buckets(page: &str) -> String {
    let kept = page.lines().filter(|line| !line.contains("_bucket{"));
    let as_summary = |line: &str| match line.strip_suffix(" histogram") {
        Some(rest) if line.starts_with("# TYPE") => format!("{rest} summary\n"),
        _ => format!("{line}\n"),
    };
    kept.map(as_summary).collect()
}

/// Keeps metric keys and not handles, since a handle stops working once its idle series is dropped.
pub struct CacheHistograms {
    recorder: Arc<PrometheusRecorder>,
    satisfaction: Key,
    wait: Key,
    shift: Key,
    plan_duration: Key,
    is_brief: bool,
}

impl CacheHistograms {
    pub(super) fn new(
        recorder: Arc<PrometheusRecorder>,
        cache: &Arc<str>,
        detail: CacheMetrics,
    ) -> Self {
        let key =
            |(name, _, _)| Key::from_parts(name, vec![Label::new("cache", Arc::clone(cache))]);
        let [satisfaction, wait, shift, plan_duration] = HISTOGRAMS.map(key);
        Self {
            recorder,
            satisfaction,
            wait,
            shift,
            plan_duration,
            is_brief: detail == CacheMetrics::Brief,
        }
    }

    pub fn record_start(&self, start: &Start) {
        self.record(&self.satisfaction, start.score);
        if !self.is_brief {
            self.record(&self.wait, start.wait_s);
            self.record(&self.shift, start.shift_s);
        }
    }

    pub fn record_plan(&self, duration: Duration) {
        if !self.is_brief {
            self.record(&self.plan_duration, duration.as_secs_f64());
        }
    }

    fn record(&self, key: &Key, value: f64) {
        self.recorder
            .register_histogram(key, &METADATA)
            .record(value);
    }
}
