//! The three forms of an object's name.
//!
//! - The *edge key* is the edge's own cache key, such as `http://origin/a b.ts?token=x`. A closed
//!   range that is an object of its own follows as ` bytes=0-99`.
//! - The *plain name* spells it as a URL with no scheme: `origin/a%20b.ts?token=x`.
//! - The [`Key`] is the plain name with credentials redacted. Only this form leaves the sidecar.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{query, redact::Redactor};
use crate::model::{ByteRange, Key};

/// Varnish logs no more than 4,084 bytes in a record.
const MAX_EDGE_KEY_BYTES: usize = 4000;
/// Marks the key under which the ledger counts an expired copy, which can start no playback.
const EXPIRED: &str = "#expired";
/// What the `url` crate escapes in a path, so that a manifest's URLs get the same spelling.
pub const ESCAPED_IN_PATHS: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'<')
    .add(b'>')
    .add(b'`')
    .add(b'{')
    .add(b'}');

#[derive(Default)]
pub struct Names {
    pub redactor: Redactor,
    /// Whether the port of a key's host is left out of its name.
    pub omit_port: bool,
}

impl Names {
    /// `None` for an edge key that the service would refuse. Its object is not managed.
    pub fn key(&self, edge_key: &str) -> Option<Key> {
        if edge_key.len() > MAX_EDGE_KEY_BYTES {
            return None;
        }
        let (url, range) = split_range(edge_key)?;
        let path = self.redactor.redact(&self.plain_name(url));
        let key = Key { path, range };
        (key.path.contains('/') && as_expired(&key).check().is_ok()).then_some(key)
    }

    pub fn plain_name(&self, url: &str) -> String {
        let bare = url.strip_prefix("http://").or(url.strip_prefix("https://"));
        let (path, query) = query::split(bare.unwrap_or(url));
        let (host, path) = split_host(path);
        let host = if self.omit_port {
            without_port(host)
        } else {
            host
        };
        let name = query::join(&format!("{host}{path}"), query);
        utf8_percent_encode(&name, ESCAPED_IN_PATHS).to_string()
    }
}

/// `None` if the range is not spelled as [`with_range`] would spell it.
pub fn split_range(edge_key: &str) -> Option<(&str, Option<ByteRange>)> {
    let Some((url, range)) = edge_key.rsplit_once(" bytes=") else {
        return Some((edge_key, None));
    };
    let (first, last) = range.split_once('-')?;
    let (offset, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
    let length = last.checked_add(1)?.checked_sub(offset)?;
    let range = Some(ByteRange { offset, length });
    (with_range(url, range) == edge_key).then_some((url, range))
}

pub fn with_range(url: &str, range: Option<ByteRange>) -> String {
    match range {
        Some(range) => format!("{url} {}", range.header()),
        None => url.into(),
    }
}

/// Splits `host/path` before the slash.
pub fn split_host(name: &str) -> (&str, &str) {
    name.split_at(name.find('/').unwrap_or(name.len()))
}

pub fn without_port(host: &str) -> &str {
    match host.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => name,
        _ => host,
    }
}

pub fn as_expired(key: &Key) -> Key {
    Key {
        path: format!("{}{EXPIRED}", key.path),
        range: key.range,
    }
}

/// Undoes [`as_expired`]. `None` for the key of a fresh copy.
pub fn from_expired(key: &Key) -> Option<Key> {
    Some(Key {
        path: key.path.strip_suffix(EXPIRED)?.into(),
        range: key.range,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn edge_keys_are_named_as_urls() {
        let names = Names::default();
        for (edge_key, key) in [
            ("h/a?v=1", Key::new("h/a?v=1")),
            ("h/a bytes=10-19", Key::new("h/a").with_range(10, 10)),
            (
                "https://o:81/é a#expired",
                Key::new("o:81/%C3%A9%20a%23expired"),
            ),
        ] {
            assert_eq!(names.key(edge_key), Some(key));
        }
    }

    #[test]
    fn odd_edge_keys_are_not_managed() {
        for edge_key in [
            "",
            "h/a bytes=9-1",
            "h/a bytes=9-8",
            "h/a bytes=01-2",
            "h/a bytes=0-99999999999999",
            "h/a bytes=1-18446744073709551615",
            &format!("h/{}", "x.".repeat(1500)),
        ] {
            assert_eq!(Names::default().key(edge_key), None, "{edge_key}");
        }
    }
}
