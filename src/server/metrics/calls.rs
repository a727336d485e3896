//! Counts and times every gRPC call, and every item of a Decide stream.

use std::{
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use futures_util::future::BoxFuture;
use metrics::{Counter, Histogram, Key, Label, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use prost::Message;
use tonic::Code;

use super::metadata::METADATA;
use crate::{model::Map, wire::DESCRIPTORS};

const CALLS: &str = "cuepoint_calls_total";
const DURATION: &str = "cuepoint_call_duration_seconds";
const BUCKETS: [f64; 14] = [
    2e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 1e-2, 5e-2, 0.25, 1.0, 5.0,
];

/// A kind of request on a Decide stream.
#[derive(Debug, Clone, Copy)]
pub enum Item {
    Serve,
    Admit,
    Evict,
    Report,
    Other,
}

pub struct Calls {
    pub recorder: PrometheusRecorder,
    by_path: Map<String, Method>,
    /// Health, reflection and unknown paths share a label, so a caller cannot add series.
    other: Method,
    items: [Method; 5],
}

struct Method {
    label: Label,
    succeeded: Counter,
    duration: Histogram,
}

impl Method {
    fn new(recorder: &PrometheusRecorder, name: &str) -> Self {
        let label = Label::new("method", name.to_owned());
        Self {
            succeeded: counter(recorder, &label, Code::Ok),
            duration: recorder
                .register_histogram(&Key::from_parts(DURATION, vec![label.clone()]), &METADATA),
            label,
        }
    }
}

fn counter(recorder: &PrometheusRecorder, method: &Label, code: Code) -> Counter {
    let labels = vec![method.clone(), Label::new("code", format!("{code:?}"))];
    recorder.register_counter(&Key::from_parts(CALLS, labels), &METADATA)
}

impl Calls {
    pub fn new() -> anyhow::Result<Self> {
        let recorder = PrometheusBuilder::new()
            .set_buckets(&BUCKETS)?
            .build_recorder();
        let help = "gRPC calls and Decide items, by status code.";
        recorder.describe_counter(CALLS.into(), None, help.into());
        let help = "Time to answer a call or a Decide item, or to open a stream.";
        recorder.describe_histogram(DURATION.into(), None, help.into());

        let mut by_path = Map::default();
        for file in prost_types::FileDescriptorSet::decode(DESCRIPTORS)?.file {
            for service in &file.service {
                for method in &service.method {
                    let path = format!("/{}.{}/{}", file.package(), service.name(), method.name());
                    by_path.insert(path, Method::new(&recorder, method.name()));
                }
            }
        }
        let items = [
            Item::Serve,
            Item::Admit,
            Item::Evict,
            Item::Report,
            Item::Other,
        ];
        Ok(Self {
            by_path,
            other: Method::new(&recorder, "Other"),
            items: items.map(|item| Method::new(&recorder, &format!("Decide.{item:?}"))),
            recorder,
        })
    }

    pub fn record_item(&self, item: Item, code: Code, duration: Duration) {
        self.record(&self.items[item as usize], code, duration);
    }

    fn record(&self, method: &Method, code: Code, duration: Duration) {
        method.duration.record(duration);
        match code {
            Code::Ok => method.succeeded.increment(1),
            _ => counter(&self.recorder, &method.label, code).increment(1),
        }
    }
}

#[derive(Clone)]
pub struct CallsLayer(pub Arc<Calls>);

impl<S> tower::Layer<S> for CallsLayer {
    type Service = Counted<S>;

    fn layer(&self, inner: S) -> Counted<S> {
        let calls = Arc::clone(&self.0);
        Counted { inner, calls }
    }
}

#[derive(Clone)]
pub struct Counted<S> {
    inner: S,
    calls: Arc<Calls>,
}

impl<S, In, Out> tower::Service<http::Request<In>> for Counted<S>
where
    S: tower::Service<http::Request<In>, Response = http::Response<Out>, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<In>) -> Self::Future {
        let (began, uri, calls) = (
            Instant::now(),
            request.uri().clone(),
            Arc::clone(&self.calls),
        );
        let response = self.inner.call(request);
        Box::pin(async move {
            let response = response.await?;
            // A refusal has its status in the headers. A success has it in the trailers.
            let status = response.headers().get("grpc-status");
            let code = status.map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
            let method = calls.by_path.get(uri.path()).unwrap_or(&calls.other);
            calls.record(method, code, began.elapsed());
            Ok(response)
        })
    }
}
