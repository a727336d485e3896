//! One stored reply at the edge, and what its headers mean for the sidecar.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    time::{Duration, SystemTime},
};

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::{
    content_range::ContentRange,
    model::{Bytes, Fingerprint},
};

/// The request headers by which replies to video players usually vary. Empty means absent.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Audience {
    pub origin: String,
    pub accept_encoding: String,
}

impl Audience {
    pub fn of_request(headers: &HeaderMap) -> Self {
        Self {
            origin: header(headers, "origin").into(),
            accept_encoding: header(headers, "accept-encoding").into(),
        }
    }

    pub fn headers(&self) -> [(&'static str, String); 2] {
        [
            ("origin", self.origin.clone()),
            ("accept-encoding", self.accept_encoding.clone()),
        ]
    }

    /// Only the headers that a reply's `Vary` names. Audiences that agree on these share a copy.
    pub fn varied_by(&self, reply: &HeaderMap) -> Self {
        let if_varied = |name: &str, value: &str| {
            let is_varied = list(reply, "vary").any(|varied| varied.eq_ignore_ascii_case(name));
            if is_varied {
                value.into()
            } else {
                String::new()
            }
        };
        Self {
            origin: if_varied("origin", &self.origin),
            accept_encoding: if_varied("accept-encoding", &self.accept_encoding),
        }
    }
}

/// Enough to find the copy that the edge would serve to a request.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Locator {
    pub edge_key: String,
    pub audience: Audience,
}

impl Locator {
    pub fn new(edge_key: impl Into<String>) -> Self {
        Self {
            edge_key: edge_key.into(),
            audience: Audience::default(),
        }
    }
}

/// An object has several copies when its replies have `Vary`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct StoredCopy {
    pub locator: Locator,
    /// A newer copy of the object replaces the one with the same slot.
    pub slot: u128,
    /// What the edge calls this copy when it drops it of its own accord.
    pub id: Option<u64>,
    pub size: Bytes,
    pub validator: Validator,
    /// When the edge stops serving it as fresh.
    pub expires: Option<SystemTime>,
    /// When it must go, if the edge would serve it for longer than HTTP allows.
    pub remove_at: Option<SystemTime>,
    pub caching: Caching,
}

impl StoredCopy {
    pub fn is_fresh(&self, now: SystemTime) -> bool {
        self.expires.is_none_or(|expires| now < expires)
    }

    /// Whether the origin lets it be served now, if the origin cannot be reached.
    pub fn may_serve_on_error(&self, now: SystemTime) -> bool {
        let since_expiry = self.expires.and_then(|time| now.duration_since(time).ok());
        since_expiry.is_none_or(|stale_for| stale_for < self.caching.stale_if_error)
    }
}

/// What the origin said about caching a reply (RFC 9111 and RFC 5861).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Caching {
    /// `s-maxage`, or else `max-age`.
    pub max_age: Option<Duration>,
    pub has_expires: bool,
    /// The time that the reply had already spent in other caches.
    pub age: Duration,
    /// For how long after its expiry the reply may stand in for an error.
    pub stale_if_error: Duration,
}

impl Caching {
    pub fn of_reply(headers: &HeaderMap) -> Self {
        let directive = |wanted: &str| {
            list(headers, "cache-control").find_map(|directive| {
                let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
                name.eq_ignore_ascii_case(wanted).then_some(value)
            })
        };
        let seconds = |text: &str| text.trim_matches('"').parse().ok().map(Duration::from_secs);
        let shared_max_age = directive("s-maxage").and_then(seconds);
        let must_revalidate = ["must-revalidate", "proxy-revalidate", "no-cache"]
            .into_iter()
            .any(|name| directive(name).is_some());
        let stale_if_error = match directive("stale-if-error").and_then(seconds) {
            _ if must_revalidate => Duration::ZERO,
            Some(allowed) => allowed,
            // s-maxage implies proxy-revalidate.
            None if shared_max_age.is_some() => Duration::ZERO,
            None => Duration::MAX,
        };
        Self {
            max_age: shared_max_age.or_else(|| directive("max-age").and_then(seconds)),
            has_expires: headers.contains_key("expires"),
            age: seconds(header(headers, "age")).unwrap_or_default(),
            stale_if_error,
        }
    }

    pub fn names_a_lifetime(&self) -> bool {
        self.max_age.is_some() || self.has_expires
    }
}

/// A digest of a reply's `ETag`, or else of its `Last-Modified`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Validator {
    /// `None` if the reply had neither.
    pub digest: Option<u64>,
    /// A compressed copy has an `ETag` of its own, so only copies with one encoding compare.
    encoding: u64,
    /// Only for a part of a file. nginx joins two slices only if their headers agree exactly, so this
    /// stands for those headers and the file's size.
    slice_tag: Option<u64>,
}

