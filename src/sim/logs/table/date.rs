//! Dates and times of day. One with no zone is taken as UTC.

use chrono::{DateTime, NaiveDateTime};

use crate::model::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DayOrder {
    DayFirst,
    MonthFirst,
}

const CLOCKS: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"];
/// Two-digit years come first, since `%Y` would take them for the first century.
const UNMISTAKABLE: [&str; 6] = [
    "%d.%m.%y",
    "%d.%m.%Y",
    "%d-%b-%y",
    "%d-%b-%Y",
    "%d %b %Y",
    "%b %d, %Y",
];
const YEAR_FIRST: [&str; 2] = ["%Y-%m-%d", "%Y/%m/%d"];
const DAY_FIRST: [&str; 3] = ["%d/%m/%y", "%d/%m/%Y", "%d-%m-%Y"];
const MONTH_FIRST: [&str; 3] = ["%m/%d/%y", "%m/%d/%Y", "%m-%d-%Y"];

/// The time if the day comes before the month, and the time if it comes after.
pub fn readings(text: &str) -> (Option<Time>, Option<Time>) {
    if !text.contains(':') {
        return (None, None);
    }
    let text = with_decimal_point(text.trim_end_matches(" UTC"));
    let begins_with_year = text.bytes().take_while(u8::is_ascii_digit).count() == 4;
    if begins_with_year {
        let text = text.replacen('T', " ", 1);
        let zoned = DateTime::parse_from_str(&text, "%Y-%m-%d %H:%M:%S%.f%#z");
        let time = zoned.ok().map(|time| Time(time.timestamp_micros()));
        let time = time.or_else(|| read(&text, &YEAR_FIRST));
        return (time, time);
    }
    let certain = read(&text, &UNMISTAKABLE);
    let reading = |days| certain.or_else(|| read(&text, days));
    (reading(&DAY_FIRST), reading(&MONTH_FIRST))
}

/// The order of day and month, if only one makes `text` a date.
pub fn evidence(text: &str) -> Option<DayOrder> {
    match readings(text) {
        (Some(_), None) => Some(DayOrder::DayFirst),
        (None, Some(_)) => Some(DayOrder::MonthFirst),
        _ => None,
    }
}

/// Reads `h:mm:ss`, with any number of hours.
pub fn clock_seconds(text: &str) -> Option<f64> {
    let (hours, rest) = text.split_once(':')?;
    let (minutes, seconds) = rest.split_once(':')?;
    let (hours, minutes): (u32, u8) = (hours.parse().ok()?, minutes.parse().ok()?);
    let seconds: f64 = seconds.replace(',', ".").parse().ok()?;
    let is_a_time = minutes < 60 && (0.0..60.0).contains(&seconds);
    is_a_time.then(|| f64::from(hours) * 3600.0 + f64::from(minutes) * 60.0 + seconds)
}

fn with_decimal_point(text: &str) -> String {
    let (day, clock) = text.split_at(text.find(':').unwrap_or_default());
    format!("{day}{}", clock.replace(',', "."))
}

fn read(text: &str, days: &[&str]) -> Option<Time> {
    let formats = days
        .iter()
        .flat_map(|day| CLOCKS.map(|clock| format!("{day} {clock}")));
    let mut times = formats.filter_map(|format| NaiveDateTime::parse_from_str(text, &format).ok());
    Some(Time(times.next()?.and_utc().timestamp_micros()))
}
