//! Tells media and manifests from everything else. The printed configs use the same patterns.

use std::{str::FromStr, sync::LazyLock};

use anyhow::{Context, ensure};
use regex::{Regex, RegexBuilder};

use super::query;

pub const DEFAULT_MEDIA_PATH: &str =
    r"\.(ts|m2ts|m4[afsv]|mp4[av]?|mov|cmf[atv]|web[am]|mkv|aac|[ae]c3|mp3|og[agv]|opus|flac|vtt)$";
/// Media that are nearly always segments, and media that are usually a whole title.
pub const SEGMENT_PATH: &str = r"\.(ts|m2ts|m4[fs]|mp4[av]|cmf[atv]|aac|[ae]c3|vtt)$";
pub const FILE_PATH: &str = r"\.(mp4|m4[av]|mov|web[am]|mkv|mp3|og[agv]|opus|flac)$";
pub const MANIFEST_PATH: &str = r"\.(m3u8?|mpd)$";
pub const MANIFEST_TYPE: &str = r"mpegurl|dash\+xml";
pub const MEDIA_TYPE: &str = r"^(video/|audio/|application/mp4)";
/// A login page or an API's reply is never media, whatever its URL looks like.
pub const PAGE_TYPE: &str = "html|json";

/// The size of an AES-128 key. No segment is this small, so such a reply is never stored.
pub const KEY_BYTES: u64 = 16;
/// Anything larger is no segment, and too much to fetch or to buffer for nothing.
pub const LARGE_FILE_BYTES: u64 = 32 << 20;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Kind {
    /// A segment, an init object or a media file.
    Media,
    Manifest,
    #[default]
    Other,
}

impl Kind {
    /// Reads the word that an edge's config uses.
    pub fn from_word(word: &str) -> Self {
        match word {
            "media" => Self::Media,
            "manifest" => Self::Manifest,
            _ => Self::Other,
        }
    }
}

/// The regular expression that the paths of media match.
#[derive(Debug, Clone)]
pub struct MediaPattern(Regex);

impl FromStr for MediaPattern {
    type Err = anyhow::Error;

    fn from_str(pattern: &str) -> anyhow::Result<Self> {
        // The pattern is printed between double quotes, where nginx halves a pair of backslashes.
        let is_printable = pattern.chars().all(|c| c.is_ascii_graphic() && c != '"');
        ensure!(
            !pattern.is_empty() && is_printable && !pattern.contains(r"\\"),
            "the pattern must be printable ASCII, with no space, quote or double backslash"
        );
        let regex = RegexBuilder::new(pattern).case_insensitive(true).build();
        regex.map(Self).context("it is not a regular expression")
    }
}

impl MediaPattern {
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    /// What a reply is. A `content_type` that says nothing useful leaves it to the URL's path.
    pub fn kind(&self, url: &str, content_type: &str) -> Kind {
        static PATTERNS: LazyLock<[Regex; 4]> =
            LazyLock::new(|| [MANIFEST_TYPE, PAGE_TYPE, MANIFEST_PATH, MEDIA_TYPE].map(built_in));
        let [manifest_type, page_type, manifest_path, media_type] = &*PATTERNS;
        let (path, _) = query::split(url);
        if manifest_type.is_match(content_type) {
            Kind::Manifest
        } else if page_type.is_match(content_type) {
            Kind::Other
        } else if manifest_path.is_match(path) {
            Kind::Manifest
        } else if media_type.is_match(content_type) || self.0.is_match(path) {
            Kind::Media
        } else {
            Kind::Other
        }
    }
}

/// Whether a URL with no telling extension is probably a manifest's. Its first viewers can then
/// share a fetch, before any reply has shown its type.
pub fn suggests_manifest(url: &str) -> bool {
    static HINT: LazyLock<Regex> = LazyLock::new(|| {
        built_in(r"/(manifest|playlist|master)(\([^/]*)?(\?|$)|[?&][^&]*=(hls|dash|mpd|m3u8?)(&|$)")
    });
    HINT.is_match(url)
}

/// Compiles one of the sidecar's own patterns, which ignore case.
pub fn built_in(pattern: &str) -> Regex {
    let regex = RegexBuilder::new(pattern).case_insensitive(true).build();
    regex.expect("built-in patterns are valid")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn content_type_outranks_the_path() {
        let media: MediaPattern = DEFAULT_MEDIA_PATH.parse().unwrap();
        for (url, content_type, kind) in [
            ("/a.TS?x=.m3u8", "", Kind::Media),
            ("/a.ts", "text/plain", Kind::Media),
            ("/chunk/7", "video/mp2t", Kind::Media),
            ("/a.mp4/index.m3u8", "video/mp4", Kind::Manifest),
            ("/a.mpd", "text/xml", Kind::Manifest),
            ("/play", "audio/x-mpegURL", Kind::Manifest),
            ("/a.ts", "text/html", Kind::Other),
            ("/api?file=a.ts", "", Kind::Other),
            ("/a.key", "application/octet-stream", Kind::Other),
        ] {
            assert_eq!(media.kind(url, content_type), kind, "{url} {content_type}");
        }
    }

    #[test]
    fn pattern_cannot_leave_its_quotes() {
        for pattern in ["", "a\" 1; }", "a\nb", r"a\\", "(", r"a\"] {
            assert!(pattern.parse::<MediaPattern>().is_err(), "{pattern}");
        }
    }
}
