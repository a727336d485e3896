//! The counters and gauges that are read from the engines at a scrape.

use std::sync::atomic::Ordering::Relaxed;

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use super::series::{Page, levels};
use crate::{
    engine::{self, Cache, GuessKind, GuessStats, Stats, top_videos},
    server::{
        config::CacheMetrics,
        limits,
        replica::Replica,
        rpc::api::Api,
        state::{cache_handle::CacheHandle, write_state::StoreHealth},
    },
};

pub fn read(Api { node, replica }: &Api) -> PrometheusRecorder {
    let recorder = PrometheusBuilder::new().build_recorder();
    let page = Page::new(&recorder);
    let version = page.with("version", env!("CARGO_PKG_VERSION"));
    version.gauge("build_info", "Always 1. The label names the release.", 1.0);
    let (videos, gops) = {
        let catalog = node.catalog.read();
        (catalog.video_count(), catalog.gop_count())
    };
    page.gauge("catalog_videos", "Videos in the catalogue.", videos as f64);
    page.gauge("catalog_gops", "GOPs in the catalogue.", gops as f64);

    let help = "1 while a tokens or certificate file cannot be reloaded.";
    page.gauge(
        "credentials_stale",
        help,
        node.credentials.are_stale().into(),
    );
    let health = *node.store_health.lock();
    health.inspect(|health| store(&page, health));
    if let Some(replica) = replica {
        ownership(&page, replica, node.cache_count());
    }

    for handle in node.caches() {
        let page = page.with("cache", &handle.name);
        let stats = handle.read(|cache| cache.stats().clone());
        let is_brief = node.metrics.for_each_cache == CacheMetrics::Brief;
        starts_and_bytes(&page, &stats);
        origin_bytes(&page, &stats, is_brief);
        occupancy(&page, &handle);
        if is_brief {
            continue;
        }
        gain(&page, &stats);
        decisions(&page, &stats);
        upkeep(&page, &stats);
        state(&page, &handle);
        tuning(&page, &handle, &stats);
        if let Some(stats) = handle.read(Cache::guess_stats) {
            guesses(&page, &stats);
        }
        shadow(&page, &stats, handle.read(|cache| cache.settings().shadow));
    }
    recorder
}

fn store(page: &Page<'_>, health: &StoreHealth) {
    let outcomes = [
        ("ok", health.writes - health.failed_writes),
        ("failed", health.failed_writes),
    ];
    page.counters(
        "store_writes_total",
        "Commits to the store.",
        "outcome",
        outcomes,
    );
    page.gauge(
        "store_failing",
        "1 if the last commit failed.",
        health.last_write_failed.into(),
    );
    let (age, duration) = (health.checkpointed_at.elapsed(), health.checkpoint_duration);
    page.gauge(
        "checkpoint_age_seconds",
        "How much a crash would lose.",
        age.as_secs_f64(),
    );
    page.gauge(
        "checkpoint_duration_seconds",
        "How long the last checkpoint took.",
        duration.as_secs_f64(),
    );
}

fn ownership(page: &Page<'_>, replica: &Replica, owned: usize) {
    let (seen, tally) = (replica.overview(), &replica.tally);
    page.gauge(
        "replicas",
        "Replicas that have a lease.",
        seen.replicas.len() as f64,
    );
    page.gauge(
        "owned_caches",
        "Caches that this replica owns.",
        owned as f64,
    );
    page.gauge(
        "unowned_caches",
        "Caches that no replica owns.",
        seen.unowned_caches as f64,
    );
    page.gauge(
        "nats_connected",
        "1 while connected to a NATS server.",
        replica.store.is_connected().into(),
    );
    page.gauge(
        "lease_held",
        "1 while this replica holds its lease.",
        replica.holds_lease().into(),
    );
    let changes = [
        ("claimed", &tally.claimed),
        ("failed_over", &tally.failed_over),
        ("handed_over", &tally.handed_over),
        ("lost", &tally.lost),
    ];
    let changes = changes.map(|(change, count)| (change, count.load(Relaxed)));
    page.counters(
        "ownership_changes_total",
        "Caches that came or went.",
        "change",
        changes,
    );
    page.counter(
        "store_rollbacks_total",
        "How often a bucket in NATS was found to have lost acknowledged writes.",
        tally.rollbacks.load(Relaxed),
    );
    page.counter(
        "forwarded_total",
        "Calls and streamed requests passed on to their owners.",
        tally.forwarded.load(Relaxed),
    );
}

