//! The log's videos as HLS and as MP4 files, behind a distant link.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use axum::{
    body::{Body, to_bytes},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use tokio::time::sleep;

use crate::{
    common::support::{Origin, part_of},
    log::{Log, SHRINK, Video},
};

const LATENCY: Duration = Duration::from_millis(300);
const FETCH_BPS: f64 = 6e6;
/// How often a transfer looks at how many others there are.
const STEP_S: f64 = 0.05;

#[derive(Default)]
pub struct Link {
    /// For all fetches together. With `None`, they never slow each other.
    pub capacity_bps: Option<f64>,
    pub segment_bytes: AtomicU64,
    pub segment_bytes_under_way: AtomicU64,
    pub transfers: AtomicU64,
}

impl Link {
    async fn carry(&self, mut bits: f64) {
        self.transfers.fetch_add(1, Relaxed);
        while bits > 0.0 {
            let share = |capacity: f64| capacity / self.transfers.load(Relaxed) as f64;
            let rate_bps = self
                .capacity_bps
                .map_or(FETCH_BPS, |it| share(it).min(FETCH_BPS));
            let began = Instant::now();
            sleep(Duration::from_secs_f64(STEP_S.min(bits / rate_bps))).await;
            bits -= rate_bps * began.elapsed().as_secs_f64();
        }
        self.transfers.fetch_sub(1, Relaxed);
    }
}

fn playlist(Video { gop_s, sizes, .. }: &Video, name: &str) -> String {
    if name == "master.m3u8" {
        let bandwidth = sizes.iter().sum::<u64>() as f64 * 8.0 / (sizes.len() as f64 * gop_s);
        return format!("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH={bandwidth:.0}\nmedia.m3u8\n");
    }
    let segments = (0..sizes.len()).map(|gop| format!("#EXTINF:{gop_s},\n{gop}.ts\n"));
    let (target, segments) = (gop_s.ceil(), segments.collect::<String>());
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:{target}\n{segments}#EXT-X-ENDLIST\n")
}

pub fn start(log: &'static Log, link: &Arc<Link>) -> Origin {
    let link = Arc::clone(link);
    Origin::start(move |request| {
        let link = Arc::clone(&link);
        async move {
            let (video, name) = request.uri().path()[1..]
                .split_once('/')
                .unwrap_or_default();
            let Some(video) = log.videos.get(video) else {
                return Response::builder().status(404).body(Body::empty()).unwrap();
            };
            let reply = match name.strip_suffix(".ts") {
                Some(gop) => {
                    vec![0; video.sizes[gop.parse::<usize>().unwrap()] as usize].into_response()
                }
                None if name.ends_with(".mp4") => part_of(video.file(), &request),
                None => playlist(video, name).into_response(),
            };
            let (head, body) = reply.into_parts();
            let body = to_bytes(body, usize::MAX).await.unwrap();
            let (size, real_bytes) = match body.len() as u64 {
                length if name.ends_with(".m3u8") => (0, length),
                length => (length, length * SHRINK),
            };
            link.segment_bytes.fetch_add(size, Relaxed);
            link.segment_bytes_under_way.fetch_add(size, Relaxed);
            sleep(LATENCY).await;
            let headers = [
                ("cache-control", "max-age=86400".into()),
                ("content-length", body.len().to_string()),
            ];
            let transfer = tokio::spawn(async move {
                link.carry(real_bytes as f64 * 8.0).await;
                link.segment_bytes_under_way.fetch_sub(size, Relaxed);
            });
            let body = stream::once(async {
                transfer.await.unwrap();
                Ok::<_, Infallible>(body)
            });
            (head, headers, Body::from_stream(body)).into_response()
        }
    })
}
