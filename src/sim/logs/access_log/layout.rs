//! Builds the catalogue from the series, with stand-ins for the segments that nobody asked for.

use std::time::Duration;

use anyhow::ensure;

use super::{
    pace::Pace,
    series::{Cut, SLICE_BYTES, Series, SeriesId},
    videos,
};
use crate::{
    model::{Bytes, GopSpec, InitSpec, Key, MediaKind, RenditionSpec, Size, limits},
    sim::logs::play::MAX_GOPS,
};

/// At 3 Mbit/s, which the importer also assumes.
const SLICE_DURATION: Duration = Duration::from_millis(2800);
/// A track is trusted to have a segment length of its own if so many of its segments were timed.
const LEAST_TIMED_SEGMENTS: u32 = 64;
/// A series with more than this many segments missing for each that is known gets one stand-in for
/// each gap, and not one for each segment.
const MAX_MEAN_GAP: f64 = 100.0;

/// A segment that the log has, or a stand-in.
struct Segment {
    /// Its number or offset in the log.
    number: Option<u64>,
    start: Duration,
    duration: Duration,
    size: Bytes,
}

/// The GOP of each number or offset that the log has, rising.
pub type GopsByNumber = Vec<(u64, u32)>;

/// One rendition of an inferred video.
pub struct Laid {
    pub series: SeriesId,
    pub spec: RenditionSpec,
    pub gops: GopsByNumber,
}

pub struct Layout<'a> {
    pub all: &'a [Series],
    /// The length of a segment, for the tracks that have no measure of their own.
    pub duration: Duration,
    /// The user gave that length, so it holds for all.
    pub is_given: bool,
    /// The log is a radio's, so its sound counts as what viewers start.
    pub has_only_sound: bool,
    pub gop_count: u64,
}

impl Layout<'_> {
    /// The renditions of one video. A live channel may have more segments than a video can, and is
    /// then cut into several.
    pub fn lay_out(&mut self, members: &[SeriesId]) -> anyhow::Result<Vec<Vec<Laid>>> {
        let series = Vec::from_iter(members.iter().map(|&id| &self.all[id]));
        let kinds = videos::kinds(&series, self.duration)
            .into_iter()
            .map(|kind| match kind {
                MediaKind::Audio if self.has_only_sound => MediaKind::Video,
                kind => kind,
            });
        let mut members: Vec<_> = kinds.zip(members.iter().copied()).collect();
        members.sort_by_key(|&(kind, _)| kind as u8);
        let tracks: Vec<Track> = (members
            .chunk_by(|a, b| a.0 == b.0)
            .map(|it| Track::new(it, self.all)))
        .collect();
        // A live stream's numbers are large, and count from another moment in each time scale.
        let origin = tracks
            .iter()
            .map(|track| track.first)
            .fold(f64::INFINITY, f64::min);

        let (mut renditions, mut duration) = (Vec::new(), self.duration);
        for track in &tracks {
            duration = self.duration_of(track, duration);
            let origin = if track.first - origin < 1e4 {
                origin
            } else {
                track.first
            };
            for &id in &track.members {
                let segments = track.segments(&self.all[id], origin, duration);
                self.gop_count += segments.len() as u64;
                ensure!(
                    self.gop_count <= MAX_GOPS,
                    "the log has over {MAX_GOPS} segments"
                );
                renditions.push((id, track.kind, segments));
            }
        }
        Ok(self.split(&renditions))
    }

    /// A track's own measure counts only if it is clearly another than the `usual` one.
    fn duration_of(&self, track: &Track, usual: Duration) -> Duration {
        let paces = track.members.iter().map(|&id| &self.all[id].pace);
        let differs = |own: &Duration| own.abs_diff(usual) > usual / 4;
        let own = Pace::of_all(paces, LEAST_TIMED_SEGMENTS).filter(differs);
        own.filter(|_| !self.is_given).unwrap_or(usual)
    }

    fn split(&self, renditions: &[(SeriesId, MediaKind, Vec<Segment>)]) -> Vec<Vec<Laid>> {
        let mut starts: Vec<Duration> = renditions
            .iter()
            .flat_map(|it| &it.2)
            .map(|it| it.start)
            .collect();
        starts.sort_unstable();
        let step = limits::GOPS_PER_VIDEO - limits::RENDITIONS_PER_VIDEO;
        let bounds: Vec<_> = starts
            .into_iter()
            .step_by(step)
            .chain([Duration::MAX])
            .collect();
        let part = |bounds: &[Duration]| {
            let within = renditions.iter().filter_map(|(id, kind, segments)| {
                let [first, end] =
                    [0, 1].map(|side| segments.partition_point(|it| it.start < bounds[side]));
                (first < end).then(|| lay(*id, &self.all[*id], *kind, &segments[first..end]))
            });
            within.collect()
        };
        bounds.windows(2).map(part).collect()
    }
}

