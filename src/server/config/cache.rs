//! A cache's table in the config file, in human units.

use std::{collections::BTreeMap, fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, de};

use crate::{
    engine::{Overrides, with_cache_settings},
    model::units,
};

macro_rules! declare_table {
    (
        ranged { $($name:ident: $type:ty as $unit:ident => $field:ident, $default:expr, $range:expr;)* }
        other { $($other:ident: $other_type:ty as $other_unit:ident => $other_field:ident;)* }
    ) => {
        #[derive(Default, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        struct Table {
            $($name: $unit<Option<$type>>,)*
            $($other: $other_unit<$other_type>,)*
        }

        impl From<Table> for Overrides {
            fn from(table: Table) -> Self {
                Self {
                    $($name: table.$name.0,)*
                    $($other: table.$other.0,)*
                }
            }
        }
    };
}
with_cache_settings!(declare_table);

pub fn tables<'de, D: Deserializer<'de>>(from: D) -> Result<BTreeMap<String, Overrides>, D::Error> {
    let tables = BTreeMap::<String, Table>::deserialize(from)?.into_iter();
    Ok(tables.map(|(name, table)| (name, table.into())).collect())
}

/// One setting as the config file has it, where text needs no quotes. Empty text leaves it unset.
pub fn parse_setting(name: &str, text: &str) -> Result<Overrides, String> {
    let parse = |value: toml::Value| {
        let table = toml::Table::from_iter([(name.to_owned(), value)]).try_into::<Table>();
        table
            .map(Overrides::from)
            .map_err(|error| error.message().to_owned())
    };
    match parse(text.into()) {
        Err(problem) if problem.starts_with("unknown field") => Err(problem),
        _ if text.is_empty() => Ok(Overrides::default()),
        Err(problem) => {
            let typed = text.parse().ok().and_then(|value| parse(value).ok());
            typed.ok_or(problem)
        }
        parsed => parsed,
    }
}

pub fn interval<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    from.deserialize_any(Quantity(|text| match units::parse_duration(text)? {
        interval if interval < Duration::from_millis(10) => Err(format!("{text:?} is under 10ms")),
        interval => Ok(interval),
    }))
}

/// A number, a flag or text, as TOML has it.
#[derive(Default, Deserialize)]
#[serde(transparent)]
struct Plain<T>(T);

/// Declares a unit whose values are text, such as "10GiB".
macro_rules! text_unit {
    ($unit:ident, $value:ty, $parse:path) => {
        #[derive(Default)]
        struct $unit<T>(T);

        impl<'de> Deserialize<'de> for $unit<Option<$value>> {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                from.deserialize_any(Quantity($parse)).map(Some).map(Self)
            }
        }
    };
}
text_unit!(Size, u64, units::parse_bytes);
text_unit!(Rate, u64, units::parse_rate);
text_unit!(Percent, f64, units::parse_percent);
text_unit!(Seconds, Duration, units::parse_duration);

#[derive(Default)]
struct Named<T>(T);

impl<'de, T: FromStr<Err = String>> Deserialize<'de> for Named<Option<T>> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Quantity(str::parse))
            .map(Some)
            .map(Self)
    }
}

/// A table from each peer's name to the rate of its link.
#[derive(Default)]
struct Peers<T>(T);

impl<'de> Deserialize<'de> for Peers<Vec<(String, u64)>> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let links = BTreeMap::<String, Rate<Option<u64>>>::deserialize(from)?.into_iter();
        Ok(Self(
            links
                .filter_map(|(cache, rate)| Some((cache, rate.0?)))
                .collect(),
        ))
    }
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