fn shadow(page: &Page<'_>, stats: &Stats, is_on: bool) {
    page.gauge("shadow", "1 in shadow mode.", is_on.into());
    if is_on {
        let bytes = [
            ("hit", stats.actual.hit_bytes),
            ("miss", stats.actual.miss_bytes),
        ];
        page.counters(
            "actual_bytes_total",
            "What the edge served by itself.",
            "outcome",
            bytes,
        );
        let starts = [
            ("hit", stats.actual.start_hits),
            ("miss", stats.actual.start_misses),
        ];
        page.counters(
            "actual_starts_total",
            "Starts, by how their first GOP really fared.",
            "outcome",
            starts,
        );
    }
}

fn starts_and_bytes(page: &Page<'_>, stats: &Stats) {
    let modes = [
        ("immediate", stats.immediate_starts),
        ("early_start", stats.early_starts),
        ("wait", stats.waited_starts),
    ];
    page.counters(
        "starts_total",
        "Starts and seeks, asked for or inferred.",
        "mode",
        modes,
    );
    let help = "Bytes that early starts play before the wanted GOP.";
    page.counter("lead_in_bytes_total", help, stats.lead_in_bytes);
    page.by_level(
        "hit_bytes_total",
        "Bytes served from the cache.",
        stats.hit_bytes,
    );
    page.counter(
        "miss_bytes_total",
        "Bytes of the requests that missed.",
        stats.miss_bytes,
    );
}

fn origin_bytes(page: &Page<'_>, stats: &Stats, is_brief: bool) {
    let (name, help) = (
        "origin_bytes_total",
        "Bytes fetched from the origin, by where they went.",
    );
    let (filled, prefetched) = (stats.filled_bytes, stats.prefetched_bytes);
    if is_brief {
        let causes = [
            ("miss", filled.l1 + filled.l2 + stats.passed_bytes),
            ("prefetch", prefetched.l1 + prefetched.l2),
        ];
        return page.counters(name, help, "cause", causes);
    }
    let misses = page.with("cause", "miss");
    misses.by_level(name, help, filled);
    misses.counters(name, help, "level", [("none", stats.passed_bytes)]);
    page.with("cause", "prefetch")
        .by_level(name, help, prefetched);
}

fn gain(page: &Page<'_>, stats: &Stats) {
    let (bytes, wait_s) = (stats.gain.origin_bytes, stats.gain.wait_s);
    page.counters(
        "compared_origin_bytes_total",
        "Origin bytes of a plain LRU cache of the same size and of this cache, from one sample.",
        "side",
        [
            ("plain", bytes.plain as u64),
            ("cuepoint", bytes.own as u64),
        ],
    );
    page.counters(
        "compared_wait_seconds_total",
        "Waiting at starts with a plain LRU cache of the same size and with this cache, from one sample.",
        "side",
        [("plain", wait_s.plain as u64), ("cuepoint", wait_s.own as u64)],
    );
}

fn tuning(page: &Page<'_>, handle: &CacheHandle, stats: &Stats) {
    let (pinned_bytes, l1_share, trust) = handle.read(|cache| {
        (
            cache.occupancy().pinned_bytes,
            cache.settings().planner().map(|_| cache.l1_share()),
            cache.fleet_prior().map(|prior| prior.trust()),
        )
    });
    page.gauge(
        "pinned_bytes",
        "Held bytes that are pinned or being kept warm.",
        pinned_bytes as f64,
    );
    if let Some(share) = l1_share {
        page.gauge(
            "l1_share_ratio",
            "The share of the capacity that the plan may not use.",
            share,
        );
    }
    if let Some(trust) = trust {
        page.gauge(
            "fleet_trust_ratio",
            "The weight of the fleet's demand beside the cache's own.",
            trust,
        );
        page.counter(
            "fleet_fill_bytes_total",
            "Bytes prefetched on the fleet's word.",
            stats.fleet_fill_bytes,
        );
    }
}

fn decisions(page: &Page<'_>, stats: &Stats) {
    let kinds = [
        ("serve", stats.serve_calls),
        ("store", stats.stored),
        ("pass", stats.passed),
        ("evict", stats.evict_calls),
    ];
    page.counters("decisions_total", "Requests answered.", "kind", kinds);
    let answers = [
        ("lower_quality", stats.lowered_starts),
        ("queued", stats.queued_starts),
        ("refused", stats.refused_starts),
    ];
    page.counters(
        "constrained_starts_total",
        "Starts that did not get what they asked for.",
        "answer",
        answers,
    );
    page.by_level("hits_total", "Requests served from the cache.", stats.hits);
    page.counter(
        "misses_total",
        "Requests that missed.",
        stats.stored + stats.passed,
    );
}

