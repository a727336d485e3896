//! Cache settings on the wire. Each unit in the list of settings has its conversions here.

use std::{fmt::Display, str::FromStr, time::Duration};

use super::pb;
use crate::{
    engine::{Overrides, with_cache_settings},
    model::{Invalid, check_id, seconds},
};

macro_rules! declare_conversions {
    (
        ranged { $($name:ident: $type:ty as $unit:ident => $field:ident, $default:expr, $range:expr;)* }
        other { $($other:ident: $other_type:ty as $other_unit:ident => $other_field:ident;)* }
    ) => {
        /// Each setting's name in the config file, and in the proto.
        const NAMES: &[(&str, &str)] = &[
            $((stringify!($name), stringify!($field)),)*
            $((stringify!($other), stringify!($other_field)),)*
        ];

        impl From<&Overrides> for pb::CacheSettings {
            fn from(given: &Overrides) -> Self {
                let given = given.clone();
                Self {
                    $($field: $unit::encode(given.$name),)*
                    $($other_field: $other_unit::encode(given.$other),)*
                }
            }
        }

        impl Overrides {
            /// Takes one setting from `other`. `field` is its name in the proto.
            pub fn copy_field(&mut self, field: &str, other: &Self) -> Result<(), Invalid> {
                match field {
                    $(stringify!($field) => self.$name.clone_from(&other.$name),)*
                    $(stringify!($other_field) => self.$other.clone_from(&other.$other),)*
                    _ => {
                        let problem = format!("{field:?} is not a field of CacheSettings");
                        return Err(Invalid::new("update_mask", problem));
                    }
                }
                Ok(())
            }
        }

        impl TryFrom<pb::CacheSettings> for Overrides {
            type Error = Invalid;

            fn try_from(given: pb::CacheSettings) -> Result<Self, Invalid> {
                Ok(Self {
                    $($name: $unit::decode(stringify!($field), given.$field)?,)*
                    $($other: $other_unit::decode(stringify!($other_field), given.$other_field)?,)*
                })
            }
        }
    };
}
with_cache_settings!(declare_conversions);

/// The API's name for a setting. It includes the unit, which the config file writes in the value.
pub fn settings_field(config_key: &str) -> String {
    let names = NAMES.iter().find(|(name, _)| *name == config_key);
    names.map_or(config_key, |(_, field)| field).into()
}

struct Plain;
type Size = Plain;
type Rate = Plain;
type Percent = Plain;

impl Plain {
    fn encode<T>(value: T) -> T {
        value
    }

    fn decode<T>(_field: &str, value: T) -> Result<T, Invalid> {
        Ok(value)
    }
}

struct Seconds;

impl Seconds {
    fn encode(value: Option<Duration>) -> Option<f64> {
        value.map(|duration| duration.as_secs_f64())
    }

    fn decode(field: &str, value: Option<f64>) -> Result<Option<Duration>, Invalid> {
        value.map(|value| seconds(field, value)).transpose()
    }
}

struct Named;

impl Named {
    fn encode(value: Option<impl Display>) -> Option<String> {
        value.map(|value| value.to_string())
    }

    fn decode<T: FromStr<Err = String>>(
        field: &str,
        text: Option<String>,
    ) -> Result<Option<T>, Invalid> {
        let parse = |text: String| {
            check_id(field, &text)?;
            text.parse().map_err(|problem| Invalid::new(field, problem))
        };
        text.map(parse).transpose()
    }
}

struct Peers;

impl Peers {
    fn encode(peers: Vec<(String, u64)>) -> Vec<pb::PeerLink> {
        let link = |(cache, rate_bps)| pb::PeerLink { cache, rate_bps };
        peers.into_iter().map(link).collect()
    }

    fn decode(_field: &str, links: Vec<pb::PeerLink>) -> Result<Vec<(String, u64)>, Invalid> {
        Ok((links.into_iter().map(|link| (link.cache, link.rate_bps))).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use super::NAMES;
    use crate::policy::Policy;

    fn schema() -> Value {
        let schema = include_str!("../../helm/cuepoint/values.schema.json");
        let schema: Value = serde_json::from_str(schema).unwrap();
        schema["definitions"]["cache"]["properties"].clone()
    }

    #[test]
    fn manual_and_chart_have_exactly_the_listed_settings() {
        let listed: BTreeSet<&str> = NAMES.iter().map(|(name, _)| *name).collect();
        let schema = schema();
        let in_chart = schema.as_object().unwrap().keys().map(String::as_str);
        assert_eq!(in_chart.collect::<BTreeSet<_>>(), listed);

        let manual = include_str!("../../docs/configuration.md").lines();
        let table = manual
            .skip_while(|line| !line.starts_with("| `capacity`"))
            .take_while(|line| line.starts_with('|'));
        let first_cells = table.map(|row| row.split('|').nth(1).unwrap());
        let in_manual = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
        assert_eq!(in_manual.collect::<BTreeSet<_>>(), listed);
    }

    #[test]
    fn chart_has_exactly_the_policies_of_the_table() {
        let schema = schema();
        let in_chart = schema["policy"]["enum"].as_array().unwrap().iter();
        let in_chart: BTreeSet<&str> = in_chart.map(|name| name.as_str().unwrap()).collect();
        assert_eq!(in_chart, Policy::ALL.map(Policy::name).into());
    }
}
