//! HTTP's `Content-Range` header (RFC 9110, 14.4).

use http::{HeaderMap, header};

use crate::model::{ByteRange, Bytes};

/// Which part of a file a reply has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ContentRange {
    pub range: ByteRange,
    pub file_size: Bytes,
}

impl ContentRange {
    /// `None` unless it names both a range and the file's size.
    pub fn of_reply(headers: &HeaderMap) -> Option<Self> {
        let value = headers.get(header::CONTENT_RANGE)?.to_str().ok()?;
        let (range, file_size) = value.strip_prefix("bytes ")?.split_once('/')?;
        let (first, last) = range.split_once('-')?;
        let [first, last, file_size] = [first, last, file_size].map(|it| it.trim().parse().ok());
        let (first, last, file_size): (Bytes, Bytes, Bytes) = (first?, last?, file_size?);
        (first <= last && last < file_size).then(|| Self {
            range: ByteRange::between(first, last + 1),
            file_size,
        })
    }
}