fn guesses(page: &Page<'_>, stats: &GuessStats) {
    for kind in GuessKind::ALL {
        let outcomes = [
            ("used", stats.used_bytes[kind as usize]),
            ("unused", stats.unused_bytes[kind as usize]),
        ];
        page.with("guess", kind.name()).counters(
            "guessed_bytes_total",
            "Bytes prefetched on a guess, by whether the viewer then asked for them.",
            "outcome",
            outcomes,
        );
    }
    let reasons = [
        ("often_wrong", stats.often_wrong),
        ("often_failed", stats.often_failed),
        ("link_full", stats.link_full),
        ("no_space", stats.no_space),
    ];
    page.counters(
        "withheld_guesses_total",
        "Guesses that were not prefetched.",
        "reason",
        reasons,
    );
}

fn upkeep(page: &Page<'_>, stats: &Stats) {
    page.by_level("evictions_total", "Objects ordered out.", stats.evictions);
    page.by_level(
        "evicted_bytes_total",
        "Bytes ordered out.",
        stats.evicted_bytes,
    );
    let causes = [
        ("reported", stats.fills_failed),
        ("timeout", stats.fills_timed_out),
    ];
    page.counters(
        "fill_failures_total",
        "Fills that did not complete.",
        "cause",
        causes,
    );
    let kinds = [("adopted", stats.adopted), ("forgotten", stats.forgotten)];
    page.counters(
        "drift_objects_total",
        "Objects that the ledger had wrong.",
        "kind",
        kinds,
    );
    let outcomes = [("applied", stats.plans), ("skipped", stats.plans_skipped)];
    page.counters(
        "plans_total",
        "Plans, timed or asked for.",
        "outcome",
        outcomes,
    );
    let changes = [
        ("added", stats.plan_added_bytes),
        ("removed", stats.plan_removed_bytes),
    ];
    page.counters(
        "plan_churn_bytes_total",
        "Bytes by which plans changed.",
        "change",
        changes,
    );
}

fn occupancy(page: &Page<'_>, handle: &CacheHandle) {
    let occupancy = handle.read(Cache::occupancy);
    page.gauge(
        "capacity_bytes",
        "The room for objects.",
        occupancy.capacity as f64,
    );
    for (level, bytes) in levels(occupancy.held_bytes) {
        page.with("level", level)
            .gauge("held_bytes", "Bytes that the edge holds.", bytes as f64);
    }
    page.gauge(
        "reserved_bytes",
        "Bytes of the fills under way.",
        occupancy.reserved_bytes as f64,
    );
    page.gauge(
        "held_objects",
        "Objects that the edge holds.",
        occupancy.objects as f64,
    );
    page.gauge(
        "command_backlog",
        "Commands not yet acknowledged.",
        occupancy.backlog as f64,
    );
    page.gauge(
        "viewers",
        "Viewer sessions being followed.",
        occupancy.viewers as f64,
    );
    page.gauge(
        "watched",
        "1 while a Watch is open.",
        handle.is_watched().into(),
    );
}

fn state(page: &Page<'_>, handle: &CacheHandle) {
    let (now, plan) = handle.read(|cache| (cache.now(), cache.plan().map(|plan| plan.summary)));
    let (queued, running): (Vec<_>, Vec<_>) = handle
        .read(Cache::bookings)
        .into_iter()
        .partition(|booking| booking.is_queued);
    page.gauge(
        "queued_viewers",
        "Viewers that wait for bandwidth.",
        queued.len() as f64,
    );
    let rates = running
        .iter()
        .map(|booking| booking.rate_bps() as f64 / 8.0);
    page.gauge(
        "reserved_bytes_per_second",
        "The bandwidth that streams have reserved.",
        rates.fold(0.0, |sum, rate| sum + rate),
    );
    let link = handle.read(|cache| cache.rules().link);
    page.gauge(
        "origin_bytes_per_second",
        "The rate of a fetch, set or learned.",
        link.rate_bps as f64 / 8.0,
    );
    page.gauge(
        "origin_latency_seconds",
        "The time to a first byte, set or learned.",
        link.latency.as_secs_f64(),
    );
    if let Some(plan) = plan {
        page.gauge(
            "plan_bytes",
            "The size of the plan in force.",
            plan.bytes as f64,
        );
        let age = now.since(plan.made_at).as_secs_f64();
        page.gauge(
            "plan_age_seconds",
            "Time since the plan in force was made.",
            age,
        );
    }
    for (video, counts) in top_videos(engine::demand(&mut handle.throttled()), limits::TOP_VIDEOS) {
        let help = "Decayed starts of the ten most started videos.";
        page.with("video", &video)
            .gauge("top_video_starts", help, counts.starts);
    }
}
