//! Cache settings on the wire.

use std::{str::FromStr, time::Duration};

use super::pb;
use crate::{
    engine::Overrides,
    model::{Invalid, seconds},
};

/// The API's name for a setting. It carries the unit that the config file writes in the value.
pub fn settings_field(config_key: &str) -> String {
    let unit = match config_key {
        "capacity" | "prefetch_budget" => "_bytes",
        "origin_rate" | "origin_capacity" => "_bps",
        "origin_latency"
        | "max_shift"
        | "half_life"
        | "replan_interval"
        | "fill_timeout"
        | "prefetch_ahead"
        | "reservation_timeout" => "_s",
        _ => "",
    };
    format!("{config_key}{unit}")
}

impl From<&Overrides> for pb::CacheSettings {
    fn from(given: &Overrides) -> Self {
        let seconds = |duration: Option<Duration>| duration.map(|d| d.as_secs_f64());
        Self {
            capacity_bytes: given.capacity,
            policy: given.policy.map(|policy| policy.to_string()),
            l1_share: given.l1_share,
            origin_rate_bps: given.origin_rate,
            origin_latency_s: seconds(given.origin_latency),
            prefix_gops: given.prefix_gops,
            max_shift_s: seconds(given.max_shift),
            half_life_s: seconds(given.half_life),
            replan_interval_s: seconds(given.replan_interval),
            replan_threshold: given.replan_threshold,
            prefetch_budget_bytes: given.prefetch_budget,
            prefetch_hours: given.prefetch_hours.map(|hours| hours.to_string()),
            fill_timeout_s: seconds(given.fill_timeout),
            wait_score: given.wait_score,
            wait_penalty: given.wait_penalty,
            shift_score: given.shift_score,
            shift_penalty: given.shift_penalty,
            max_unlisted_objects: given.max_unlisted_objects,
            shadow: given.shadow,
            seek_weight: given.seek_weight,
            prefix_share: given.prefix_share,
            segment_gops: given.segment_gops,
            eviction_sample: given.eviction_sample,
            utility: given.utility.map(|utility| utility.to_string()),
            prefetch_ahead_s: seconds(given.prefetch_ahead),
            origin_capacity_bps: given.origin_capacity,
            queue_limit: given.queue_limit,
            reservation_timeout_s: seconds(given.reservation_timeout),
            group: given.group.clone(),
            peers: given
                .peers
                .iter()
                .cloned()
                .map(|(cache, rate_bps)| pb::PeerLink { cache, rate_bps })
                .collect(),
        }
    }
}

impl TryFrom<pb::CacheSettings> for Overrides {
    type Error = Invalid;

    fn try_from(given: pb::CacheSettings) -> Result<Self, Invalid> {
        let duration = |field, value: Option<f64>| value.map(|v| seconds(field, v)).transpose();
        Ok(Self {
            capacity: given.capacity_bytes,
            policy: parse("policy", given.policy)?,
            l1_share: given.l1_share,
            origin_rate: given.origin_rate_bps,
            origin_latency: duration("origin_latency_s", given.origin_latency_s)?,
            prefix_gops: given.prefix_gops,
            max_shift: duration("max_shift_s", given.max_shift_s)?,
            half_life: duration("half_life_s", given.half_life_s)?,
            replan_interval: duration("replan_interval_s", given.replan_interval_s)?,
            replan_threshold: given.replan_threshold,
            prefetch_budget: given.prefetch_budget_bytes,
            prefetch_hours: parse("prefetch_hours", given.prefetch_hours)?,
            fill_timeout: duration("fill_timeout_s", given.fill_timeout_s)?,
            wait_score: given.wait_score,
            wait_penalty: given.wait_penalty,
            shift_score: given.shift_score,
            shift_penalty: given.shift_penalty,
            max_unlisted_objects: given.max_unlisted_objects,
            shadow: given.shadow,
            seek_weight: given.seek_weight,
            prefix_share: given.prefix_share,
            segment_gops: given.segment_gops,
            eviction_sample: given.eviction_sample,
            utility: parse("utility", given.utility)?,
            prefetch_ahead: duration("prefetch_ahead_s", given.prefetch_ahead_s)?,
            origin_capacity: given.origin_capacity_bps,
            queue_limit: given.queue_limit,
            reservation_timeout: duration("reservation_timeout_s", given.reservation_timeout_s)?,
            group: given.group,
            peers: given
                .peers
                .into_iter()
                .map(|link| (link.cache, link.rate_bps))
                .collect(),
        })
    }
}

fn parse<T: FromStr<Err = String>>(
    field: &str,
    text: Option<String>,
) -> Result<Option<T>, Invalid> {
    let parse = |text: String| {
        crate::model::check_id(field, &text)?;
        text.parse().map_err(|problem| Invalid::new(field, problem))
    };
    text.map(parse).transpose()
}
