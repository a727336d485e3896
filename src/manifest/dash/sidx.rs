//! The segment index box of an MP4 file (ISO/IEC 14496-12, 8.16.3).

use anyhow::{Context, bail, ensure};
use prost::bytes::{Buf, TryGetError};
use url::Url;

use crate::{
    manifest::Source,
    model::{ByteRange, Bytes, limits},
};

/// Bounds the reads that one file can cause, however its boxes point at each other.
const MAX_BOXES: usize = 4096;
/// The header, and 65,535 references of 12 bytes.
const MAX_INDEX_BYTES: Bytes = 1 << 20;

pub struct Index {
    /// Where the first sidx box begins.
    pub offset: Bytes,
    pub subsegments: Vec<Subsegment>,
}

pub struct Subsegment {
    pub range: ByteRange,
    pub ticks: u32,
    pub timescale: u32,
    /// The range holds a further index, not media.
    is_index: bool,
}

/// Reads the first index at or after `offset`. `None` if the media comes first.
pub fn read(source: &dyn Source, url: &Url, offset: Bytes) -> anyhow::Result<Option<Index>> {
    let mut file = File {
        source,
        url,
        boxes_read: 0,
    };
    let Some((offset, mut pending)) = file.find_index(offset)? else {
        return Ok(None);
    };
    let mut subsegments = Vec::new();
    pending.reverse();
    while let Some(reference) = pending.pop() {
        if reference.is_index {
            let inner = file.find_index(reference.range.offset)?;
            pending.extend(
                inner
                    .context("it points to an index that is not there")?
                    .1
                    .into_iter()
                    .rev(),
            );
        } else {
            subsegments.push(reference);
        }
        ensure!(
            subsegments.len() + pending.len() <= limits::GOPS_PER_VIDEO,
            "it lists too many segments"
        );
    }
    Ok(Some(Index {
        offset,
        subsegments,
    }))
}

struct File<'a> {
    source: &'a dyn Source,
    url: &'a Url,
    boxes_read: usize,
}

impl File<'_> {
    fn bytes(&self, offset: Bytes, length: Bytes) -> anyhow::Result<Vec<u8>> {
        ensure!(
            offset.checked_add(length).is_some(),
            "it points past the end of any file"
        );
        Ok(self
            .source
            .read(self.url, Some(ByteRange { offset, length }))?
            .bytes)
    }

    fn find_index(
        &mut self,
        mut offset: Bytes,
    ) -> anyhow::Result<Option<(Bytes, Vec<Subsegment>)>> {
        loop {
            self.boxes_read += 1;
            ensure!(
                self.boxes_read <= MAX_BOXES,
                "it has over {MAX_BOXES} index boxes"
            );
            let header = self.bytes(offset, 8)?;
            let Some((size, name)) = header.split_first_chunk() else {
                return Ok(None);
            };
            let size = Bytes::from(u32::from_be_bytes(*size));
            match name {
                b"sidx" => {
                    ensure!(
                        (8..=MAX_INDEX_BYTES).contains(&size),
                        "the box claims {size} bytes"
                    );
                    let body = self.bytes(offset + 8, size - 8)?;
                    let references = parse(&body, offset + size)
                        .ok()
                        .context("the box is cut short")?;
                    ensure!(
                        references.iter().all(|r| r.timescale > 0),
                        "its timescale is 0"
                    );
                    return Ok(Some((offset, references)));
                }
                b"moof" | b"mdat" => return Ok(None),
                _ if size >= 8 && name.iter().all(u8::is_ascii_alphanumeric) => {
                    offset = offset.saturating_add(size)
                }
                _ => bail!("the file is not MP4 at byte {offset}; WebM indexes are not supported"),
            }
        }
    }
}

/// `box_end` is the offset of the first byte after the box.
fn parse(mut body: &[u8], box_end: Bytes) -> Result<Vec<Subsegment>, TryGetError> {
    let version = body.try_get_u32()? >> 24;
    let (_reference_id, timescale) = (body.try_get_u32()?, body.try_get_u32()?);
    let width = if version == 0 { 4 } else { 8 };
    let (_earliest_time, gap) = (body.try_get_uint(width)?, body.try_get_uint(width)?);
    let (_reserved, count) = (body.try_get_u16()?, body.try_get_u16()?);

    let mut offset = box_end.saturating_add(gap);
    let mut reference = || {
        let (kind_and_size, ticks, _access_point) = (
            body.try_get_u32()?,
            body.try_get_u32()?,
            body.try_get_u32()?,
        );
        let range = ByteRange {
            offset,
            length: (kind_and_size & 0x7fff_ffff).into(),
        };
        offset = offset.saturating_add(range.length);
        Ok(Subsegment {
            range,
            ticks,
            timescale,
            is_index: kind_and_size >> 31 == 1,
        })
    };
    (0..count).map(|_| reference()).collect()
}
