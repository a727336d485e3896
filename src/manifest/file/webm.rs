//! The cues of a WebM or Matroska file (RFC 9559).

use anyhow::{Context, anyhow, ensure};
use mkv_element::{
    io::blocking_impl::ReadFrom,
    prelude::{Cluster, Cues, Element, Header, Info, SeekHead, Segment, Tracks, VInt64},
};

use super::{FileIndex, Keyframe, RangedFile, time_from_seconds};
use crate::model::{ByteRange, Bytes, MediaKind};

const LONGEST_HEADER: Bytes = 12;
/// Real files have a handful of elements before their first cluster.
const MAX_HEAD_ELEMENTS: usize = 64;
const TRACK_TYPES: [(MediaKind, u64); 2] = [(MediaKind::Video, 1), (MediaKind::Audio, 2)];

pub fn read(file: &mut RangedFile<'_>) -> anyhow::Result<FileIndex> {
    let ebml = Place::at(file, 0)?;
    let segment = Place::at(file, ebml.whole.end())?;
    ensure!(segment.id == Segment::ID, "it has no Segment element");
    file.ensure_has(segment.whole.end(), "its Segment")?;
    let head = Head::read(file, segment.body.offset)?;
    let info = head.info.context("it has no Info element")?;
    let tracks = head.tracks.context("it has no Tracks element")?;
    let (kind, track) = main_track(&tracks).context("it has no video or audio track")?;

    let cues_offset = head.cues_offset.context(
        "it has no cues, as a recording of a live stream has none; ffmpeg -c copy adds them",
    )?;
    let cues_place = Place::at(file, cues_offset)?;
    ensure!(
        cues_place.id == Cues::ID,
        "its index is damaged: there are no cues at byte {cues_offset}"
    );
    let cues: Cues = cues_place.decode(file, "its Cues")?;

    let time_of = |ticks: f64| time_from_seconds(ticks * *info.timestamp_scale as f64 / 1e9);
    let keyframes = cues.cue_point.iter().filter_map(|cue| {
        let own = (cue.cue_track_positions.iter()).find(|place| *place.cue_track == track)?;
        Some(Keyframe {
            time: time_of(*cue.cue_time as f64),
            offset: (segment.body.offset).saturating_add(*own.cue_cluster_position),
        })
    });
    let are_cues_last = cues_offset > head.end;
    Ok(FileIndex {
        kind,
        keyframes: keyframes.collect(),
        end: Keyframe {
            time: time_of(**info.duration.as_ref().context("it has no duration")?),
            offset: if are_cues_last {
                cues_offset
            } else {
                segment.whole.end()
            },
        },
        metadata: vec![ByteRange::between(0, head.end), cues_place.whole],
    })
}

/// The kind and the number of the track whose keyframes count.
fn main_track(tracks: &Tracks) -> Option<(MediaKind, u64)> {
    TRACK_TYPES.into_iter().find_map(|(kind, track_type)| {
        let track = (tracks.track_entry.iter()).find(|track| *track.track_type == track_type)?;
        Some((kind, *track.track_number))
    })
}

/// What the elements before the first cluster say.
#[derive(Default)]
struct Head {
    info: Option<Info>,
    tracks: Option<Tracks>,
    cues_offset: Option<Bytes>,
    end: Bytes,
}

impl Head {
    fn read(file: &mut RangedFile<'_>, segment_body: Bytes) -> anyhow::Result<Self> {
        let mut head = Self {
            end: segment_body,
            ..Self::default()
        };
        for _ in 0..MAX_HEAD_ELEMENTS {
            let place = Place::at(file, head.end)?;
            match place.id {
                Cluster::ID => break,
                Info::ID => head.info = Some(place.decode(file, "its Info")?),
                Tracks::ID => head.tracks = Some(place.decode(file, "its Tracks")?),
                Cues::ID => head.cues_offset = Some(place.whole.offset),
                SeekHead::ID => {
                    let seeks = place.decode::<SeekHead>(file, "its SeekHead")?.seek;
                    let cues_id = (Cues::ID.as_encoded() as u32).to_be_bytes();
                    let cues = seeks.iter().find(|seek| seek.seek_id[..] == cues_id);
                    let offset = cues.map(|seek| segment_body.saturating_add(*seek.seek_position));
                    head.cues_offset = head.cues_offset.or(offset);
                }
                _ => {}
            }
            head.end = place.whole.end();
        }
        Ok(head)
    }
}

/// Where an element is in the file.
struct Place {
    id: VInt64,
    whole: ByteRange,
    body: ByteRange,
}

impl Place {
    fn at(file: &mut RangedFile<'_>, offset: Bytes) -> anyhow::Result<Self> {
        let file_size = file.size();
        let mut rest = file.read_up_to(ByteRange {
            offset,
            length: LONGEST_HEADER,
        })?;
        let length = rest.len();
        let header = Header::read_from(&mut rest).ok().with_context(|| {
            format!("the file is cut short or damaged: no element begins at byte {offset}")
        })?;
        let body = offset + (length - rest.len()) as Bytes;
        // A size of all ones means unknown. The crate knows only the shortest form of that.
        let is_open = header.size.is_unknown || *header.size == (1 << 56) - 1;
        let end = if is_open {
            file_size
        } else {
            body.saturating_add(*header.size)
        };
        Ok(Self {
            id: header.id,
            whole: ByteRange::between(offset, end),
            body: ByteRange::between(body, end),
        })
    }

    fn decode<T: Element>(&self, file: &mut RangedFile<'_>, what: &str) -> anyhow::Result<T> {
        T::decode_body(&mut file.read(self.body, what)?)
            .map_err(|error| anyhow!("{what} element is damaged: {error}"))
    }
}
