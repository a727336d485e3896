//! `cuepoint status`

use clap::Args;
use serde_json::json;

use super::{
    CacheArg, ServerArgs,
    output::{percent, say, say_json, span, table, to_json},
};
use crate::{
    client::Connection,
    model::units::{show_bytes, show_rate},
    wire::pb,
};

const BAR_WIDTH: u64 = 40;

#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    cache: CacheArg,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerArgs,
}

impl Status {
    pub async fn run(self) -> anyhow::Result<()> {
        let connection = self.server.connect()?;
        // The owner is looked up first. If there is none, that explains why the other calls fail.
        let located = connection
            .sync()
            .locate(pb::LocateRequest {
                cache: self.cache.name.clone(),
            })
            .await;
        let located = located.ok().map(tonic::Response::into_inner);
        let located = located.filter(|located| !located.own_url.is_empty());
        if let Some(located) = located.as_ref().filter(|_| !self.json) {
            say(replicas(located))?;
        }
        let glance = Glance::fetch(&connection, &self.cache.name).await;
        let glance = glance.map_err(|status| self.server.explain(status))?;
        if self.json {
            return say_json(&json!({
                "cache": to_json(&glance.cache)?,
                "stats": to_json(&glance.stats)?,
                "replicas": located.as_ref().map(to_json).transpose()?,
            }));
        }
        say(glance.summary())?;
        if glance.stats.top_videos.is_empty() {
            return Ok(());
        }
        let row = |video: pb::VideoDemand| {
            [
                video.video,
                format!("{:.1}", video.starts),
                format!("{:.1}", video.plays),
            ]
        };
        let rows = glance.stats.top_videos.into_iter().map(row);
        say(format!(
            "\n{}",
            table(["top videos", "starts", "GOP plays"], 1, rows)
        ))
    }
}

pub struct Glance {
    cache: pb::Cache,
    pub stats: pb::GetStatsResponse,
}

impl Glance {
    pub async fn fetch(connection: &Connection, cache: &str) -> Result<Self, tonic::Status> {
        let mut admin = connection.admin();
        let settings = admin
            .get_cache(pb::GetCacheRequest {
                cache: cache.into(),
            })
            .await?;
        let stats = admin
            .get_stats(pb::GetStatsRequest {
                cache: cache.into(),
            })
            .await?;
        Ok(Self {
            cache: settings.into_inner().cache.unwrap_or_default(),
            stats: stats.into_inner(),
        })
    }

    pub fn summary(&self) -> String {
        let settings = self.cache.effective.clone().unwrap_or_default();
        let held = self.stats.occupancy.unwrap_or_default();
        let traffic = self.stats.traffic.unwrap_or_default();
        let requested_bytes = traffic.hit_bytes.saturating_add(traffic.miss_bytes);
        let lines = [
            format!(
                "cache     {}: {}, {}, origin {}",
                self.cache.name,
                settings.policy(),
                show_bytes(held.capacity_bytes),
                show_rate(settings.origin_rate_bps())
            ),
            format!("held      {}", bar(&held)),
            format!(
                "          L2 {}, L1 {}, filling {}, {} objects",
                show_bytes(held.l2_bytes),
                show_bytes(held.l1_bytes),
                show_bytes(held.reserved_bytes),
                held.objects
            ),
            format!(
                "starts    {}",
                starts(self.stats.starts.unwrap_or_default())
            ),
            format!(
                "requests  {}: {} hit, {} of bytes",
                traffic.hits + traffic.misses,
                percent(traffic.hits, traffic.hits + traffic.misses),
                percent(traffic.hit_bytes, requested_bytes)
            ),
            format!(
                "origin    {} fetched, {} of it prefetched",
                show_bytes(traffic.origin_bytes),
                show_bytes(traffic.prefetch_bytes)
            ),
            format!("plan      {}", self.stats.plan.map_or("none".into(), plan)),
            format!(
                "commands  {} unacknowledged, {} evictions so far",
                held.backlog, traffic.evictions
            ),
        ];
        let pinned = (held.pinned_bytes > 0)
            .then(|| format!("pinned    {} of L1", show_bytes(held.pinned_bytes)));
        let notes = [
            self.stats.gain.and_then(gain),
            unused_room(held.unused_room()).map(|reason| format!("unused    {reason}")),
            pinned,
            (self.stats.fleet).map(|stats| fleet(settings.fleet(), stats)),
            self.stats.actual.map(actual),
        ];
        lines
            .into_iter()
            .chain(notes.into_iter().flatten())
            .collect::<Vec<_>>()
            .join("\n")
    }
}

