//! A cache's table in the config file, in human units.

use std::{collections::BTreeMap, fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, de};

use crate::{
    engine::Overrides,
    model::{Bytes, Hours, units},
    policy::{Policy, Utility},
};

#[derive(Deserialize)]
#[serde(
    remote = "Overrides",
    default = "Overrides::default",
    deny_unknown_fields
)]
struct Table {
    #[serde(deserialize_with = "size")]
    capacity: Option<Bytes>,
    #[serde(deserialize_with = "named")]
    policy: Option<Policy>,
    #[serde(deserialize_with = "percent")]
    l1_share: Option<f64>,
    #[serde(deserialize_with = "rate")]
    origin_rate: Option<u64>,
    #[serde(deserialize_with = "duration")]
    origin_latency: Option<Duration>,
    prefix_gops: Option<u32>,
    #[serde(deserialize_with = "duration")]
    max_shift: Option<Duration>,
    #[serde(deserialize_with = "duration")]
    half_life: Option<Duration>,
    #[serde(deserialize_with = "duration")]
    replan_interval: Option<Duration>,
    #[serde(deserialize_with = "percent")]
    replan_threshold: Option<f64>,
    #[serde(deserialize_with = "size")]
    prefetch_budget: Option<Bytes>,
    #[serde(deserialize_with = "named")]
    prefetch_hours: Option<Hours>,
    #[serde(deserialize_with = "duration")]
    fill_timeout: Option<Duration>,
    wait_score: Option<f64>,
    wait_penalty: Option<f64>,
    shift_score: Option<f64>,
    shift_penalty: Option<f64>,
    max_unlisted_objects: Option<u32>,
    shadow: Option<bool>,
    #[serde(deserialize_with = "percent")]
    seek_weight: Option<f64>,
    #[serde(deserialize_with = "percent")]
    prefix_share: Option<f64>,
    segment_gops: Option<u32>,
    eviction_sample: Option<u32>,
    #[serde(deserialize_with = "named")]
    utility: Option<Utility>,
    #[serde(deserialize_with = "duration")]
    prefetch_ahead: Option<Duration>,
    #[serde(deserialize_with = "rate")]
    origin_capacity: Option<u64>,
    queue_limit: Option<u32>,
    #[serde(deserialize_with = "duration")]
    reservation_timeout: Option<Duration>,
    group: Option<String>,
    #[serde(deserialize_with = "peers")]
    peers: Vec<(String, u64)>,
}

pub fn tables<'de, D: Deserializer<'de>>(from: D) -> Result<BTreeMap<String, Overrides>, D::Error> {
    #[derive(Deserialize)]
    #[serde(transparent)]
    struct Cache(#[serde(with = "Table")] Overrides);

    let caches = BTreeMap::<String, Cache>::deserialize(from)?;
    Ok(caches
        .into_iter()
        .map(|(name, cache)| (name, cache.0))
        .collect())
}

fn size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Bytes>, D::Error> {
    from.deserialize_any(Quantity(units::parse_bytes)).map(Some)
}

fn rate<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    from.deserialize_any(Quantity(units::parse_rate)).map(Some)
}

fn peers<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<(String, u64)>, D::Error> {
    #[derive(Deserialize)]
    struct Rate(#[serde(deserialize_with = "rate")] Option<u64>);

    let links = BTreeMap::<String, Rate>::deserialize(from)?.into_iter();
    Ok(links
        .filter_map(|(cache, rate)| Some((cache, rate.0?)))
        .collect())
}

fn percent<'de, D: Deserializer<'de>>(from: D) -> Result<Option<f64>, D::Error> {
    from.deserialize_any(Quantity(units::parse_percent))
        .map(Some)
}

fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
    from.deserialize_any(Quantity(units::parse_duration))
        .map(Some)
}

pub fn interval<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    from.deserialize_any(Quantity(|text| match units::parse_duration(text)? {
        interval if interval < Duration::from_millis(10) => Err(format!("{text:?} is under 10ms")),
        interval => Ok(interval),
    }))
}

fn named<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    from.deserialize_any(Quantity(str::parse)).map(Some)
}

/// A value with a unit. A bare number goes to the parser too, so that its error names the missing
/// unit.
struct Quantity<T>(fn(&str) -> Result<T, String>);

impl<T> de::Visitor<'_> for Quantity<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        (self.0)(text).map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}
