//! The fields of one line, and the request that they describe.

use std::{borrow::Cow, net::IpAddr};

use percent_encoding::percent_decode_str;

use super::{address::address, time};
use crate::{
    cmcd::Cmcd,
    model::{Bytes, Fingerprint, Time, limits},
    sim::logs::access_log::entry::{Entry, Skip},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    Time,
    /// The day, where `Time` has only the time of day.
    Date,
    Address,
    /// The viewer's address, as a proxy passed it on.
    Forwarded,
    Method,
    Host,
    /// A path, a URL, or the whole request line.
    Target,
    Query,
    Status,
    /// What was sent, which may include the headers.
    Size,
    /// The reply's `Content-Length`.
    Length,
    Agent,
    Range,
    RangeStart,
    RangeEnd,
    Cmcd,
}

impl Field {
    /// A line cannot be replayed without these. Each comes with a variable of nginx that has it.
    pub const REQUIRED: [(Self, &str); 3] = [
        (Self::Time, "$time_local"),
        (Self::Target, "$request"),
        (Self::Size, "$body_bytes_sent"),
    ];

    /// Some logs have a duration under the name "time", or `HIT` under "status".
    fn is_something_else(self, value: &str) -> bool {
        match self {
            Self::Time => value.len() < 10 && value.parse::<f64>().is_ok(),
            Self::Status => value.bytes().all(|byte| byte.is_ascii_uppercase()),
            _ => false,
        }
    }
}

/// Each value is kept with the rank of the name that it came under.
#[derive(Default)]
pub struct Fields<'a>([Option<(usize, Cow<'a, str>)>; Field::Cmcd as usize + 1]);

impl<'a> Fields<'a> {
    pub fn set(&mut self, field: Field, rank: usize, value: Cow<'a, str>) {
        // Apache writes a size of zero as a dash. Anywhere else, a dash means no value.
        let rank = match (&*value, field) {
            ("" | "-", Field::Size) => usize::MAX,
            ("" | "-", _) => return,
            (text, _) if field.is_something_else(text) => return,
            // A value with no slash or dot is probably a request ID under the key "request", so any
            // other key with the URL is preferred.
            (text, Field::Target) if !text.contains(['/', '.']) => usize::MAX,
            _ => rank,
        };
        // Some logs have only the method under the name "request".
        let is_misnamed = field == Field::Target && is_method(&value);
        let field = if is_misnamed { Field::Method } else { field };
        let slot = &mut self.0[field as usize];
        if slot.as_ref().is_none_or(|(old, _)| rank < *old) {
            *slot = Some((rank, value));
        }
    }

    pub fn get(&self, field: Field) -> Option<&str> {
        self.0[field as usize].as_ref().map(|(_, value)| &**value)
    }

    /// `last_time` is the latest time that was parsed, with its text. Most lines repeat it.
    pub fn to_entry(&self, last_time: &mut (String, Time)) -> Result<Entry, Skip> {
        let time = self.time(last_time).ok_or(Skip::Unreadable)?;
        let (method, target) = self.request_line().ok_or(Skip::Unreadable)?;
        let status = self.get(Field::Status).map_or(Some(200), status);
        let (status, size) = status.zip(self.size()).ok_or(Skip::Unreadable)?;
        let size = match (method, status) {
            ("GET", 200 | 206) if (1..=limits::OBJECT_BYTES).contains(&size) => size,
            ("GET", 304) => 0,
            _ => return Err(Skip::NotServed),
        };

        let (path, query) = target
            .split_once('?')
            .unwrap_or((target, self.get(Field::Query).unwrap_or_default()));
        let (path, in_path) = split_off_range(path);
        let mut range = in_path.or_else(|| self.range().filter(|_| status != 200));
        let (mut first_byte, mut last_byte) = (None, "");
        let mut url = self.host_and_path(path);
        let mut separator = '?';
        for parameter in query.trim_start_matches('?').split('&') {
            if let Some(in_query) = parameter.strip_prefix("range=").and_then(byte_range) {
                range = Some(in_query);
            } else if let Some(first) = parameter.strip_prefix("bytestart=") {
                first_byte = Some(first);
            } else if let Some(last) = parameter.strip_prefix("byteend=") {
                last_byte = last;
            } else if !parameter.is_empty() && !parameter.starts_with("CMCD=") {
                url.push(std::mem::replace(&mut separator, '&'));
                url.push_str(parameter);
            }
        }
        if let Some(first) = first_byte {
            range = byte_range(&format!("{first}-{last_byte}"));
        }
        Ok(Entry {
            micros: time.0,
            viewer: self.viewer(query).0,
            url,
            size,
            offset: range.map(|(offset, _)| offset),
            length: range.and_then(|(_, length)| length),
            is_partial: status == 206,
        })
    }

