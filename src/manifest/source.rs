//! Where an import reads its files from.

use std::io::Read;

use anyhow::{anyhow, ensure};
use url::Url;

use super::site::Site;
use crate::{
    model::{ByteRange, Bytes, SliceSize},
    text,
};

/// The largest manifest or index that is read.
pub(super) const DOCUMENT_BYTES: Bytes = 32 << 20;

/// Where manifests and media are.
pub trait Source {
    /// Reads a file or a part of it. A part that runs past the end is cut short.
    fn read(&self, url: &Url, range: Option<ByteRange>) -> anyhow::Result<Document>;
    /// Says that these manifests will be read next, so that they can be fetched together.
    fn prepare(&self, _urls: &[Url]) {}
    /// The size of each file, where it can be found.
    fn sizes(&self, urls: &[&Url]) -> Vec<Option<Bytes>>;
}

pub struct Document {
    /// Where it was found, after any redirect. Its references are relative to this.
    pub url: Url,
    pub bytes: Vec<u8>,
    /// The size of the whole file. Needed only when a part of it was asked for.
    pub file_size: Option<Bytes>,
}

impl Document {
    pub fn read(url: Url, reader: impl Read, file_size: Option<Bytes>) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        reader.take(DOCUMENT_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() as Bytes <= DOCUMENT_BYTES,
            "it is over {} MiB",
            DOCUMENT_BYTES >> 20
        );
        Ok(Self {
            url,
            bytes,
            file_size,
        })
    }

    /// A file in memory, or a part of it.
    #[cfg(any(test, fuzzing))]
    pub fn cut_from(file: &[u8], url: &Url, range: Option<ByteRange>) -> Self {
        let range = range.unwrap_or(ByteRange::between(0, Bytes::MAX));
        let part = file.iter().skip(range.offset as usize);
        Self {
            url: url.clone(),
            bytes: part.take(range.length as usize).copied().collect(),
            file_size: Some(file.len() as Bytes),
        }
    }
}

pub struct Importer<'a> {
    pub source: &'a dyn Source,
    pub site: &'a Site,
    /// Sizes a rendition whose files and bandwidth are both unknown. Unset, it goes by the kind.
    pub default_rate_bps: Option<u64>,
    /// Given if the edge caches byte ranges in slices. A single file is always listed by slice.
    pub slice_size: Option<SliceSize>,
}

impl Importer<'_> {
    pub(super) fn read_text(&self, url: &Url) -> anyhow::Result<(Url, String)> {
        let Document { url, bytes, .. } = self.source.read(url, None)?;
        let text = text::decode(&bytes)
            .map_err(|error| anyhow!("this is no manifest, or at line {}: {error}", error.line))?;
        Ok((url, text))
    }
}
