//! The one list of a cache's settings. `Overrides`, `Settings`, the config file's parser and the
//! conversions to and from the proto are all generated from it.

/// Calls the macro `$declare` with the list.
///
/// Each row has the setting's name in the config file, its type, its unit, and its field in the
/// proto's `CacheSettings`. A `ranged` setting also has its default and its allowed range, and
/// needs no other code. The `other` settings are resolved by hand in `Overrides::resolve`.
macro_rules! with_cache_settings {
    ($declare:ident) => {
        $declare! {
            ranged {
                capacity: u64 as Size => capacity_bytes, 10 << 30, 1..=limits::CAPACITY_BYTES;
                half_life: Duration as Seconds => half_life_s, WEEK, SECOND..=YEAR * 10;
                replan_interval: Duration as Seconds => replan_interval_s, HOUR, INSTANT..=YEAR;
                replan_threshold: f64 as Percent => replan_threshold, 0.01, 0.0..=1.0;
                fill_timeout: Duration as Seconds => fill_timeout_s, MINUTE * 2, INSTANT..=DAY;
                max_unlisted_objects: u32 as Plain => max_unlisted_objects, 1_000_000, 1..=100_000_000;
                seek_weight: f64 as Percent => seek_weight, 0.75, 0.0..=1.0;
                prefix_share: f64 as Percent => prefix_share, 0.1, 0.0..=1.0;
                eviction_sample: u32 as Plain => eviction_sample, 64, 2..=100_000;
                prefetch_ahead: Duration as Seconds => prefetch_ahead_s, Duration::ZERO, Duration::ZERO..=HOUR;
                queue_limit: u32 as Plain => queue_limit, 0, 0..=1000;
                reservation_timeout: Duration as Seconds => reservation_timeout_s, MINUTE, INSTANT..=DAY;
                fleet_fill: f64 as Percent => fleet_fill, 0.08, 0.0..=1.0;
            }
            other {
                policy: Option<$crate::policy::Policy> as Named => policy;
                l1_share: Option<f64> as Percent => l1_share;
                origin_rate: Option<u64> as Rate => origin_rate_bps;
                origin_latency: Option<Duration> as Seconds => origin_latency_s;
                prefix_gops: Option<u32> as Plain => prefix_gops;
                max_shift: Option<Duration> as Seconds => max_shift_s;
                prefetch_budget: Option<u64> as Size => prefetch_budget_bytes;
                prefetch_hours: Option<$crate::model::Hours> as Named => prefetch_hours;
                wait_score: Option<f64> as Plain => wait_score;
                wait_penalty: Option<f64> as Plain => wait_penalty;
                shift_score: Option<f64> as Plain => shift_score;
                shift_penalty: Option<f64> as Plain => shift_penalty;
                shadow: Option<bool> as Plain => shadow;
                segment_gops: Option<u32> as Plain => segment_gops;
                utility: Option<$crate::policy::Utility> as Named => utility;
                origin_capacity: Option<u64> as Rate => origin_capacity_bps;
                group: Option<String> as Plain => group;
                peers: Vec<(String, u64)> as Peers => peers;
                fleet: Option<String> as Plain => fleet;
            }
        }
    };
}
pub(crate) use with_cache_settings;
