//! The keyframes of an MP4 or QuickTime file (ISO/IEC 14496-12).

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use mp4_atom::{Elst, Hdlr, Mdhd, Mvhd};

use super::{
    FileIndex, Keyframe, MAX_KEYFRAMES, RangedFile,
    boxes::{Parent, TopBox},
    sample_table::SampleTable,
    sidx, time_from_seconds,
};
use crate::model::{ByteRange, MediaKind};

/// Real files have a handful of boxes before their `moov`.
const MAX_BOXES_BEFORE_MOOV: usize = 64;
/// What a browser reads of a file's beginning, at the least.
const HEAD: ByteRange = ByteRange {
    offset: 0,
    length: 8,
};

pub fn read(file: &mut RangedFile<'_>) -> anyhow::Result<FileIndex> {
    let place = find_moov(file)?;
    let moov = Parent(file.read(place.body, "its moov box")?);
    let (kind, track) = main_track(moov)?;
    let mut metadata = vec![HEAD, place.whole];
    let (keyframes, end) = if moov.children(b"mvex").next().is_some() {
        let index = sidx::read(file, place.whole.end())?.context(NO_GLOBAL_INDEX)?;
        metadata.push(index.place);
        in_fragments(file, &index)?
    } else {
        in_samples(moov, track)?
    };
    file.ensure_has(end.offset, "its media")?;
    Ok(FileIndex {
        kind,
        keyframes,
        end,
        metadata,
    })
}

const NO_GLOBAL_INDEX: &str = "it is fragmented, and no sidx box lists all its fragments; \
    ffmpeg writes one with -movflags +dash+global_sidx";

fn find_moov(file: &mut RangedFile<'_>) -> anyhow::Result<TopBox> {
    let mut offset = 0;
    for _ in 0..MAX_BOXES_BEFORE_MOOV {
        let found = TopBox::at(file, offset)?;
        let found =
            found.context("it has no moov box, so it was never finished or is cut short")?;
        match &found.name {
            b"moov" => return Ok(found),
            b"moof" | b"styp" => bail!("it is a segment, with no moov box; import its manifest"),
            name => {
                offset = found.whole.end();
                file.ensure_has(offset, &format!("its {} box", name.escape_ascii()))?;
            }
        }
    }
    bail!("it has no moov among its first {MAX_BOXES_BEFORE_MOOV} boxes")
}

fn main_track(moov: Parent<'_>) -> anyhow::Result<(MediaKind, Parent<'_>)> {
    for (kind, handler) in [(MediaKind::Video, b"vide"), (MediaKind::Audio, b"soun")] {
        for track in moov.children(b"trak") {
            if track.child(b"mdia")?.required::<Hdlr>()?.handler.as_ref() == handler {
                return Ok((kind, track));
            }
        }
    }
    bail!(
        "this is an MP4 with no video or audio track in its moov box; if it is part of a stream, give its manifest"
    )
}

/// The keyframes, and the end.
type Marks = (Vec<Keyframe>, Keyframe);

fn in_samples(moov: Parent<'_>, track: Parent<'_>) -> anyhow::Result<Marks> {
    let media = track.child(b"mdia")?;
    let table = SampleTable::read(media.child(b"minf")?.child(b"stbl")?)?;
    let timeline = Timeline::new(moov, track, &table)?;

    let mut keyframes: Vec<Keyframe> = Vec::new();
    let (step, mut count) = (table.keyframe_count().div_ceil(MAX_KEYFRAMES).max(1), 0);
    let (mut end_ticks, mut end_offset) = (0, 0);
    for sample in table.samples() {
        end_ticks = end_ticks.max(sample.shown_at + i64::from(sample.duration));
        end_offset = end_offset.max(sample.range.end());
        count += usize::from(sample.is_keyframe);
        if sample.is_keyframe && (count - 1) % step == 0 {
            let (time, offset) = (timeline.time_of(sample.shown_at), sample.range.offset);
            // Of the keyframes that an edit has cut away, a player decodes only from the last.
            if time.is_zero() {
                keyframes.clear();
            }
            keyframes.push(Keyframe { time, offset });
        }
    }
    let end = Keyframe {
        time: timeline.time_of(end_ticks).min(timeline.end),
        offset: end_offset,
    };
    Ok((keyframes, end))
}

fn in_fragments(file: &mut RangedFile<'_>, index: &sidx::Index) -> anyhow::Result<Marks> {
    // Some writers never set the flag, although each of their fragments begins with a keyframe.
    let has_flags = index.subsegments.iter().any(|it| it.begins_with_keyframe);
    let (mut keyframes, mut time, mut end) = (Vec::new(), Duration::ZERO, 0);
    for subsegment in &index.subsegments {
        if subsegment.begins_with_keyframe || !has_flags {
            let offset = subsegment.range.offset;
            keyframes.push(Keyframe { time, offset });
        }
        (time, end) = (time + subsegment.duration, subsegment.range.end());
    }
    let next = TopBox::at(file, end).ok().flatten();
    ensure!(
        next.is_none_or(|next| !matches!(&next.name, b"sidx" | b"moof" | b"styp")),
        NO_GLOBAL_INDEX
    );
    Ok((keyframes, Keyframe { time, offset: end }))
}

/// Turns a track's own times into those of the movie, by the track's edit list.
struct Timeline {
    ticks_per_second: f64,
    /// The track's time that is shown first.
    first_ticks: f64,
    /// When that is.
    delay_s: f64,
    end: Duration,
}

impl Timeline {
    /// Of several cuts only the first is applied, as most players do.
    fn new(moov: Parent<'_>, track: Parent<'_>, table: &SampleTable) -> anyhow::Result<Self> {
        let timescale = track.child(b"mdia")?.required::<Mdhd>()?.timescale;
        let movie_timescale = moov.required::<Mvhd>()?.timescale;
        ensure!(timescale > 0 && movie_timescale > 0, "its timescale is 0");
        let edits = track.children(b"edts").next();
        let edits = edits.map(Parent::optional::<Elst>).transpose()?.flatten();
        let edits = edits.unwrap_or_default().entries;
        let gaps = edits.iter().take_while(|edit| edit.media_time.is_none());
        let (gaps, cuts) = edits.split_at(gaps.count());

        let seconds = |ticks: u64| ticks as f64 / f64::from(movie_timescale);
        let delay_s = gaps.iter().map(|gap| seconds(gap.segment_duration)).sum();
        // A cut that falls between two frames begins with the later one.
        let first_frame = |cut_at: u64| {
            let times = table.samples().map(|sample| sample.shown_at);
            times.filter(|&time| time as f64 >= cut_at as f64).min()
        };
        let cut_at = cuts.first().and_then(|cut| cut.media_time);
        Ok(Self {
            ticks_per_second: timescale.into(),
            first_ticks: cut_at.and_then(first_frame).unwrap_or(0) as f64,
            delay_s,
            end: match cuts {
                [only] if only.segment_duration > 0 => {
                    time_from_seconds(delay_s + seconds(only.segment_duration))
                }
                _ => Duration::MAX,
            },
        })
    }

    fn time_of(&self, ticks: i64) -> Duration {
        time_from_seconds(self.delay_s + (ticks as f64 - self.first_ticks) / self.ticks_per_second)
    }
}