/// Keys are made of numbers and not of names, so that a site's naming cannot sway a tie in a policy.
fn lay(id: SeriesId, series: &Series, kind: MediaKind, segments: &[Segment]) -> Laid {
    let folder = format!("/log/{id}/{}", segments[0].start.as_secs());
    let gop = |(index, segment): (u64, &Segment)| GopSpec {
        key: match series.cut {
            Cut::Slices => Key::new(folder.clone()).with_range(index * SLICE_BYTES, SLICE_BYTES),
            _ => Key::new(format!("{folder}/{index}")),
        },
        duration: segment.duration,
        size: Size::Exact(segment.size),
        is_continuation: false,
    };
    let gops: Vec<GopSpec> = (0..).zip(segments).map(gop).collect();
    // A browser reads a file's index from its head or its tail, which is no seek.
    let ends = [gops.first(), gops.last()]
        .into_iter()
        .flatten()
        .filter(|_| series.cut == Cut::Slices);
    let inits = ends.map(|gop| InitSpec {
        key: gop.key.clone(),
        first_gop: 0,
        size: gop.size,
    });
    let spec = RenditionSpec {
        id: id.to_string(),
        kind,
        start: segments[0].start,
        inits: inits.collect(),
        gops,
        ..RenditionSpec::default()
    };
    let numbered = segments
        .iter()
        .zip(0..)
        .filter_map(|(segment, gop)| Some((segment.number?, gop)));
    Laid {
        series: id,
        spec,
        gops: numbered.collect(),
    }
}

/// The series of one kind in a video. They share a scale, so that a switch keeps its position.
struct Track {
    kind: MediaKind,
    members: Vec<SeriesId>,
    /// The rise of the counter from one segment to the next.
    step: u64,
    /// The earliest position of any member, in segments.
    first: f64,
}

impl Track {
    fn new(members: &[(MediaKind, SeriesId)], all: &[Series]) -> Self {
        let series = || members.iter().map(|&(_, id)| &all[id]);
        let usual = series().find_map(|series| match series.cut {
            Cut::Numbered { step } => Some(step),
            Cut::Ranges | Cut::Slices => None,
        });
        let step = usual.map_or(1, |usual| {
            step_of(series().flat_map(rises).collect(), usual)
        });
        let numbers =
            series().filter_map(|series| series.sizes.keys().next().filter(|_| usual.is_some()));
        Self {
            kind: members[0].0,
            members: members.iter().map(|&(_, id)| id).collect(),
            step,
            first: numbers
                .min()
                .map_or(0.0, |&number| number as f64 / step as f64),
        }
    }

    fn segments(&self, series: &Series, origin: f64, duration: Duration) -> Vec<Segment> {
        match series.cut {
            Cut::Numbered { .. } => {
                let position = |number: u64| {
                    let exact = number as f64 / self.step as f64 - origin;
                    // Sound is cut at its own frames, so its times are near whole segments but not on them.
                    if (exact - exact.round()).abs() < 0.1 {
                        exact.round()
                    } else {
                        exact
                    }
                };
                let known: Vec<_> = series
                    .sizes
                    .iter()
                    .map(|(&number, &size)| (number, position(number), size))
                    .collect();
                let odd = known
                    .windows(2)
                    .filter(|pair| !(0.8..1.25).contains(&(pair[1].1 - pair[0].1)))
                    .count();
                // Where segments differ in length, a long one must not pass for a gap.
                let longest = if self.step > 1 && odd * 3 > known.len() {
                    3.0
                } else {
                    1.5
                };
                fill_gaps(&known, longest, duration)
            }
            Cut::Ranges => fill_gaps(&positions_of_ranges(series), 1.5, duration),
            Cut::Slices => slices(series.file_bytes),
        }
    }
}

