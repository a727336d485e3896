//! The segment index of a fragmented MP4 file (ISO/IEC 14496-12, 8.16.3).

use std::time::Duration;

use anyhow::{Context, ensure};
use mp4_atom::{SegmentReference, Sidx};

use super::{
    RangedFile,
    boxes::{TopBox, decode},
    time_from_seconds,
};
use crate::model::{ByteRange, Bytes, limits};

pub struct Index {
    /// The first sidx box.
    pub place: ByteRange,
    /// The media time of the first subsegment.
    pub begins: Duration,
    pub subsegments: Vec<Subsegment>,
}

pub struct Subsegment {
    pub range: ByteRange,
    pub duration: Duration,
    pub begins_with_keyframe: bool,
    /// The range holds a further index, not media.
    is_index: bool,
}

/// Reads the first index at or after `offset`. `None` if the media come first.
pub fn read(file: &mut RangedFile<'_>, offset: Bytes) -> anyhow::Result<Option<Index>> {
    let Some(Index {
        place,
        begins,
        subsegments: mut pending,
    }) = find(file, offset)?
    else {
        return Ok(None);
    };
    let mut subsegments = Vec::new();
    pending.reverse();
    while let Some(reference) = pending.pop() {
        if reference.is_index {
            let inner = find(file, reference.range.offset)?;
            let inner = inner.context("it points to an index that is not there")?;
            pending.extend(inner.subsegments.into_iter().rev());
        } else {
            subsegments.push(reference);
        }
        ensure!(
            subsegments.len() + pending.len() <= limits::GOPS_PER_VIDEO,
            "it lists too many segments"
        );
    }
    Ok(Some(Index {
        place,
        begins,
        subsegments,
    }))
}

/// One sidx box, whose references may be to further ones.
fn find(file: &mut RangedFile<'_>, mut offset: Bytes) -> anyhow::Result<Option<Index>> {
    while let Some(found) = TopBox::at(file, offset)? {
        match &found.name {
            b"sidx" => {
                let sidx: Sidx = decode(file.read(found.body, "its sidx box")?)?;
                return Ok(Some(Index {
                    place: found.whole,
                    subsegments: references(&sidx, found.whole.end())?,
                    begins: time_from_seconds(
                        sidx.earliest_presentation_time as f64 / f64::from(sidx.timescale),
                    ),
                }));
            }
            b"moof" | b"mdat" => break,
            _ => offset = found.whole.end(),
        }
    }
    Ok(None)
}

fn references(sidx: &Sidx, box_end: Bytes) -> anyhow::Result<Vec<Subsegment>> {
    ensure!(sidx.timescale > 0, "its timescale is 0");
    let mut offset = box_end.saturating_add(sidx.first_offset);
    let describe = |reference: &SegmentReference| {
        let range = ByteRange {
            offset,
            length: reference.referenced_size.into(),
        };
        offset = range.end();
        let seconds = f64::from(reference.subsegment_duration) / f64::from(sidx.timescale);
        Subsegment {
            range,
            duration: time_from_seconds(seconds),
            begins_with_keyframe: reference.starts_with_sap,
            is_index: reference.reference_type,
        }
    };
    Ok(sidx.references.iter().map(describe).collect())
}
