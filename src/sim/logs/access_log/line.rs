//! One line of the "combined" format, which is the default of both nginx and varnishncsa:
//!
//! `192.0.2.1 - - [20/Dec/2026:10:00:00 +0000] "GET /a/720p/17.m4s HTTP/1.1" 200 512000 "-" "agent"`

use std::fmt;

use chrono::DateTime;

use crate::cmcd::Cmcd;
use crate::model::{Bytes, Fingerprint, Time, check_id, limits};

const SEGMENT_TYPES: [&str; 10] = [
    "ts", "m4s", "mp4", "m4v", "m4a", "aac", "cmfv", "cmfa", "webm", "dash",
];

pub struct LogLine {
    pub time: Time,
    pub viewer: Fingerprint,
    /// The path with `#` for the segment's number, and with no query.
    pub pattern: String,
    pub number: u64,
    pub size: Bytes,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skipped {
    Unreadable,
    NoSegment,
    Partial,
    NotServed,
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unreadable => "not in the combined log format",
            Self::NoSegment => "not for a numbered segment",
            Self::Partial => "for byte ranges, which the log does not name",
            Self::NotServed => "not a GET that was answered with a body",
        })
    }
}

pub fn parse(text: &str) -> Result<LogLine, Skipped> {
    let [address, time, method, url, status, size, agent] =
        fields(text).ok_or(Skipped::Unreadable)?;
    let time =
        DateTime::parse_from_str(time, "%d/%b/%Y:%H:%M:%S %z").map_err(|_| Skipped::Unreadable)?;
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    let (pattern, number) =
        numbered(path.trim_start_matches("http://")).ok_or(Skipped::NoSegment)?;
    let size = size
        .parse()
        .ok()
        .filter(|size| (1..=limits::OBJECT_BYTES).contains(size));
    let size = match (method, status, size) {
        ("GET", "200", Some(size)) => size,
        ("GET", "206", _) => return Err(Skipped::Partial),
        _ => return Err(Skipped::NotServed),
    };

    let cmcd_session = Cmcd::of_request(query, "").session;
    let viewer = cmcd_session
        .as_deref()
        .map_or([address, agent], |session| [session, ""]);
    Ok(LogLine {
        time: Time(time.timestamp_micros()),
        viewer: Fingerprint::of(&viewer.map(str::as_bytes)),
        pattern,
        number,
        size,
    })
}

fn fields(text: &str) -> Option<[&str; 7]> {
    let (before, rest) = text.split_once('[')?;
    let (time, rest) = rest.split_once(']')?;
    let mut quoted = rest.split('"').skip(1);
    let (mut request, mut result) = (quoted.next()?.split(' '), quoted.next()?.split_whitespace());
    let address = before
        .split_whitespace()
        .next()?
        .trim_start_matches(|c: char| !c.is_ascii());
    let agent = quoted.nth(2).unwrap_or_default();
    Some([
        address,
        time,
        request.next()?,
        request.next()?,
        result.next()?,
        result.next()?,
        agent,
    ])
}

fn numbered(path: &str) -> Option<(String, u64)> {
    let (stem, extension) = path.rsplit_once('.')?;
    let name = stem.rsplit('/').next()?;
    let is_segment = SEGMENT_TYPES
        .iter()
        .any(|known| known.eq_ignore_ascii_case(extension))
        && !name.contains("init");
    let folder_length = stem.len() - name.len();
    let end = folder_length
        + name
            .rfind(|c: char| c.is_ascii_digit())
            .filter(|_| is_segment)?
        + 1;
    let before = stem[..end].trim_end_matches(|c: char| c.is_ascii_digit());
    let pattern = format!("{before}#{}.{extension}", &stem[end..]);
    check_id("", &pattern).ok()?;
    Some((pattern, stem[before.len()..end].parse().ok()?))
}
