//! Reads parts of one file, within limits on how much and how often.

use anyhow::{Context, ensure};
use url::Url;

use super::Container;
use crate::{
    manifest::{Source, source::DOCUMENT_BYTES},
    model::{ByteRange, Bytes},
};

/// A small read fetches this much, since the next header usually follows closely.
const READ_AHEAD_BYTES: Bytes = 4096;
/// Bounds the requests that one file can cause, however its parts point at each other.
const MAX_READS: usize = 4096;
const MAX_BYTES: Bytes = 2 * DOCUMENT_BYTES;

pub struct RangedFile<'a> {
    source: &'a dyn Source,
    url: &'a Url,
    size: Bytes,
    container: Option<Container>,
    /// The bytes that were fetched last, and their offset.
    fetched: (Bytes, Vec<u8>),
    reads: usize,
    bytes_fetched: Bytes,
}

impl<'a> RangedFile<'a> {
    pub fn open(source: &'a dyn Source, url: &'a Url) -> anyhow::Result<Self> {
        let head = source.read(url, Some(ByteRange::between(0, READ_AHEAD_BYTES)))?;
        Ok(Self {
            source,
            url,
            size: (head.file_size).context("the origin does not say how large the file is")?,
            container: Container::of(&head.bytes),
            fetched: (0, head.bytes),
            reads: 0,
            bytes_fetched: 0,
        })
    }

    pub fn size(&self) -> Bytes {
        self.size
    }

    pub fn container(&self) -> Option<Container> {
        self.container
    }

    /// All of `range`, or an error that says that `what` is too large or cut short.
    pub fn read(&mut self, range: ByteRange, what: &str) -> anyhow::Result<&[u8]> {
        self.ensure_has(range.end(), what)?;
        ensure!(
            range.length <= DOCUMENT_BYTES,
            "{what} has {} bytes; the limit is {} MiB",
            range.length,
            DOCUMENT_BYTES >> 20
        );
        self.read_up_to(range)
    }

    pub fn ensure_has(&self, end: Bytes, what: &str) -> anyhow::Result<()> {
        ensure!(
            end <= self.size,
            "the file is cut short or damaged: it has {} bytes, and {what} ends at byte {end}",
            self.size
        );
        Ok(())
    }

    /// As much of `range` as the file has.
    pub fn read_up_to(&mut self, range: ByteRange) -> anyhow::Result<&[u8]> {
        self.reads += 1;
        ensure!(
            self.reads <= MAX_READS,
            "its index is spread over more than {MAX_READS} places"
        );
        let (start, end) = (range.offset, range.end().min(self.size));
        if start >= end {
            return Ok(&[]);
        }
        let (offset, bytes) = &self.fetched;
        if start < *offset || end > offset + bytes.len() as Bytes {
            let ahead = start.saturating_add(READ_AHEAD_BYTES).min(self.size);
            self.fetch(ByteRange::between(start, end.max(ahead)))?;
        }
        let (offset, bytes) = &self.fetched;
        Ok(&bytes[(start - offset) as usize..(end - offset) as usize])
    }

    fn fetch(&mut self, range: ByteRange) -> anyhow::Result<()> {
        self.bytes_fetched += range.length;
        ensure!(
            self.bytes_fetched <= MAX_BYTES,
            "its index is over {} MiB",
            MAX_BYTES >> 20
        );
        let part = self.source.read(self.url, Some(range))?;
        ensure!(
            part.file_size == Some(self.size) && part.bytes.len() as Bytes == range.length,
            "the file changed while it was being read"
        );
        self.fetched = (range.offset, part.bytes);
        Ok(())
    }
}
