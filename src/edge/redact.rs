//! Keeps the credentials in URLs out of keys, ids and logs.
//!
//! Each is replaced by a digest, so URLs that differ still differ, and a key is the same after a
//! restart. A prefetch needs the real URL, so recent originals are remembered, in memory only.

use std::sync::LazyLock;

use hashlink::LruCache;
use parking_lot::Mutex;
use regex::{Captures, Regex};
use ring::digest::{SHA256, digest};

use super::{media::built_in, query};

const REMEMBERED_VALUES: usize = 100_000;
/// Any other parameter's value may be a credential, whatever its name.
const HARMLESS_PARAMETERS: [&str; 5] = ["v", "ver", "version", "format", "quality"];

static PLACEHOLDER: LazyLock<Regex> = LazyLock::new(|| built_in("~[0-9a-f]{16}~"));

pub struct Redactor {
    originals: Mutex<LruCache<String, String>>,
}

impl Default for Redactor {
    fn default() -> Self {
        Self {
            originals: Mutex::new(LruCache::new(REMEMBERED_VALUES)),
        }
    }
}

impl Redactor {
    /// Takes `host/path?query`, or any part of it. Redacting twice changes nothing.
    pub fn redact(&self, url: &str) -> String {
        let (path, query) = query::split(url);
        let segments = path.split('/').map(|segment| {
            if is_token(segment) {
                self.hide(segment)
            } else {
                segment.into()
            }
        });
        let mut redacted = segments.collect::<Vec<_>>().join("/");
        if path.len() < url.len() {
            let parameters = query.split('&').map(|one| self.redact_parameter(one));
            redacted.extend(["?", &parameters.collect::<Vec<_>>().join("&")]);
        }
        redacted
    }

    /// Redacts whatever may be a URL in a message.
    pub fn redact_text(&self, text: &str) -> String {
        static URL: LazyLock<Regex> = LazyLock::new(|| built_in(r#"[^\s"]*[/?][^\s"]*"#));
        URL.replace_all(text, |url: &Captures<'_>| self.redact(&url[0]))
            .into_owned()
    }

    /// Undoes [`Self::redact`]. `None` if an original is no longer known.
    pub fn restore(&self, url: &str) -> Option<String> {
        let (mut originals, mut is_whole) = (self.originals.lock(), true);
        let restored = PLACEHOLDER.replace_all(url, |placeholder: &Captures<'_>| {
            let original = originals.get(&placeholder[0]).cloned();
            is_whole &= original.is_some();
            original.unwrap_or_default()
        });
        is_whole.then(|| restored.into_owned())
    }

    fn redact_parameter(&self, parameter: &str) -> String {
        let is_harmless = |name: &str| {
            let mut harmless = HARMLESS_PARAMETERS.iter();
            harmless.any(|harmless| harmless.eq_ignore_ascii_case(name))
        };
        match parameter.split_once('=') {
            Some((name, _)) if is_harmless(name) => parameter.into(),
            // Base64 ends in `=`, so a bare token can look like a name with no value.
            Some((name, value)) if !value.trim_matches('=').is_empty() && !is_token(name) => {
                format!("{name}={}", self.hide(value))
            }
            _ => self.hide(parameter),
        }
    }

    fn hide(&self, secret: &str) -> String {
        if secret.is_empty() || is_placeholder(secret) {
            return secret.into();
        }
        let hash = digest(&SHA256, secret.as_bytes());
        let short = (hash.as_ref()[..8].iter()).fold(0, |all, &byte| all << 8 | u64::from(byte));
        let placeholder = format!("~{short:016x}~");
        self.originals
            .lock()
            .insert(placeholder.clone(), secret.into());
        placeholder
    }
}

fn is_placeholder(text: &str) -> bool {
    PLACEHOLDER
        .find(text)
        .is_some_and(|found| found.len() == text.len())
}

/// Whether a segment of a path looks like a credential: a signed field, a JSON Web Token, a
/// UUID, or a long run of hexadecimal or Base64 digits.
fn is_token(segment: &str) -> bool {
    static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
        built_in(
            r"(token|hmac|sig|signature|auth|key|secret|session|sessionid|hdnt[sl]|md5)(=|%3D)|^eyJ[\w-]+\.[\w-]+\.|^[0-9a-f]{32,}(,\d+)?$|^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$",
        )
    });
    segment.len() > 4 && TOKEN.is_match(segment) || is_random_base64(segment)
}

/// Random text changes between capitals, small letters and digits far more often than a name does.
fn is_random_base64(segment: &str) -> bool {
    let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"-_=,".contains(&byte);
    let class = |byte: u8| (byte.is_ascii_uppercase(), byte.is_ascii_lowercase());
    let bytes = segment.as_bytes();
    let changes = || {
        bytes
            .windows(2)
            .filter(|pair| class(pair[0]) != class(pair[1]))
    };
    bytes.len() >= 20
        && bytes.iter().copied().all(is_digit)
        && bytes
            .iter()
            .filter(|byte| byte.is_ascii_uppercase())
            .count()
            >= 3
        && bytes.iter().any(u8::is_ascii_lowercase)
        && changes().count() * 3 >= bytes.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_hidden_and_can_be_restored() {
        let redactor = Redactor::default();
        for (url, secret) in [
            ("h/a.ts?PlaySessionId=1&api_key=SECRET", "SECRET"),
            ("h/a.ts?SECRET", "SECRET"),
            ("h/a.ts?U0VDUkVU==", "U0VDUkVU"),
            ("h/exp=1~hmac=SECRET/a.ts", "SECRET"),
            ("h/eyJhbGci.eyJzdWIi.c2ln/a.ts", "eyJzdWIi"),
            ("h/t/_e4Nc3iduzkWRm01TBBNYw/a.ts", "Nc3iduzk"),
            ("h/123e4567-e89b-12d3-a456-426614174000/a.ts", "123e4567"),
            ("h/5d41402abc4b2a76b9719d911017c592/a.ts", "5d41402a"),
        ] {
            let redacted = redactor.redact(url);
            assert!(!redacted.contains(secret), "{redacted}");
            assert!(redacted.contains("a.ts"), "{redacted}");
            assert_eq!(redactor.redact(&redacted), redacted);
            assert_eq!(redactor.restore(&redacted).unwrap(), url);
            assert_eq!(Redactor::default().restore(&redacted), None);
            let message = format!("cannot read {url:?}: 404");
            assert!(!redactor.redact_text(&message).contains(secret));
        }
    }

    #[test]
    fn ordinary_names_stay_readable() {
        for url in [
            "cdn.example/vod/big-buck-bunny-1080p-2008/seg-12.m4s?v=2",
            "h/a.ism/QualityLevels(800000)/Fragments(video=0,format=m3u8-aapl)",
            "h/a.ts?",
        ] {
            assert_eq!(Redactor::default().redact(url), url);
        }
    }
}
