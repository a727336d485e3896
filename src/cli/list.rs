//! `cuepoint list`

use clap::Args;
use futures_util::{StreamExt, stream};
use serde_json::json;

use super::{
    ServerArgs,
    output::{percent, say, say_json, table, to_json},
    pin,
};
use crate::{client::Connection, model::units::show_bytes, wire::pb};

const PAGE_SIZE: u32 = 1000;
const CALLS_AT_ONCE: usize = 16;

#[derive(Args)]
pub struct List {
    /// List this cache's videos, and not the caches
    #[arg(long, value_name = "NAME")]
    cache: Option<String>,
    /// List only the caches of this fleet
    #[arg(long, value_name = "NAME", conflicts_with = "cache")]
    fleet: Option<String>,
    /// List the videos of every cache, or of the fleet's
    #[arg(long)]
    videos: bool,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerArgs,
}

impl List {
    pub async fn run(self) -> anyhow::Result<()> {
        let connection = self.server.connect()?;
        if let Some(cache) = &self.cache {
            return self.say_videos(&connection, vec![cache.clone()]).await;
        }
        let caches = self.caches(&connection).await?;
        if self.videos {
            let names = caches.into_iter().map(|cache| cache.name).collect();
            return self.say_videos(&connection, names).await;
        }
        self.say_caches(&connection, caches).await
    }

    async fn caches(&self, connection: &Connection) -> anyhow::Result<Vec<pb::Cache>> {
        let (mut caches, mut page_token) = (Vec::new(), String::new());
        loop {
            let request = pb::ListCachesRequest {
                page_size: PAGE_SIZE,
                page_token,
                fleet: self.fleet.clone().unwrap_or_default(),
            };
            let page = (self.server).answer(connection.admin().list_caches(request).await)?;
            caches.extend(page.caches);
            if page.next_page_token.is_empty() {
                return Ok(caches);
            }
            page_token = page.next_page_token;
        }
    }

    async fn say_caches(
        &self,
        connection: &Connection,
        caches: Vec<pb::Cache>,
    ) -> anyhow::Result<()> {
        // A cache that is between two replicas is listed with no figures.
        let with_stats = async |cache: pb::Cache| {
            let request = pb::GetStatsRequest {
                cache: cache.name.clone(),
            };
            let stats = connection.admin().get_stats(request).await;
            (cache, stats.ok().map(tonic::Response::into_inner))
        };
        let caches = stream::iter(caches).map(with_stats).buffered(CALLS_AT_ONCE);
        let caches: Vec<_> = caches.collect().await;
        if self.json {
            let mut list = Vec::new();
            for (cache, stats) in &caches {
                let stats = stats.as_ref().map(to_json).transpose()?;
                list.push(json!({"cache": to_json(cache)?, "stats": stats}));
            }
            return say_json(&json!({"caches": list}));
        }
        let header = [
            "cache", "fleet", "policy", "capacity", "held", "pinned", "requests", "hit",
        ];
        let rows = caches
            .iter()
            .map(|(cache, stats)| cache_row(cache, stats.as_ref()));
        say(table(header, 3, rows))
    }

    async fn say_videos(&self, connection: &Connection, caches: Vec<String>) -> anyhow::Result<()> {
        let mut videos = Vec::new();
        for cache in &caches {
            let held = self.videos_of(connection, cache).await?;
            videos.extend(held.into_iter().map(|video| (cache, video)));
        }
        if self.json {
            let mut list = Vec::new();
            for (cache, video) in &videos {
                let mut object = to_json(video)?;
                object["cache"] = json!(cache);
                list.push(object);
            }
            return say_json(&json!({"videos": list}));
        }
        let header = ["cache", "video", "pins", "held", "size", "share", "hits"];
        let rows = videos.iter().map(|(cache, video)| video_row(cache, video));
        say(table(header, 3, rows))
    }

    async fn videos_of(
        &self,
        connection: &Connection,
        cache: &str,
    ) -> anyhow::Result<Vec<pb::HeldVideo>> {
        let (mut videos, mut page_token) = (Vec::new(), String::new());
        loop {
            let request = pb::ListHeldVideosRequest {
                cache: cache.into(),
                page_size: PAGE_SIZE,
                page_token,
                video: String::new(),
            };
            let page = (self.server).answer(connection.admin().list_held_videos(request).await)?;
            videos.extend(page.videos);
            if page.next_page_token.is_empty() {
                return Ok(videos);
            }
            page_token = page.next_page_token;
        }
    }
}

fn cache_row(cache: &pb::Cache, stats: Option<&pb::GetStatsResponse>) -> [String; 8] {
    let settings = cache.effective.clone().unwrap_or_default();
    let figures = stats.map(|stats| {
        let (held, traffic) = (
            stats.occupancy.unwrap_or_default(),
            stats.traffic.unwrap_or_default(),
        );
        let requests = traffic.hits + traffic.misses;
        [
            show_bytes(held.l1_bytes + held.l2_bytes),
            show_bytes(held.pinned_bytes),
            requests.to_string(),
            percent(traffic.hits, requests),
        ]
    });
    let [held, pinned, requests, hit] = figures.unwrap_or_else(|| ["?"; 4].map(String::from));
    [
        cache.name.clone(),
        settings.fleet().into(),
        settings.policy().into(),
        show_bytes(settings.capacity_bytes()),
        held,
        pinned,
        requests,
        hit,
    ]
}

fn video_row(cache: &str, video: &pb::HeldVideo) -> [String; 7] {
    let pins: Vec<String> = video.pins.iter().map(pin::describe).collect();
    [
        cache.into(),
        video.video.clone(),
        pins.join("; "),
        show_bytes(video.held_bytes),
        show_bytes(video.size_bytes),
        percent(video.held_bytes, video.size_bytes),
        video.hits.to_string(),
    ]
}
