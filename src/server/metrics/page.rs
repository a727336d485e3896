//! The `/metrics` page.

use axum::{Router, http::header::CONTENT_TYPE, routing::get};

use super::{Metrics, scrape};
use crate::server::rpc::api::Api;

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
