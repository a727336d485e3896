//! Writes counters and gauges, with their labels and help texts, for one scrape.

use metrics::{Key, Label, Recorder};
use metrics_exporter_prometheus::PrometheusRecorder;

use super::metadata::METADATA;
use crate::engine::ByLevel;

pub fn levels(values: ByLevel) -> [(&'static str, u64); 2] {
    [("l1", values.l1), ("l2", values.l2)]
}

/// Writes series that share some labels.
pub struct Page<'a> {
    recorder: &'a PrometheusRecorder,
    labels: Vec<Label>,
}

impl<'a> Page<'a> {
    pub fn new(recorder: &'a PrometheusRecorder) -> Self {
        let labels = Vec::new();
        Self { recorder, labels }
    }

    pub fn with(&self, label: &'static str, value: &str) -> Self {
        let mut labels = self.labels.clone();
        // The exporter does not escape backslashes, so two different ids could become one label.
        labels.push(Label::new(label, value.replace('\\', r"\\")));
        Self { labels, ..*self }
    }

    fn key(&self, name: &str) -> Key {
        Key::from_parts(format!("cuepoint_{name}"), self.labels.clone())
    }

    pub fn gauge(&self, name: &str, help: &'static str, value: f64) {
        let key = self.key(name);
        self.recorder
            .describe_gauge(key.name_shared(), None, help.into());
        self.recorder.register_gauge(&key, &METADATA).set(value);
    }

    pub fn counter(&self, name: &str, help: &'static str, value: u64) {
        let key = self.key(name);
        self.recorder
            .describe_counter(key.name_shared(), None, help.into());
        self.recorder
            .register_counter(&key, &METADATA)
            .absolute(value);
    }

    pub fn counters<const N: usize>(
        &self,
        name: &str,
        help: &'static str,
        label: &'static str,
        values: [(&str, u64); N],
    ) {
        for (label_value, value) in values {
            self.with(label, label_value).counter(name, help, value);
        }
    }

    pub fn by_level(&self, name: &str, help: &'static str, values: ByLevel) {
        self.counters(name, help, "level", levels(values));
    }
}