    fn time(&self, (last_text, last): &mut (String, Time)) -> Option<Time> {
        let text = match (self.get(Field::Date), self.get(Field::Time)) {
            (Some(date), Some(time)) if time.get(2..3) == Some(":") => {
                format!("{date} {time}").into()
            }
            (date, time) => Cow::from(time.or(date)?),
        };
        if *last_text != text {
            *last = time::parse(&text)?;
            text.as_ref().clone_into(last_text);
        }
        Some(*last)
    }

    fn request_line(&self) -> Option<(&str, &str)> {
        let text = self.get(Field::Target)?;
        let Some((method, rest)) = text.split_once(' ').filter(|(first, _)| is_method(first))
        else {
            return Some((self.get(Field::Method).unwrap_or("GET"), text));
        };
        Some((
            method,
            rest.rsplit_once(" HTTP/")
                .map_or(rest, |(target, _)| target),
        ))
    }

    fn size(&self) -> Option<Bytes> {
        let sent: Bytes = match self.get(Field::Size)? {
            "" | "-" => 0,
            text => text.parse().ok()?,
        };
        let length = self.get(Field::Length).and_then(|text| text.parse().ok());
        Some(length.map_or(sent, |length| sent.min(length)))
    }

    fn range(&self) -> Option<(Bytes, Option<Bytes>)> {
        match (self.get(Field::RangeStart), self.get(Field::RangeEnd)) {
            (Some(first), last) => byte_range(&format!("{first}-{}", last.unwrap_or_default())),
            _ => byte_range(self.get(Field::Range)?),
        }
    }

    fn host_and_path(&self, target: &str) -> String {
        let (host, path) = match target
            .strip_prefix("http://")
            .or_else(|| target.strip_prefix("https://"))
        {
            Some(rest) => rest.split_once('/').unwrap_or((rest, "")),
            None => (
                self.get(Field::Host).unwrap_or_default(),
                target.strip_prefix('/').unwrap_or(target),
            ),
        };
        // The port only tells HTTP from HTTPS, and an address may be the viewer's.
        let host = host
            .split([':', '/', '?'])
            .next()
            .filter(|host| address(host).is_none());
        let mut url = String::with_capacity(target.len() + 64);
        url.push_str(host.unwrap_or_default());
        url.make_ascii_lowercase();
        url.extend(["/", path]);
        url
    }

    fn viewer(&self, query: &str) -> Fingerprint {
        let headers = self.get(Field::Cmcd).map(|list| {
            let list = percent_decode_str(list).decode_utf8_lossy();
            // This is how nginx logs a quote.
            list.replace("\\x22", "\"")
        });
        if let Some(session) = Cmcd::of_request(query, &headers.unwrap_or_default()).session {
            return Fingerprint::of(&[session.as_bytes()]);
        }
        // Some formats call the viewer's address "host".
        let names = [Field::Address, Field::Forwarded, Field::Host];
        let peer = (names.into_iter().find_map(|it| self.get(it))).unwrap_or_default();
        let agent = self.get(Field::Agent).unwrap_or_default().as_bytes();
        match (self.get(Field::Forwarded).and_then(address)).or_else(|| address(peer)) {
            Some(IpAddr::V4(ip)) => Fingerprint::of(&[&ip.octets(), agent]),
            Some(IpAddr::V6(ip)) => Fingerprint::of(&[&ip.octets(), agent]),
            // The address was looked up or hashed.
            None => Fingerprint::of(&[peer.as_bytes(), agent]),
        }
    }
}

pub fn is_method(word: &str) -> bool {
    (3..=8).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_uppercase())
}

/// Some edges log `000` for a request that they did not answer.
pub fn status(text: &str) -> Option<u16> {
    text.parse()
        .ok()
        .filter(|&code| code == 0 || (100..600).contains(&code))
}

/// Some players end the path with the bytes that they want, as in `/film.mp4/range/0-999`.
fn split_off_range(path: &str) -> (&str, Option<(Bytes, Option<Bytes>)>) {
    let split = || {
        let (folder, name) = path.rsplit_once('/')?;
        Some((folder.strip_suffix("/range")?, Some(byte_range(name)?)))
    };
    split().unwrap_or((path, None))
}

/// The offset of a `Range` or `Content-Range`, and its length unless it is open.
pub fn byte_range(text: &str) -> Option<(Bytes, Option<Bytes>)> {
    let text = text
        .trim_start_matches("bytes")
        .trim_start_matches(['=', ' ']);
    let (first, last) = text.split(['/', ',']).next()?.split_once('-')?;
    let number = |text: &str| text.parse().ok().filter(|&it| it < limits::OBJECT_BYTES);
    let first = number(first)?;
    match last {
        "" => Some((first, None)),
        _ => Some((first, Some(number(last)?.checked_sub(first)? + 1))),
    }
}
