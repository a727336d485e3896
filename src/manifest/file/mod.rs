//! The index of a single media file: where its keyframes are, in time and in bytes.

mod boxes;
mod mp4;
mod ranged;
mod sample_table;
#[cfg(any(test, fuzzing, feature = "internals"))]
pub mod samples;
pub mod sidx;
#[cfg(test)]
mod tests;
pub mod webm;

use std::time::Duration;

use anyhow::{bail, ensure};
pub use ranged::RangedFile;

use crate::model::{
    ByteRange, Bytes, GopSpec, InitSpec, Key, MediaKind, RenditionSpec, Size, limits,
};

/// Sound and some intermediate codecs have a keyframe in each sample. Past this many, they are
/// thinned out.
const MAX_KEYFRAMES: usize = 100_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Container {
    Mp4,
    /// WebM, or any other Matroska.
    Webm,
}

impl Container {
    /// Goes by a file's first eight bytes.
    pub fn of(head: &[u8]) -> Option<Self> {
        const FIRST_BOXES: [&[u8]; 8] = [
            b"ftyp", b"styp", b"moov", b"sidx", b"mdat", b"free", b"skip", b"wide",
        ];
        if head.starts_with(&[0x1a, 0x45, 0xdf, 0xa3]) {
            return Some(Self::Webm);
        }
        FIRST_BOXES.contains(&head.get(4..8)?).then_some(Self::Mp4)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Keyframe {
    /// When it is shown.
    pub time: Duration,
    /// Where a player begins to read for it: at its sample, its fragment or its cluster.
    pub offset: Bytes,
}

#[derive(Debug)]
pub struct FileIndex {
    pub kind: MediaKind,
    /// Of the first video track, or of the first audio track if there is no picture.
    pub keyframes: Vec<Keyframe>,
    /// When and where the media end.
    pub end: Keyframe,
    /// What a player reads before it can play: the file's head, and the index.
    pub metadata: Vec<ByteRange>,
}

impl FileIndex {
    pub fn read(file: &mut RangedFile<'_>) -> anyhow::Result<Self> {
        match file.container() {
            Some(Container::Mp4) => mp4::read(file),
            Some(Container::Webm) => webm::read(file),
            None if file.size() == 0 => bail!("the file is empty"),
            None => bail!("this is neither MP4 nor WebM"),
        }
    }

    /// The bytes and the playing time from each keyframe to the next. The first GOP plays from 0.
    pub fn gops(&self) -> anyhow::Result<Vec<(ByteRange, Duration)>> {
        let is_before = |a: &Keyframe, b: &Keyframe| a.time < b.time && a.offset < b.offset;
        let step = self.keyframes.len().div_ceil(MAX_KEYFRAMES).max(1);
        let mut marks: Vec<Keyframe> = Vec::new();
        for keyframe in self.keyframes.iter().step_by(step) {
            let follows = marks.last().is_none_or(|last| is_before(last, keyframe));
            if follows && is_before(keyframe, &self.end) {
                marks.push(*keyframe);
            }
        }
        ensure!(!marks.is_empty(), "its index lists no keyframe");
        ensure!(
            self.end.time.as_secs_f64() <= limits::SECONDS,
            "its index is damaged: it would play for millennia"
        );
        marks[0].time = Duration::ZERO;
        marks.push(self.end);
        let between = |pair: &[Keyframe]| {
            let range = ByteRange::between(pair[0].offset, pair[1].offset);
            (range, pair[1].time - pair[0].time)
        };
        Ok(marks.windows(2).map(between).collect())
    }

    /// A GOP for each keyframe, and the metadata as init objects. `path` is the file's key.
    pub fn to_rendition(&self, path: &str) -> anyhow::Result<RenditionSpec> {
        let key = |range: ByteRange| Key::new(path).with_range(range.offset, range.length);
        let gop = |(range, duration): (ByteRange, Duration)| GopSpec {
            key: key(range),
            duration,
            size: Size::Exact(range.length),
            is_continuation: false,
        };
        let init = |&range: &ByteRange| InitSpec {
            key: key(range),
            first_gop: 0,
            size: Size::Exact(range.length),
        };
        Ok(RenditionSpec {
            id: "main".into(),
            kind: self.kind,
            gops: self.gops()?.into_iter().map(gop).collect(),
            inits: self.metadata.iter().map(init).collect(),
            ..RenditionSpec::default()
        })
    }
}

/// A time below 0 is 0. One that no real file has is cut to a size that is safe to add to.
fn time_from_seconds(seconds: f64) -> Duration {
    Duration::from_micros((seconds.min(2.0 * limits::SECONDS) * 1e6).round() as u64)
}
