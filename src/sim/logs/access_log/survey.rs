//! The pass that names each request, and gathers all that the catalogue is built from.

use std::{ops::Range, sync::Arc, time::Duration};

use anyhow::{Context, ensure};

use super::{
    entry::{Entry, Skip, SkippedLines},
    layout::{GopsByNumber, Layout},
    listed::Listed,
    movement::Movements,
    naming::Name,
    pace::Pace,
    series::{Cut, Series, SeriesId},
    summary::SegmentLength,
    videos,
};
use crate::{
    model::{Catalog, Map, MediaKind, Rendition, Set, Size, Video, VideoSpec, limits},
    sim::logs::{play::MAX_GOPS, spool::Spool},
};

const MAX_SERIES: usize = 1_000_000;

/// A request that has been named, before there is a catalogue.
#[derive(Clone, prost::Message)]
pub struct Named {
    #[prost(int64)]
    pub micros: i64,
    #[prost(fixed64)]
    pub viewer: u64,
    /// For a request that a manifest lists, the video. `series` is then its rendition.
    #[prost(uint32, optional)]
    listed_video: Option<u32>,
    #[prost(uint32)]
    series: u32,
    /// Its number or offset, or its first GOP in the manifest.
    #[prost(uint64)]
    number: u64,
    /// The bytes that were sent, or how many GOPs of the manifest they cover.
    #[prost(uint64)]
    extent: u64,
    #[prost(bool)]
    pub has_body: bool,
}

pub struct Survey {
    listed: Listed,
    series: Vec<Series>,
    ids: Map<String, SeriesId>,
    segments: u64,
    movements: Movements,
    named: Spool<Named>,
}

/// The catalogue, and where each named request is in it.
pub struct Index {
    pub catalog: Catalog,
    /// What the user would call each video, by its id.
    pub titles: Map<String, String>,
    pub segment_length: SegmentLength,
    pub named: Spool<Named>,
    pub has_slices: bool,
    listed: Vec<Vec<Arc<Rendition>>>,
    inferred: Vec<Placed>,
}

/// Where one series is in the catalogue.
#[derive(Clone)]
struct Placed {
    cut: Cut,
    /// Several only if the series is too long for one video.
    parts: Vec<(Arc<Rendition>, GopsByNumber)>,
}

impl Survey {
    pub fn new(listed: Listed) -> Self {
        Self {
            listed,
            series: Vec::new(),
            ids: Map::default(),
            segments: 0,
            movements: Movements::default(),
            named: Spool::default(),
        }
    }

    /// Entries must come in the order of their times.
    pub fn note(
        &mut self,
        entry: Entry,
        name: Result<Name, Skip>,
        skipped: &mut SkippedLines,
    ) -> anyhow::Result<()> {
        let found = match self.listed.find(&entry) {
            Some(found) => found.map(|((video, rendition), gops)| {
                (
                    Some(video as u32),
                    rendition,
                    gops.start.into(),
                    gops.len() as u64,
                )
            }),
            None => name
                .map(|name| self.infer(&entry, name))
                .map(|(series, number)| (None, series, number, entry.size)),
        };
        ensure!(
            self.segments <= MAX_GOPS && self.series.len() <= MAX_SERIES,
            "the log has over {MAX_GOPS} segments or {MAX_SERIES} renditions"
        );
        match found {
            Ok((listed_video, series, number, extent)) => self.named.push(&Named {
                micros: entry.micros,
                viewer: entry.viewer,
                listed_video,
                series: series as u32,
                number,
                extent,
                has_body: entry.size > 0,
            }),
            Err(reason) => {
                skipped.note(reason, entry.size, || entry.url);
                Ok(())
            }
        }
    }

    fn infer(&mut self, entry: &Entry, Name { series, place }: Name) -> (SeriesId, u64) {
        let id = *self.ids.entry(series).or_insert_with_key(|name| {
            self.series.push(Series::new(name.clone(), place));
            self.series.len() - 1
        });
        let series = &mut self.series[id];
        self.segments -= series.sizes.len() as u64;
        let number = series.note(place, entry);
        self.segments += series.sizes.len() as u64;
        let size = entry.length.unwrap_or(entry.size);
        (self.movements).note(
            entry.time(),
            entry.viewer,
            (id, number, size),
            &mut self.series,
        );
        (id, number)
    }

