//! Which files the complete nginx site caches in slices, and what their replies have shown.
//!
//! A segment is one object. A file that players read by byte range is cached in aligned slices,
//! each of which is admitted and evicted like a segment.

use std::{
    mem,
    sync::LazyLock,
    time::{Duration, Instant},
};

use hashlink::LruCache;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use regex::Regex;

use super::{
    media::{self, built_in},
    query,
    stored_copy::{Validator, hash},
};
use crate::{
    content_range::ContentRange,
    model::{ByteRange, Key, SliceSize},
};

/// A `Range` that slices can answer. Several ranges at once are left to the origin.
pub const SINGLE_RANGE: &str = r"^(bytes=(\d{1,15}-\d{0,15}|-\d{1,15}))?$";

const REMEMBERED: usize = 100_000;
/// After this long, an origin that could not serve a file's slices gets another try.
const UNSLICED_FOR: Duration = Duration::from_hours(1);
/// A fetch that shows a new version adds this to a file's instability, and any other takes 1 away.
const INSTABILITY_OF_A_CHANGE: u8 = 3;
/// A file that was merely replaced stays below this.
const MAX_INSTABILITY: u8 = 12;

/// How a miss on media is cached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Whole,
    Slices,
    Uncached,
}

/// What the edge answered to a request for a slice.
#[derive(Debug, Clone, Copy)]
pub struct SliceReply {
    pub status: StatusCode,
    pub content_range: Option<ContentRange>,
    pub validator: Validator,
    /// It came from the origin just now.
    pub is_fetched: bool,
}

impl SliceReply {
    pub fn new(status: StatusCode, headers: &HeaderMap, is_fetched: bool) -> Self {
        Self {
            status,
            content_range: ContentRange::of_reply(headers),
            validator: Validator::of_reply(headers),
            is_fetched,
        }
    }

    /// The version that the origin has now. An error page says nothing of that.
    pub fn fetched_version(&self) -> Option<Validator> {
        (self.is_fetched && self.content_range.is_some()).then_some(self.validator)
    }

    /// Whether the origin sent something other than this slice or an ordinary error.
    fn defies(&self, slice: ByteRange) -> bool {
        let is_asked_part = |sent: ContentRange| {
            sent.range == ByteRange::between(slice.offset, slice.end().min(sent.file_size))
        };
        match self.status {
            StatusCode::OK => true,
            StatusCode::PARTIAL_CONTENT => !self.content_range.is_some_and(is_asked_part),
            // The file is empty.
            StatusCode::RANGE_NOT_SATISFIABLE => slice.offset == 0,
            _ => false,
        }
    }
}

/// What the slices under one key have shown.
#[derive(Debug, Clone, Copy, Default)]
struct File {
    last_fetched: Validator,
    last_served: Validator,
    instability: u8,
    unsliced_until: Option<Instant>,
}

/// Each table is keyed by the digest of a name.
pub struct Slices {
    /// `None` unless the edge has said that it slices.
    size: Mutex<Option<SliceSize>>,
    files: Mutex<LruCache<u64, File>>,
    /// Paths that are certainly no segments: they are large, have an index, or a manifest lists
    /// ranges of them.
    read_by_range: Mutex<LruCache<u64, ()>>,
    /// The folders that have a manifest, or segments that one lists.
    stream_folders: Mutex<LruCache<u64, ()>>,
}

impl Default for Slices {
    fn default() -> Self {
        Self {
            size: Mutex::default(),
            files: Mutex::new(LruCache::new(REMEMBERED)),
            read_by_range: Mutex::new(LruCache::new(REMEMBERED)),
            stream_folders: Mutex::new(LruCache::new(REMEMBERED)),
        }
    }
}

impl Slices {
    pub fn size(&self) -> Option<SliceSize> {
        *self.size.lock()
    }

    pub fn set_size(&self, size: Option<SliceSize>) {
        *self.size.lock() = size;
    }

    /// For a request with this `Range` header, when no whole copy of the file is fresh.
    pub fn layout(&self, key: &Key, range: &str) -> Layout {
        static PATTERNS: LazyLock<[Regex; 3]> =
            LazyLock::new(|| [SINGLE_RANGE, media::SEGMENT_PATH, media::FILE_PATH].map(built_in));
        let [single_range, segment_path, file_path] = &*PATTERNS;
        if !single_range.is_match(range) {
            return Layout::Uncached;
        }
        let (path, _) = query::split(key.path());
        let file = self.files.lock().get(&hash(key.path())).copied();
        let file = file.unwrap_or_default();
        let wants_all = matches!(range, "" | "bytes=0-");
        // nginx cannot pass on a request that has no host, and it gets slices by passing it on.
        if path.starts_with('/') || file.unsliced_until.is_some_and(|end| Instant::now() < end) {
            return if wants_all {
                Layout::Whole
            } else {
                Layout::Uncached
            };
        }

        // Browsers ask for a file with `bytes=0-`, and players for a segment with no range at all.
        let is_in_stream = || self.stream_folders.lock().get(&folder_of(key)).is_some();
        let is_segment = if !wants_all || self.read_by_range.lock().get(&hash(path)).is_some() {
            false
        } else if segment_path.is_match(path) {
            true
        } else if file_path.is_match(path) {
            range.is_empty() && is_in_stream()
        } else {
            range.is_empty() || is_in_stream()
        };
        if is_segment {
            Layout::Whole
        } else {
            Layout::Slices
        }
    }

