//! The segments that differ only in their counter. Each series becomes a rendition.

use std::collections::BTreeMap;

use super::{
    entry::Entry,
    naming::{LARGEST_SEGMENT, Place},
    pace::Pace,
};
use crate::model::{Bytes, SliceSize};

/// No more of a file than this is cut into slices.
const LARGEST_FILE: Bytes = 256 << 30;
/// Ranges of up to this size may overlap, as a player's reads of an index do.
const LARGEST_INDEX: Bytes = 256 << 10;
pub const SLICE_BYTES: Bytes = SliceSize::DEFAULT.bytes();

pub type SeriesId = usize;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cut {
    /// Files with a counter, which usually rises by `step`.
    Numbered { step: u64 },
    /// Byte ranges of one file, which all players agree on.
    Ranges,
    /// One file, read in whatever ranges each player likes. An edge caches it in slices.
    Slices,
}

pub struct Series {
    pub name: String,
    pub cut: Cut,
    /// The size of each segment, by its number or offset. Zero if no reply had a body.
    pub sizes: BTreeMap<u64, Bytes>,
    /// How far into its file anyone has read.
    pub file_bytes: Bytes,
    pub requests: u64,
    pub bytes: u64,
    /// Whether any request named a byte range.
    pub is_ranged: bool,
    /// The requests that were made between those for a series with larger segments.
    pub beside_larger: u64,
    pub pace: Pace,
}

impl Series {
    pub fn new(name: String, place: Place) -> Self {
        Self {
            name,
            cut: match place {
                Place::Number { step, .. } => Cut::Numbered { step },
                Place::Range { .. } => Cut::Ranges,
            },
            sizes: BTreeMap::new(),
            file_bytes: 0,
            requests: 0,
            bytes: 0,
            is_ranged: false,
            beside_larger: 0,
            pace: Pace::default(),
        }
    }

    pub fn mean_size(&self) -> Bytes {
        self.bytes / self.requests.max(1)
    }

    /// Returns the request's number or offset.
    pub fn note(&mut self, place: Place, entry: &Entry) -> u64 {
        self.requests += 1;
        self.bytes = self.bytes.saturating_add(entry.size);
        self.is_ranged |= entry.offset.is_some();
        match place {
            Place::Number { number, .. } => {
                // A viewer who left early was sent only a part, so the largest reply has the size.
                let size = self.sizes.entry(number).or_default();
                *size = (entry.offset.unwrap_or(0) + entry.size)
                    .min(8 * LARGEST_SEGMENT)
                    .max(*size);
                number
            }
            Place::Range { offset } => {
                self.note_range(offset, entry);
                offset
            }
        }
    }

    fn note_range(&mut self, offset: Bytes, entry: &Entry) {
        self.file_bytes = (offset + entry.size).min(LARGEST_FILE).max(self.file_bytes);
        if self.cut != Cut::Ranges || entry.size == 0 {
            return;
        }
        match entry.length {
            Some(length) if length <= LARGEST_SEGMENT && !self.overlaps(offset, length) => {
                self.sizes.entry(offset).or_insert(length);
            }
            Some(length) if length <= LARGEST_INDEX && offset <= LARGEST_INDEX => {}
            // A player may ask again for the rest of a segment that broke off.
            Some(length)
                if self
                    .range_around(offset)
                    .is_some_and(|(_, end)| end == offset + length) => {}
            _ => (self.cut, self.sizes) = (Cut::Slices, BTreeMap::new()),
        }
    }

    fn range_around(&self, offset: Bytes) -> Option<(Bytes, Bytes)> {
        let (&start, length) = self.sizes.range(..=offset).next_back()?;
        Some((start, start + length)).filter(|&(_, end)| offset < end)
    }

    fn overlaps(&self, offset: Bytes, length: Bytes) -> bool {
        let last_begun = self.sizes.range(..offset + length).next_back();
        last_begun.is_some_and(|(&start, &known)| {
            start + known > offset && (start, known) != (offset, length)
        })
    }
}