    pub fn finish(
        mut self,
        given: Option<Duration>,
        skipped: &mut SkippedLines,
    ) -> anyhow::Result<Index> {
        self.named.flush()?;
        let all = &self.series[..];
        let mut index = Index {
            catalog: Catalog::default(),
            titles: Map::default(),
            segment_length: SegmentLength::of(
                given,
                &self.listed.videos,
                Pace::of_all(
                    all.iter()
                        .filter(|it| it.cut != Cut::Slices)
                        .map(|it| &it.pace),
                    1,
                ),
            ),
            named: self.named,
            has_slices: all
                .iter()
                .any(|series| series.cut == Cut::Slices && series.is_ranged),
            listed: Vec::new(),
            inferred: Vec::from_iter(all.iter().map(|series| Placed {
                cut: series.cut,
                parts: Vec::new(),
            })),
        };
        let mut videos = index.add_listed(self.listed.videos)?;

        let duration = index.segment_length.duration();
        let has_only_sound = videos.is_empty()
            && !videos::kinds(&Vec::from_iter(all), duration).contains(&MediaKind::Video);
        let mut layout = Layout {
            all,
            duration,
            is_given: given.is_some(),
            has_only_sound,
            gop_count: 0,
        };
        for mut members in videos::group(all, &self.movements.into_links(all)) {
            members.retain(|&id| is_replayable(&all[id], skipped));
            for members in members.chunks(limits::RENDITIONS_PER_VIDEO) {
                for part in layout.lay_out(members)? {
                    let (places, renditions): (Vec<_>, _) = part
                        .into_iter()
                        .map(|it| ((it.series, it.gops), it.spec))
                        .unzip();
                    let title = &all[places.first().map_or(members[0], |it| it.0)].name;
                    let spec = VideoSpec {
                        id: format!("log/{}", videos.len()),
                        renditions,
                        ..VideoSpec::default()
                    };
                    let video = Video::new(&spec).with_context(|| title.clone())?;
                    for ((series, gops), rendition) in places.into_iter().zip(&video.renditions) {
                        index.inferred[series]
                            .parts
                            .push((Arc::clone(rendition), gops));
                    }
                    index.titles.insert(spec.id, title.clone());
                    videos.push(video);
                }
            }
        }
        index.catalog.put_all(videos)?;
        Ok(index)
    }
}

/// Notes why a series is left out, if it is.
fn is_replayable(series: &Series, skipped: &mut SkippedLines) -> bool {
    let reason = match series.cut {
        _ if series.bytes == 0 => Skip::NotModified,
        // A file that was only ever fetched whole shows nothing of where its viewers played.
        Cut::Slices if !series.is_ranged => Skip::WholeFile,
        _ => return true,
    };
    skipped.note_many(reason, series.requests, series.bytes, || {
        series.name.clone()
    });
    false
}

impl Index {
    /// A media playlist whose master was given too is left out of the catalogue.
    fn add_listed(&mut self, specs: Vec<VideoSpec>) -> anyhow::Result<Vec<Video>> {
        let (mut videos, mut last_keys) = (Vec::new(), Set::default());
        for mut spec in specs {
            // A replay has no origin that could correct a size.
            for gop in spec
                .renditions
                .iter_mut()
                .flat_map(|rendition| &mut rendition.gops)
            {
                gop.size = Size::Exact(gop.size.bytes());
            }
            let title = std::mem::replace(&mut spec.id, format!("log/{}", videos.len()));
            let video = Video::new(&spec).with_context(|| title.clone())?;
            self.listed.push(video.renditions.clone());
            let keys = spec.renditions.iter().filter_map(|it| it.gops.last());
            if keys.filter(|gop| last_keys.insert(gop.key.clone())).count() > 0 {
                self.titles.insert(spec.id, title);
                videos.push(video);
            }
        }
        Ok(videos)
    }

    /// The GOPs that a request is for. `None` for one that was skipped, or that read an index.
    pub fn find(&self, request: &Named) -> Option<(&Arc<Rendition>, Range<u32>)> {
        let (series, number) = (request.series as usize, request.number);
        if let Some(video) = request.listed_video {
            let gops = number as u32..(number + request.extent) as u32;
            return Some((&self.listed[video as usize][series], gops));
        }
        let Placed { cut, parts } = &self.inferred[series];
        let (rendition, gops) =
            (parts.iter()).rfind(|(_, gops)| gops.first().is_some_and(|it| it.0 <= number))?;
        let gop_at = |number: u64| gops[gops.partition_point(|it| it.0 <= number) - 1].1;
        let last = match cut {
            Cut::Slices => gop_at(number + request.extent.max(1) - 1),
            Cut::Numbered { .. } | Cut::Ranges => gop_at(number),
        };
        Some((rendition, gop_at(number)..last + 1))
    }
}
