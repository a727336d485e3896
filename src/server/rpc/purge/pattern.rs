//! Which objects a purge is for.
//!
//! A key is `host/path?query` if it comes from the sidecar, and often `/path` from another edge. The
//! sidecar adds `#expired` to the key of a stale copy, which a purge must remove too.

use percent_encoding::percent_decode_str;

use crate::model::{Invalid, Key, Object, Set, Video, check_text, limits};

pub enum Pattern {
    Video { video: Video, paths: Set<String> },
    Url(Address),
    Prefix(Address),
}

/// A URL or a key, in the form in which they are compared.
pub struct Address {
    /// As it was given, less its scheme.
    text: String,
    host: String,
    /// With the query, and with escapes undone.
    target: Vec<u8>,
}

impl Address {
    pub fn parse(field: &str, text: &str) -> Result<Self, Invalid> {
        check_text(field, text, limits::KEY_BYTES)?;
        let address = Self::of(text);
        if address.text.is_empty() {
            return Err(Invalid::new(field, "is empty; \"/\" stands for everything"));
        }
        Ok(address)
    }

    fn of(text: &str) -> Self {
        let text = without_fragment(text);
        let bare = text
            .strip_prefix("http://")
            .or(text.strip_prefix("https://"));
        let bare = bare.unwrap_or(text);
        let (host, target) = bare.split_at(bare.find('/').unwrap_or(bare.len()));
        Self {
            text: bare.into(),
            host: host.to_ascii_lowercase(),
            target: percent_decode_str(target).collect(),
        }
    }

    /// A key often lacks the port that the viewer used.
    fn covers_host(&self, key: &Self) -> bool {
        let is_with_port = |long: &str, short: &str| {
            let port = long.strip_prefix(short).and_then(|it| it.strip_prefix(':'));
            port.is_some_and(|port| port.parse::<u16>().is_ok())
        };
        let (own, other) = (&*self.host, &*key.host);
        let is_open = own.is_empty() || (other.is_empty() && !self.target.is_empty());
        is_open || own == other || is_with_port(own, other) || is_with_port(other, own)
    }

    fn path(&self) -> &[u8] {
        let end = memchr::memchr(b'?', &self.target);
        &self.target[..end.unwrap_or(self.target.len())]
    }

    /// The edge may have left the query out of the key.
    fn covers_url(&self, key: &Self) -> bool {
        self.target == key.target || self.target == key.path() || self.path() == key.target
    }
}

impl Pattern {
    pub fn of_video(video: Video) -> Self {
        let paths = video.parts().iter().map(|part| part.key().path).collect();
        Self::Video { video, paths }
    }

    pub fn matches(&self, object: &Object) -> bool {
        match self {
            Self::Video { video, paths } => {
                if let Some(part) = object.part()
                    && part.rendition.video == video.id
                {
                    return true;
                }
                // The same URL may be held in another video, or under a viewer's own query.
                let key = object.key();
                let url = without_fragment(key.path());
                paths.contains(url) || url.split_once('?').is_some_and(|it| paths.contains(it.0))
            }
            Self::Url(url) => {
                let key = Address::of(object.key().path());
                url.covers_host(&key) && url.covers_url(&key)
            }
            Self::Prefix(prefix) => {
                let key = Address::of(object.key().path());
                prefix.covers_host(&key) && key.target.starts_with(&prefix.target)
            }
        }
    }

    /// The objects that it names outright, which an edge may hold unknown to its ledger.
    pub fn named_objects(&self) -> Vec<Object> {
        match self {
            Self::Video { video, .. } => video.parts().into_iter().map(Object::Listed).collect(),
            Self::Url(url) => vec![Object::unlisted(Key::new(&*url.text))],
            Self::Prefix(_) => Vec::new(),
        }
    }
}

fn without_fragment(url: &str) -> &str {
    url.split_once('#').map_or(url, |(before, _)| before)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::fixtures::video_spec;

    fn matched<const N: usize>(pattern: Pattern, keys: [&str; N]) -> [bool; N] {
        keys.map(|key| pattern.matches(&Object::unlisted(Key::new(key))))
    }

    fn address(text: &str) -> Address {
        Address::parse("url", text).unwrap()
    }

    #[test]
    fn url_matches_its_spellings_and_no_neighbour() {
        let url = || Pattern::Url(address("https://CDN.example:8443/a b/1.ts"));
        let same = [
            "cdn.example/a%20b/1.ts",
            "cdn.example:8443/a%20b/1.ts?v=2",
            "cdn.example/a%20b/1.ts#expired",
            "/a b/1.ts",
        ];
        assert_eq!(matched(url(), same), [true; 4]);
        let others = [
            "cdn.example/a%20b/1.tsx",
            "cdn.example:80/a%20b/1.ts",
            "cdn.example.org/a%20b/1.ts",
        ];
        assert_eq!(matched(url(), others), [false; 3]);
    }

    #[test]
    fn url_with_a_query_leaves_other_queries() {
        let url = Pattern::Url(address("/s?n=1"));
        assert_eq!(
            matched(url, ["h/s?n=1", "h/s", "h/s?n=2", "h/s?n=10"]),
            [true, true, false, false]
        );
    }

    #[test]
    fn prefix_without_a_host_is_for_every_host_and_a_bare_host_for_itself() {
        let keys = ["h/films/a/1", "g/films/b", "h/filmsx", "/films/c"];
        let prefix = |text| matched(Pattern::Prefix(address(text)), keys);
        assert_eq!(prefix("/films/"), [true, true, false, true]);
        assert_eq!(prefix("http://h"), [true, false, true, false]);
        assert!(Address::parse("prefix", "https://").is_err());
    }

    #[test]
    fn video_matches_signed_and_stale_copies_of_its_objects() {
        let video = Pattern::of_video(Video::new(&video_spec("a", &[1, 1])).unwrap());
        assert_eq!(
            matched(video, ["/a/1?token=x", "/a/0#expired", "/a/2"]),
            [true, true, false]
        );
    }
}
