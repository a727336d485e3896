//! Scans a manifest for the URLs of keys and licences, and for signs that it has changed. It works
//! even where an import fails, since those URLs must never be cached.

use std::sync::LazyLock;

use regex::Regex;

use crate::edge::{media::built_in, stored_copy::hash};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Scan {
    /// References to decryption keys and licences.
    pub secrets: Vec<String>,
    pub is_live: bool,
    /// HLS: the number of the first segment.
    pub sequence: u64,
    /// DASH: a digest of the moment at which the stream began.
    pub began: u64,
    /// A digest of the text without what may differ between viewers.
    pub layout: u64,
}

/// `url_prefix` is the part of this viewer's URLs that other viewers may not share.
pub fn scan(text: &str, url_prefix: &str) -> Scan {
    static PATTERNS: LazyLock<[Regex; 5]> = LazyLock::new(|| {
        [
            r#"(?m)^\s*#EXT-X-(?:SESSION-)?KEY:.*\bURI="([^"]+)"|<(?:\w+:)?la_?url\b[^>]*>([^<]+)<|\b(?:licenseUrl|licenseServerUrl|keyUriTemplate)="([^"]+)""#,
            r"#EXT-X-MEDIA-SEQUENCE:\s*(\d+)",
            r#"availabilityStartTime\s*=\s*["']([^"']*)"#,
            r#"<(?:\w+:)?MPD\b[^>]*\stype\s*=\s*["']dynamic"#,
            r#"(?m)\?[^\s"<]*|^\s*#EXT-X-(?:SESSION-)?KEY:.*|^#[^E].*"#,
        ]
        .map(built_in)
    });
    let [secret, sequence, began, dynamic, per_viewer] = &*PATTERNS;
    let first = |pattern: &Regex| Some(pattern.captures(text)?.get(1)?.as_str());

    let references = secret
        .captures_iter(text)
        .filter_map(|found| found.iter().skip(1).flatten().next());
    let mut secrets: Vec<String> = references
        .map(|reference| reference.as_str().trim().replace("&amp;", "&"))
        .collect();
    secrets.dedup();
    let has_ended = text.contains("#EXT-X-ENDLIST") || text.contains("#EXT-X-PLAYLIST-TYPE:VOD");
    Scan {
        secrets,
        is_live: text.contains("#EXT-X-TARGETDURATION") && !has_ended || dynamic.is_match(text),
        sequence: first(sequence).and_then(|n| n.parse().ok()).unwrap_or(0),
        began: hash(first(began)),
        layout: hash(per_viewer.replace_all(text, "").replace(url_prefix, "")),
    }
}

/// The references to segments or further playlists in an HLS playlist.
pub fn hls_references(text: &str) -> impl Iterator<Item = &str> {
    let is_hls = text.trim_start_matches('\u{feff}').starts_with("#EXTM3U");
    let lines = text.lines().skip(1).map(str::trim);
    lines.filter(move |line| is_hls && !line.is_empty() && !line.starts_with('#'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_and_licences_are_found_in_both_formats() {
        let hls = "#EXTM3U\n#EXT-X-SESSION-KEY:METHOD=AES-128,URI=\"a.ts\"\n\
                   #EXT-X-KEY:METHOD=NONE\n#EXT-X-KEY:URI=\"/b?x=1\",METHOD=AES-128\n\
                   #EXT-X-MAP:URI=\"init.mp4\"\n";
        assert_eq!(scan(hls, "").secrets, ["a.ts", "/b?x=1"]);
        let dash =
            "<MPD><dashif:Laurl> /c?x=1&amp;y=2 </dashif:Laurl><ms:laurl licenseUrl=\"/d\"/></MPD>";
        assert_eq!(scan(dash, "").secrets, ["/c?x=1&y=2", "/d"]);
    }

    #[test]
    fn layout_ignores_what_differs_between_viewers() {
        let playlist = |viewer: &str, seconds: u8| {
            let text = format!(
                "#EXTM3U\n# for {viewer}\n#EXT-X-KEY:URI=\"{viewer}.key\"\n\
                 #EXTINF:{seconds},\n/t/{viewer}/0.ts?token={viewer}\n"
            );
            scan(&text, &format!("/t/{viewer}")).layout
        };
        assert_eq!(playlist("ann", 2), playlist("bob", 2));
        assert_ne!(playlist("ann", 2), playlist("ann", 3));
    }
}
