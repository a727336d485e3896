//! The aligned slices in which an edge caches a file.

use std::str::FromStr;

use super::{ByteRange, Bytes, units};

/// A file's last slice has a key of this length too, although it holds fewer bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SliceSize(Bytes);

impl SliceSize {
    pub const DEFAULT: Self = Self(1 << 20);

    pub fn new(bytes: Bytes) -> Option<Self> {
        (1000..=1 << 24).contains(&bytes).then_some(Self(bytes))
    }

    pub const fn bytes(self) -> Bytes {
        self.0
    }

    /// The slice that has the byte at `offset`.
    pub fn around(self, offset: Bytes) -> ByteRange {
        ByteRange {
            offset: offset - offset % self.0,
            length: self.0,
        }
    }

    pub fn covering(self, range: ByteRange) -> impl Iterator<Item = ByteRange> {
        let offsets = (self.around(range.offset).offset..range.end()).step_by(self.0 as usize);
        offsets.map(move |offset| self.around(offset))
    }
}

impl FromStr for SliceSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::new(units::parse_bytes(text)?).ok_or_else(|| "must be from 1kB to 16MiB".into())
    }
}
