//! A scripted origin whose files a test can change, and one small HLS title on it.

use std::{collections::HashMap, sync::Arc};

use axum::{
    extract::Request,
    response::{IntoResponse, Response},
};
use http::StatusCode;
use parking_lot::Mutex;

use crate::{pb, support::*};

type Script = Arc<dyn Fn(&Request) -> Response + Send + Sync>;

/// What the origin answers for each path. All else is a 404.
#[derive(Clone, Default)]
pub struct Files(Arc<Mutex<HashMap<String, Script>>>);

pub fn reply(headers: &[(&str, &str)], body: impl Into<Vec<u8>>) -> Response {
    let mut reply = Response::builder();
    for (name, value) in headers.iter().filter(|(_, value)| !value.is_empty()) {
        reply = reply.header(*name, *value);
    }
    reply.body(body.into().into()).unwrap()
}

pub fn header<'a>(request: &'a Request, name: &str) -> &'a str {
    let value = request.headers().get(name);
    value.map_or("", |value| value.to_str().unwrap())
}

/// Segments of two seconds, named `0.ts` and so on. `more` goes before them.
pub fn playlist(segments: std::ops::Range<u32>, more: &str, is_live: bool) -> String {
    let sequence = segments.start;
    let lines: String = segments.map(|n| format!("#EXTINF:2,\n{n}.ts\n")).collect();
    let end = if is_live { "" } else { "#EXT-X-ENDLIST\n" };
    format!(
        "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{sequence}\n{more}{lines}{end}"
    )
}

impl Files {
    pub fn origin(&self) -> Origin {
        let files = self.clone();
        Origin::scripted(move |request| {
            let script = files.0.lock().get(request.uri().path()).cloned();
            let Some(reply) = script.map(|script| script(request)) else {
                return StatusCode::NOT_FOUND.into_response();
            };
            let etag = reply.headers().get("etag");
            if etag.is_some() && etag == request.headers().get("if-none-match") {
                return (StatusCode::NOT_MODIFIED, reply.headers().clone()).into_response();
            }
            reply
        })
    }

    pub fn script(
        &self,
        path: &str,
        script: impl Fn(&Request) -> Response + Send + Sync + 'static,
    ) {
        self.0.lock().insert(path.into(), Arc::new(script));
    }

    pub fn set(&self, path: &str, headers: &[(&'static str, &str)], body: impl Into<Vec<u8>>) {
        let headers: Vec<_> = headers
            .iter()
            .map(|(name, value)| (*name, value.to_string()))
            .collect();
        let body = body.into();
        self.script(path, move |_| {
            let headers: Vec<_> = headers
                .iter()
                .map(|(name, value)| (*name, &**value))
                .collect();
            reply(&headers, body.clone())
        });
    }

    /// One encoding of a title with six segments. Each segment is its `encoding`, repeated.
    pub fn publish(&self, folder: &str, encoding: &str, cache_control: &str) {
        let etag = format!("\"{encoding}\"");
        let of_manifest = [("etag", &*etag), ("cache-control", "max-age=1")];
        let master = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1200\nindex.m3u8\n";
        self.set(&format!("{folder}/master.m3u8"), &of_manifest, master);
        let index = playlist(0..6, "", false);
        self.set(&format!("{folder}/index.m3u8"), &of_manifest, index);
        for number in 0..6 {
            let headers = [("etag", &*etag), ("cache-control", cache_control)];
            self.set(
                &format!("{folder}/{number}.ts"),
                &headers,
                encoding.repeat(100),
            );
        }
    }

    /// From now on every file is a 503.
    pub fn fail(&self) {
        for script in self.0.lock().values_mut() {
            *script = Arc::new(|_| StatusCode::SERVICE_UNAVAILABLE.into_response());
        }
    }
}

impl Rig {
    /// Fetches a manifest, and waits until the catalogue has so many videos.
    pub async fn open(&self, manifest: &str, headers: &[(&str, &str)], videos: u32) {
        eventually("the video is registered", async || {
            assert_eq!(self.viewer.get(manifest, headers).status, 200);
            let registered = self.server.metrics().sum("catalog_videos", &[]);
            (registered == f64::from(videos)).then_some(())
        })
        .await;
    }

    /// Has the service plan, and waits until the plan's prefetches have made it hold so many.
    pub async fn prefetch_until_held(&self, objects: u64) {
        eventually("the plan is carried out", async || {
            let request = pb::ReplanRequest::default();
            self.server.admin().replan(request).await.unwrap();
            let held = self.server.stats("").await.occupancy.unwrap().objects;
            (held >= objects).then_some(())
        })
        .await;
    }
}