impl Validator {
    pub fn of_reply(headers: &HeaderMap) -> Self {
        // A generated reply often gives the present time, which says nothing of its content.
        let modified = Some(header(headers, "last-modified"))
            .filter(|modified| *modified != header(headers, "date"));
        let exact = [header(headers, "etag"), modified.unwrap_or_default()]
            .into_iter()
            .find(|text| !text.is_empty());
        let digest = |text: &str| Fingerprint::of(&[text.trim_start_matches("W/").as_bytes()]).0;
        Self {
            digest: exact.map(digest),
            encoding: hash(header(headers, "content-encoding")),
            slice_tag: ContentRange::of_reply(headers).map(|part| hash((exact, part.file_size))),
        }
    }

    /// Whether the two are known to be of different versions.
    pub fn contradicts(self, other: Self) -> bool {
        let differ =
            |own: Option<u64>, other| own.zip(other).is_some_and(|(a, b): (_, u64)| a != b);
        self.encoding == other.encoding
            && (differ(self.digest, other.digest) || differ(self.slice_tag, other.slice_tag))
    }
}

/// Whether a reply's headers keep a shared cache from serving it to another viewer.
pub fn is_private(reply: &HeaderMap) -> bool {
    let has = |name, values: &[&str]| {
        list(reply, name).any(|item| values.iter().any(|value| item.eq_ignore_ascii_case(value)))
    };
    reply.contains_key("set-cookie")
        || has("cache-control", &["private", "no-store", "no-cache"])
        || has("vary", &["*", "cookie", "authorization"])
}

/// A header's first value, or nothing if it is absent or not text.
pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    let value = headers.get(name).and_then(|value| value.to_str().ok());
    value.unwrap_or_default()
}

/// The items of a comma-separated header, over all its lines.
pub fn list<'a>(headers: &'a HeaderMap, name: &'static str) -> impl Iterator<Item = &'a str> {
    let lines = headers.get_all(name).into_iter();
    let items = lines.flat_map(|line| line.to_str().unwrap_or_default().split(','));
    items.map(str::trim).filter(|item| !item.is_empty())
}

/// Reads a line of the form `Name: value`.
pub fn parse_header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    name.trim().parse().ok().zip(value.trim().parse().ok())
}

/// Adds a `Name: value` line, unless it is malformed or the map is full.
pub fn add_header(headers: &mut HeaderMap, line: &str) {
    if let Some((name, value)) = parse_header(line) {
        _ = headers.try_append(name, value);
    }
}

/// A short stand-in for a value, good for the life of the process.
pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn headers(lines: &str) -> HeaderMap {
        lines.lines().filter_map(parse_header).collect()
    }

    #[test]
    fn origin_decides_for_how_long_a_stale_copy_may_stand_in() {
        let expires = SystemTime::UNIX_EPOCH;
        for (cache_control, is_allowed) in [
            ("", true),
            ("max-age=1", true),
            ("max-age=1, Must-Revalidate", false),
            ("proxy-revalidate, stale-if-error=99", false),
            ("s-maxage=1", false),
            ("s-maxage=1, stale-if-error=99", true),
            ("stale-if-error=9", false),
        ] {
            let copy = StoredCopy {
                expires: Some(expires),
                caching: Caching::of_reply(&headers(&format!("Cache-Control: {cache_control}"))),
                ..StoredCopy::default()
            };
            let now = expires + Duration::from_secs(10);
            assert_eq!(copy.may_serve_on_error(now), is_allowed, "{cache_control}");
        }
    }

    #[test]
    fn private_replies_are_known_by_their_headers() {
        for lines in [
            "Set-Cookie: a=1",
            "Cache-Control: max-age=9, Private",
            "Vary: Origin, Cookie",
        ] {
            assert!(is_private(&headers(lines)), "{lines}");
        }
        assert!(!is_private(&headers(
            "Cache-Control: max-age=9\nVary: Origin"
        )));
    }

    #[test]
    fn only_comparable_validators_contradict() {
        let contradict =
            |a, b| Validator::of_reply(&headers(a)).contradicts(Validator::of_reply(&headers(b)));
        assert!(contradict("ETag: \"1\"", "ETag: \"2\""));
        assert!(contradict("Last-Modified: a", "Last-Modified: b"));
        assert!(!contradict("ETag: \"1\"", "ETag: W/\"1\""));
        assert!(!contradict("ETag: \"1\"", ""));
        assert!(contradict(
            "Content-Range: bytes 0-1/8",
            "Content-Range: bytes 2-3/9"
        ));
        assert!(!contradict(
            "ETag: 1",
            "ETag: 1-gzip\nContent-Encoding: gzip"
        ));
        assert!(!contradict("Last-Modified: a", "Last-Modified: b\nDate: b"));
    }
}