fn rises(series: &Series) -> impl Iterator<Item = u64> {
    series
        .sizes
        .keys()
        .zip(series.sizes.keys().skip(1))
        .map(|(a, b)| b - a)
}

/// The median rise, unless there are so few that it may be a seek.
fn step_of(mut rises: Vec<u64>, usual: u64) -> u64 {
    rises.sort_unstable();
    let Some(&median) = rises.get(rises.len().saturating_sub(1) / 2) else {
        return usual;
    };
    let is_trusted = match usual {
        1 => median > 100 && rises.len() >= 3,
        _ => rises.len() >= 3 || median / 4 <= usual,
    };
    if is_trusted { median } else { usual }
}

/// Each range with its position in segments. What was not asked for is taken to be of the mean size.
fn positions_of_ranges(series: &Series) -> Vec<(u64, f64, Bytes)> {
    let mean = series.sizes.values().sum::<Bytes>() / (series.sizes.len() as u64).max(1);
    let is_index = |&(_, &size): &(&u64, &Bytes)| size < mean / 8;
    let (mut position, mut end) = (0.0, 0);
    let place = |(&offset, &size): (&u64, &Bytes)| {
        let missing = (offset.saturating_sub(end) as f64 / mean as f64).round();
        (position, end) = (position + missing + 1.0, offset + size);
        (offset, position - 1.0, size)
    };
    series
        .sizes
        .iter()
        .skip_while(is_index)
        .map(place)
        .collect()
}

fn slices(file_bytes: Bytes) -> Vec<Segment> {
    let slice = |index: u64| Segment {
        number: Some(index * SLICE_BYTES),
        start: SLICE_DURATION * index as u32,
        duration: SLICE_DURATION,
        size: SLICE_BYTES.min(file_bytes - index * SLICE_BYTES),
    };
    (0..file_bytes.div_ceil(SLICE_BYTES)).map(slice).collect()
}

/// `known` has each segment's number, position and size. One that is more than `longest` segments
/// from the next is followed by a gap.
fn fill_gaps(known: &[(u64, f64, Bytes)], longest: f64, duration: Duration) -> Vec<Segment> {
    let (Some(first), Some(last)) = (known.first(), known.last()) else {
        return Vec::new();
    };
    let sized = || known.iter().map(|it| it.2).filter(|&size| size > 0);
    let mean = (sized().sum::<Bytes>() / (sized().count() as u64).max(1)).max(1);
    let is_dense = last.1 - first.1 < known.len() as f64 * MAX_MEAN_GAP;
    let time = |segments: f64| {
        Duration::from_secs_f64(
            (segments * duration.as_secs_f64()).clamp(0.0, limits::SECONDS / 2.0),
        )
    };

    let (mut segments, mut start) = (Vec::new(), time(first.1));
    let mut push = |number, length: f64, size| {
        let duration = time(length).clamp(Duration::from_millis(1), limits::GOP_DURATION);
        segments.push(Segment {
            number,
            start,
            duration,
            size,
        });
        start += duration;
    };
    for (index, &(number, position, size)) in known.iter().enumerate() {
        let distance = known.get(index + 1).map_or(1.0, |next| next.1 - position);
        let size = if size > 0 { size } else { mean };
        if distance <= longest {
            push(Some(number), distance, size);
            continue;
        }
        push(Some(number), 1.0, size);
        let missing = if is_dense {
            (distance - 1.0).round()
        } else {
            1.0
        };
        for _ in 0..missing as u64 {
            push(None, (distance - 1.0) / missing, mean);
        }
    }
    segments
}