fn replicas(located: &pb::LocateResponse) -> String {
    let row = |replica: &pb::Replica| {
        let roles = [
            (replica.url == located.owner_url, "owner"),
            (replica.url == located.own_url, "asked"),
            (replica.leaving, "leaving"),
        ];
        let roles: Vec<&str> = roles
            .into_iter()
            .filter_map(|(has, role)| has.then_some(role))
            .collect();
        [
            replica.url.clone(),
            roles.join(", "),
            replica.caches.to_string(),
        ]
    };
    let unowned = (located.unowned_caches > 0).then(|| {
        [
            "none".into(),
            "failing over".into(),
            located.unowned_caches.to_string(),
        ]
    });
    let rows = located.replicas.iter().map(row).chain(unowned);
    format!("{}\n", table(["replica", "", "caches"], 2, rows))
}

fn bar(held: &pb::Occupancy) -> String {
    let cells = |bytes: u64| {
        (bytes as f64 / held.capacity_bytes as f64 * BAR_WIDTH as f64).round() as usize
    };
    let used = held.l1_bytes + held.l2_bytes;
    let (l2, all) = (cells(held.l2_bytes), cells(used));
    let free = (BAR_WIDTH as usize).saturating_sub(all);
    let bar = ["█".repeat(l2), "▒".repeat(all - l2), "·".repeat(free)].concat();
    format!("{bar} {}", percent(used, held.capacity_bytes))
}

fn starts(starts: pb::Starts) -> String {
    let all = starts.immediate + starts.early + starts.waited;
    if all == 0 {
        return "none".into();
    }
    format!(
        "{all}: {} at once, {} early, {} waited; satisfaction {:.2}",
        percent(starts.immediate, all),
        percent(starts.early, all),
        percent(starts.waited, all),
        starts.satisfaction
    )
}

fn gain(gain: pb::Gain) -> Option<String> {
    let change = |own: f64, plain: f64, show: &dyn Fn(f64) -> String| {
        let direction = if own <= plain { "less" } else { "more" };
        let difference = (plain - own).abs();
        match difference / plain * 100.0 {
            share if share.is_finite() => format!("{} {direction} ({share:.1}%)", show(difference)),
            _ => format!("{} {direction}", show(difference)),
        }
    };
    let (own_bytes, plain_bytes) = (gain.origin_bytes as f64, gain.plain_origin_bytes as f64);
    (own_bytes + plain_bytes > 0.0).then(|| {
        format!(
            "gain      beside a plain cache of this size: origin {}, waiting {}",
            change(own_bytes, plain_bytes, &|bytes| show_bytes(bytes as u64)),
            change(gain.wait_s, gain.plain_wait_s, &|s| format!("{s:.1} s"))
        )
    })
}

fn unused_room(reason: pb::UnusedRoom) -> Option<&'static str> {
    use pb::UnusedRoom::*;
    Some(match reason {
        Unspecified => return None,
        LittleTraffic => "viewers have not asked for enough to fill the cache",
        ObjectLimit => "max_unlisted_objects is reached; raise it, or import the videos",
        TooLarge => "objects are larger than the whole cache, and are passed",
        NotWanted => "the policy passes much of what viewers ask for",
        Backlog => "misses were passed while the edge was behind with its commands",
        FillsFail => "fills fail, or the origin's replies may not be cached",
        EdgeDrops => "the edge drops objects by itself; check its own size limit and lifetimes",
        Purged => "objects were purged, or their videos were replaced or deleted",
    })
}

fn fleet(name: &str, stats: pb::FleetStats) -> String {
    format!(
        "fleet     {name}: {} caches, trusted {:.0}%, {} prefetched on its word",
        stats.caches,
        stats.trust * 100.0,
        show_bytes(stats.fill_bytes)
    )
}

fn actual(actual: pb::ActualTraffic) -> String {
    format!(
        "shadow    the above is what would have been. The edge itself hit {} of bytes,\n          \
         fetched {}, and missed the first GOP of {} of starts",
        percent(
            actual.hit_bytes,
            actual.hit_bytes.saturating_add(actual.miss_bytes)
        ),
        show_bytes(actual.miss_bytes),
        percent(actual.start_misses, actual.start_hits + actual.start_misses)
    )
}

fn plan(plan: pb::PlanSummary) -> String {
    format!(
        "{} in {} objects, made {} ago ({} added, {} removed)",
        show_bytes(plan.size_bytes),
        plan.objects,
        span(plan.age_s),
        show_bytes(plan.added_bytes),
        show_bytes(plan.removed_bytes)
    )
}
