//! The ways in which logs write a time. One with no zone is taken as UTC.

use std::{ops::Range, sync::LazyLock};

use chrono::{
    DateTime,
    format::{self, Item, Parsed, StrftimeItems, parse_and_remainder},
};

use crate::model::Time;

/// From 2001 to 2100. Outside them, a number is no time.
const SECONDS: Range<i64> = 1_000_000_000..4_102_444_800;
/// Dates such as `01/02/2026` are left out on purpose, since the day or the month may come first.
const LAYOUTS: [&str; 11] = [
    "%d/%b/%Y:%H:%M:%S%.f",
    "%Y-%m-%dT%H:%M:%S%.f",
    "%Y-%m-%d %H:%M:%S%.f",
    "%Y/%m/%d %H:%M:%S%.f",
    "%Y-%m-%d:%H:%M:%S%.f",
    "%Y%m%dT%H%M%S%.f",
    "%d/%b/%Y %H:%M:%S%.f",
    "%d-%b-%Y %H:%M:%S%.f",
    "%d %b %Y %H:%M:%S%.f",
    "%d.%m.%Y %H:%M:%S%.f",
    "%a %b %e %H:%M:%S%.f %Y",
];
/// Names of zones, with their hours east of UTC. The American meaning of `CST` is taken.
const ZONES: [(&str, i64); 10] = [
    ("Z UTC GMT WET", 0),
    ("CET BST WEST", 1),
    ("CEST EET", 2),
    ("EEST MSK", 3),
    ("JST KST", 9),
    ("EDT", -4),
    ("EST CDT", -5),
    ("CST MDT", -6),
    ("MST PDT", -7),
    ("PST", -8),
];

pub fn parse(text: &str) -> Option<Time> {
    let text = text.trim_matches(['[', ']', ' ']);
    let micros = if is_date(text) {
        of_date(text)?
    } else {
        of_number(text)?
    };
    SECONDS
        .contains(&(micros / 1_000_000))
        .then_some(Time(micros))
}

/// Whether a time is written as a date, and not as one number.
pub fn is_date(text: &str) -> bool {
    text.contains([':', 'T'])
}

fn of_date(text: &str) -> Option<i64> {
    if let Ok(time) = DateTime::parse_from_rfc3339(text) {
        return Some(time.timestamp_micros());
    }
    static ITEMS: LazyLock<[Vec<Item<'static>>; LAYOUTS.len()]> =
        LazyLock::new(|| LAYOUTS.map(|it| StrftimeItems::new(it).collect()));
    let with_point = text.replace(',', ".");
    let by_layout = ITEMS.iter().find_map(|items| {
        let mut parsed = Parsed::new();
        let zone = parse_and_remainder(&mut parsed, &with_point, items.iter()).ok()?;
        parsed.set_offset(offset_of(zone.trim_start())?).ok()?;
        parsed.to_datetime().ok()
    });
    let time = by_layout.or_else(|| DateTime::parse_from_rfc2822(text).ok())?;
    Some(time.timestamp_micros())
}

/// In seconds east of UTC.
fn offset_of(zone: &str) -> Option<i64> {
    // Go writes the zone's name after its offset.
    let zone = zone.strip_suffix(" UTC").unwrap_or(zone);
    if zone.is_empty() {
        return Some(0);
    }
    if !zone.starts_with(['+', '-']) {
        let (_, hours) = ZONES
            .iter()
            .find(|(names, _)| names.split(' ').any(|it| it == zone))?;
        return Some(hours * 3600);
    }
    let mut parsed = Parsed::new();
    format::parse(&mut parsed, zone, StrftimeItems::new("%#z")).ok()?;
    parsed.offset().map(i64::from)
}

/// The number of digits says whether it counts seconds since 1970, or a thousandth, a millionth or a
/// billionth of them.
fn of_number(text: &str) -> Option<i64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = whole.bytes().chain(fraction.bytes());
    let is_time =
        matches!(whole.len(), 10 | 13 | 16 | 19) && digits.clone().all(|it| it.is_ascii_digit());
    let micros = digits.chain([b'0'; 6]).take(16);
    is_time.then(|| micros.fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0')))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_moment_agree() {
        for text in [
            "[20/Dec/2026:11:00:00 +0100]",
            "20/Dec/2026:10:00:00.000",
            "2026-12-20T10:00:00Z",
            "2026-12-20T05:00:00-0500",
            "2026-12-20 10:00:00,000",
            "2026-12-20\t10:00:00",
            "2026/12/20 10:00:00 UTC",
            "Sun, 20 Dec 2026 10:00:00 GMT",
            "Sun Dec 20 10:00:00.000000 2026",
            "20-Dec-2026 11:00:00 CET",
            "20.12.2026 12:00:00+02",
            "20261220T100000Z",
            "2026-12-20 10:00:00.000 +0000 UTC",
            "1797760800.000",
            "1797760800000",
            "1797760800000000000",
        ] {
            assert_eq!(parse(text), Some(Time(1_797_760_800_000_000)), "{text}");
        }
        for text in [
            "",
            "500000",
            "10:00:00",
            "9999999999",
            "192.0.2.1:80",
            "2026-12-20 10:00:00 GET",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