    /// `member` is a manifest, or a whole segment that one lists.
    pub fn learn_stream_folder(&self, member: &Key) {
        self.stream_folders.lock().insert(folder_of(member), ());
    }

    pub fn learn_read_by_range(&self, key: &Key) {
        let (path, _) = query::split(key.path());
        self.read_by_range.lock().insert(hash(path), ());
    }

    /// Stops slicing a file whose slices could not be put together: its origin ignores ranges, or
    /// its validator differs from one fetch to the next. Returns whether the reply is of another
    /// version than the one before.
    pub fn observe(&self, key: &Key, reply: &SliceReply) -> bool {
        let Some(slice) = key.range else {
            return false;
        };
        let file_size = reply.content_range.map_or(0, |sent| sent.file_size);
        if file_size > media::LARGE_FILE_BYTES {
            self.learn_read_by_range(key);
        }
        let (name, mut files) = (hash(key.path()), self.files.lock());
        let mut file = files.get(&name).copied().unwrap_or_default();
        let has_several_slices = file_size > slice.length;
        let differs = has_several_slices && file.note_version(reply);
        let cause = if reply.defies(slice) {
            Some("its origin does not serve the ranges that it is asked for")
        } else {
            (file.instability >= MAX_INSTABILITY)
                .then_some("its ETag or Last-Modified keeps changing")
        };
        if let Some(cause) = cause {
            tracing::info!(file = key.path(), cause, "a file is not sliced for an hour");
            (file.instability, file.unsliced_until) = (0, Some(Instant::now() + UNSLICED_FOR));
        }
        files.insert(name, file);
        differs
    }
}

impl File {
    /// Returns whether the version differs from the one that was served before.
    fn note_version(&mut self, reply: &SliceReply) -> bool {
        let version = reply.validator;
        if reply.is_fetched {
            self.instability = if mem::replace(&mut self.last_fetched, version).contradicts(version)
            {
                self.instability + INSTABILITY_OF_A_CHANGE
            } else {
                self.instability.saturating_sub(1)
            };
        }
        mem::replace(&mut self.last_served, version).contradicts(version)
    }
}

fn folder_of(key: &Key) -> u64 {
    let (path, _) = query::split(key.path());
    hash(path.rsplit_once('/').map_or("", |(folder, _)| folder))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edge::stored_copy::tests::headers;

    #[test]
    fn files_are_sliced_and_segments_are_not() {
        let slices = Slices::default();
        slices.learn_stream_folder(&Key::new("h/stream/a.mpd?token=/x"));
        slices.learn_read_by_range(&Key::new("h/listed.ts").with_range(5, 5));
        for (path, range, layout) in [
            ("h/a.mp4?v=1", "", Layout::Slices),
            ("h/a.MP4", "bytes=-5", Layout::Slices),
            ("h/a.mp4", "bytes=0-1,5-6", Layout::Uncached),
            ("h/a.mp4", "items=0-1", Layout::Uncached),
            ("h/stream/init.mp4", "", Layout::Whole),
            ("h/stream/fallback.mp4", "bytes=0-", Layout::Slices),
            ("h/0.ts", "bytes=0-", Layout::Whole),
            ("h/0.ts", "bytes=0-99", Layout::Slices),
            ("h/listed.ts", "", Layout::Slices),
            ("h/watch", "", Layout::Whole),
            ("h/watch", "bytes=0-", Layout::Slices),
            ("h/stream/7", "bytes=0-", Layout::Whole),
            ("/no-host.mp4", "bytes=5-", Layout::Uncached),
        ] {
            assert_eq!(
                slices.layout(&Key::new(path), range),
                layout,
                "{path} {range}"
            );
        }
    }

    /// Whether a file is still sliced after these replies to its first slice.
    fn is_sliced_after(replies: impl IntoIterator<Item = (u16, String)>) -> bool {
        let (slices, key) = (Slices::default(), Key::new("h/a.mp4"));
        for (status, lines) in replies {
            let reply = SliceReply::new(status.try_into().unwrap(), &headers(&lines), true);
            slices.observe(&key.clone().with_range(0, 1000), &reply);
        }
        slices.layout(&key, "") == Layout::Slices
    }

    #[test]
    fn origin_must_serve_the_range_that_was_asked_for() {
        for (status, range, is_sliced) in [
            (206, "0-999/5000", true),
            (206, "0-9/10", true),
            (404, "", true),
            (206, "0-499/5000", false),
            (206, "0-999/*", false),
            (200, "", false),
            (416, "*/0", false),
        ] {
            let reply = (status, format!("Content-Range: bytes {range}"));
            assert_eq!(is_sliced_after([reply]), is_sliced, "{status} {range}");
        }
    }

    #[test]
    fn replaced_file_stays_sliced_and_one_whose_origins_disagree_does_not() {
        let with_etags = |etag: fn(u32) -> u32| {
            let lines = |n| format!("Content-Range: bytes 0-999/5000\nETag: {}", etag(n));
            is_sliced_after((0..100).map(|fetch| (206, lines(fetch))))
        };
        assert!(with_etags(|fetch| fetch / 5));
        assert!(!with_etags(|fetch| fetch / 2 % 2));
    }
}
