//! The `/metrics` page.

use std::io::{self, Write};

use axum::{
    Router,
    extract::State,
    response::{IntoResponse, Response},
    routing::get,
};
use flate2::{Compression, write::GzEncoder};
use http::{HeaderMap, StatusCode, header};

use super::{histograms, scrape};
use crate::server::{config::CacheMetrics, rpc::api::Api};

pub fn router(api: Api) -> Router {
    Router::new().route("/metrics", get(page)).with_state(api)
}

async fn page(State(api): State<Api>, request: HeaderMap) -> Response {
    let (scraped, is_zipped) = (api.clone(), accepts_gzip(&request));
    let body = api.node.reader.run(move |()| match render(&scraped) {
        text if is_zipped => gzip(&text),
        text => Ok(text.into_bytes()),
    });
    let Ok(Ok(body)) = body.await else {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    };
    let headers = [
        (
            header::CONTENT_TYPE,
            "text/plain; version=0.0.4; charset=utf-8",
        ),
        (header::VARY, "accept-encoding"),
    ];
    (
        headers,
        is_zipped.then_some([(header::CONTENT_ENCODING, "gzip")]),
        body,
    )
        .into_response()
}

fn render(api: &Api) -> String {
    let metrics = &api.node.metrics;
    let [scraped, calls, mut of_caches] = [
        &scrape::read(api),
        &metrics.calls.recorder,
        &metrics.histograms,
    ]
    .map(|it| it.handle().render());
    if metrics.for_each_cache == CacheMetrics::Brief {
        of_caches = histograms::without_buckets(&of_caches);
    }
    [scraped, calls, of_caches].concat()
}

fn accepts_gzip(request: &HeaderMap) -> bool {
    let lines = request.get_all(header::ACCEPT_ENCODING).iter();
    let mut codings = lines.flat_map(|line| line.to_str().unwrap_or_default().split(','));
    codings.any(|coding| {
        let (name, parameter) = coding.split_once(';').unwrap_or((coding, ""));
        let weight = parameter
            .trim()
            .strip_prefix("q=")
            .and_then(|it| it.parse().ok());
        name.trim().eq_ignore_ascii_case("gzip") && weight != Some(0.0)
    })
}

fn gzip(text: &str) -> io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes())?;
    encoder.finish()
}
