//! The ways in which logs write a time. One with no zone is taken as UTC.

use std::{ops::Range, sync::LazyLock};

use chrono::{
    DateTime,
    format::{self, Fixed, Item, Parsed, StrftimeItems, parse_and_remainder},
};

use crate::model::Time;

/// From 2001 to 2100. Outside them, a number is no time.
const SECONDS: Range<i64> = 1_000_000_000..4_102_444_800;
const LAYOUTS: [&str; 4] = [
    "%d/%b/%Y:%H:%M:%S%.f",
    "%Y-%m-%dT%H:%M:%S%.f",
    "%Y-%m-%d %H:%M:%S%.f",
    "%Y/%m/%d %H:%M:%S%.f",
];

pub fn parse(text: &str) -> Option<Time> {
    let text = text.trim_matches(['[', ']', ' ']);
    let micros = if text.contains(':') {
        of_date(text)?
    } else {
        of_number(text)?
    };
    SECONDS
        .contains(&(micros / 1_000_000))
        .then_some(Time(micros))
}

fn of_date(text: &str) -> Option<i64> {
    if let Ok(time) = DateTime::parse_from_rfc3339(text) {
        return Some(time.timestamp_micros());
    }
    if text.starts_with(char::is_alphabetic) {
        return Some(DateTime::parse_from_rfc2822(text).ok()?.timestamp_micros());
    }
    static ITEMS: LazyLock<[Vec<Item<'static>>; 4]> =
        LazyLock::new(|| LAYOUTS.map(|it| StrftimeItems::new(it).collect()));
    let text = text.replace(',', ".");
    ITEMS.iter().find_map(|items| {
        let mut parsed = Parsed::new();
        match parse_and_remainder(&mut parsed, &text, items.iter())
            .ok()?
            .trim_start()
        {
            "" | "Z" | "UTC" | "GMT" => parsed.set_offset(0).ok()?,
            zone => format::parse(
                &mut parsed,
                zone,
                [Item::Fixed(Fixed::TimezoneOffset)].iter(),
            )
            .ok()?,
        }
        Some(parsed.to_datetime().ok()?.timestamp_micros())
    })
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
            "1797760800.000",
            "1797760800000",
            "1797760800000000000",
        ] {
            assert_eq!(parse(text), Some(Time(1_797_760_800_000_000)), "{text}");
        }
        for text in ["", "500000", "10:00:00", "9999999999", "192.0.2.1:80"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
