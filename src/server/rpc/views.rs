//! A cache as the admin calls show it.

use std::sync::Arc;

use super::paging::page;
use crate::{
    engine::{self, Counts, Overrides, PlanSummary, UnusedRoom, top_videos},
    model::{Part, Rendition, Time, Video},
    server::{limits, state::cache_handle::CacheHandle},
    wire::pb,
};

pub fn cache(handle: &CacheHandle) -> pb::Cache {
    let effective = handle.read(|cache| {
        let link = cache.rules().link;
        Overrides {
            l1_share: Some(cache.l1_share()),
            origin_rate: Some(link.rate_bps),
            origin_latency: Some(link.latency),
            prefetch_budget: Some(cache.settings().prefetch_budget_on(link)),
            ..cache.settings().into()
        }
    });
    pb::Cache {
        name: handle.name.to_string(),
        settings: Some((&handle.overrides()).into()),
        effective: Some((&effective).into()),
    }
}

/// Describes a cache by its settings alone, when its owner cannot be reached.
pub fn unhosted_cache(name: &str, overrides: &Overrides) -> pb::Cache {
    let effective = overrides
        .resolve()
        .ok()
        .map(|settings| Overrides::from(&settings));
    pb::Cache {
        name: name.into(),
        settings: Some(overrides.into()),
        effective: effective.as_ref().map(Into::into),
    }
}

pub fn stats(handle: &CacheHandle) -> pb::GetStatsResponse {
    let (stats, occupancy, plan, mark) = handle.read(|cache| {
        let plan = cache
            .plan()
            .map(|plan| plan_summary(&plan.summary, cache.now()));
        (
            cache.stats().clone(),
            cache.occupancy(),
            plan,
            handle.mark(cache),
        )
    });
    let (unused_room, fleet) = handle.read(|cache| {
        let fleet = cache.fleet_prior().map(|prior| pb::FleetStats {
            caches: prior.pool.members as u32,
            trust: prior.trust(),
            fill_bytes: stats.fleet_fill_bytes,
        });
        (cache.unused_room().map(unused_room), fleet)
    });
    let top = top_videos(engine::demand(&mut handle.throttled()), limits::TOP_VIDEOS);
    pb::GetStatsResponse {
        occupancy: Some(pb::Occupancy {
            capacity_bytes: occupancy.capacity,
            l1_bytes: occupancy.held_bytes.l1,
            l2_bytes: occupancy.held_bytes.l2,
            reserved_bytes: occupancy.reserved_bytes,
            objects: occupancy.objects as u64,
            backlog: occupancy.backlog as u64,
            pinned_bytes: occupancy.pinned_bytes,
            unused_room: unused_room.unwrap_or_default().into(),
        }),
        gain: Some(pb::Gain {
            plain_origin_bytes: stats.gain.origin_bytes.plain as u64,
            origin_bytes: stats.gain.origin_bytes.own as u64,
            plain_wait_s: stats.gain.wait_s.plain,
            wait_s: stats.gain.wait_s.own,
        }),
        fleet,
        traffic: Some(pb::Traffic {
            hits: stats.hits.total(),
            misses: stats.stored + stats.passed,
            hit_bytes: stats.hit_bytes.total(),
            miss_bytes: stats.miss_bytes,
            origin_bytes: stats.origin_bytes(),
            prefetch_bytes: stats.prefetched_bytes.total(),
            evictions: stats.evictions.total(),
        }),
        starts: Some(pb::Starts {
            immediate: stats.immediate_starts,
            early: stats.early_starts,
            waited: stats.waited_starts,
            satisfaction: stats.score_sum / stats.starts().max(1) as f64,
        }),
        plan,
        top_videos: top
            .iter()
            .map(|(video, counts)| demand(video, *counts))
            .collect(),
        actual: handle
            .read(|cache| cache.settings().shadow)
            .then_some(pb::ActualTraffic {
                hit_bytes: stats.actual.hit_bytes,
                miss_bytes: stats.actual.miss_bytes,
                start_hits: stats.actual.start_hits,
                start_misses: stats.actual.start_misses,
            }),
        ledger: Some(mark),
    }
}

fn unused_room(reason: UnusedRoom) -> pb::UnusedRoom {
    match reason {
        UnusedRoom::LittleTraffic => pb::UnusedRoom::LittleTraffic,
        UnusedRoom::ObjectLimit => pb::UnusedRoom::ObjectLimit,
        UnusedRoom::TooLarge => pb::UnusedRoom::TooLarge,
        UnusedRoom::NotWanted => pb::UnusedRoom::NotWanted,
        UnusedRoom::Backlog => pb::UnusedRoom::Backlog,
        UnusedRoom::FillsFail => pb::UnusedRoom::FillsFail,
        UnusedRoom::EdgeDrops => pb::UnusedRoom::EdgeDrops,
        UnusedRoom::Purged => pb::UnusedRoom::Purged,
    }
}

pub fn popularity(
    handle: &CacheHandle,
    video: &Video,
    renditions: &[Arc<Rendition>],
) -> pb::GetPopularityResponse {
    let along_timeline = |rendition: &Arc<Rendition>| {
        let timeline = (0..).zip(handle.read(|cache| cache.timeline(rendition)));
        let gops = timeline.map(|(index, gop)| pb::GopPopularity {
            position_s: rendition.start_of(index).as_secs_f64(),
            duration_s: rendition.duration_of(index).as_secs_f64(),
            starts: gop.counts.starts,
            plays: gop.counts.plays,
            level: gop.level.map_or(pb::Level::Unspecified, Into::into).into(),
            planned: gop.planned,
            cue_point: gop.cue_point,
        });
        pb::RenditionPopularity {
            rendition: rendition.id.to_string(),
            gops: gops.collect(),
        }
    };
    pb::GetPopularityResponse {
        demand: Some(demand(
            &video.id,
            handle.read(|cache| cache.demand_for(video)),
        )),
        renditions: renditions.iter().map(along_timeline).collect(),
    }
}

pub fn plan(handle: &CacheHandle, first_rank: usize, page_size: usize) -> pb::GetPlanResponse {
    handle.read(|cache| {
        let Some(plan) = cache.plan() else {
            return pb::GetPlanResponse::default();
        };
        let ranked = plan.parts().iter().enumerate().skip(first_rank);
        let (parts, next_page_token) = page(ranked, page_size, |(rank, _)| (rank + 1).to_string());
        let object = |(_, part): (usize, &Part)| pb::PlannedObject {
            video: part.rendition.video.to_string(),
            rendition: part.rendition.id.to_string(),
            gop: part.is_gop().then_some(part.index),
            key: Some(part.key().into()),
            size_bytes: part.size(),
            held: cache.holds(part),
        };
        pb::GetPlanResponse {
            plan: Some(plan_summary(&plan.summary, cache.now())),
            objects: parts.into_iter().map(object).collect(),
            next_page_token,
        }
    })
}

pub fn plan_summary(summary: &PlanSummary, now: Time) -> pb::PlanSummary {
    pb::PlanSummary {
        objects: summary.objects as u64,
        size_bytes: summary.bytes,
        added_bytes: summary.added_bytes,
        removed_bytes: summary.removed_bytes,
        missing_bytes: summary.missing_bytes,
        age_s: now.since(summary.made_at).as_secs_f64(),
    }
}

fn demand(video: &str, counts: Counts) -> pb::VideoDemand {
    pb::VideoDemand {
        video: video.into(),
        starts: counts.starts,
        plays: counts.plays,
    }
}
