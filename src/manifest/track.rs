//! What HLS and DASH have in common, and how it gets its keys and sizes.

use std::{collections::BTreeSet, time::Duration};

use anyhow::bail;
use url::Url;

use super::Importer;
use crate::model::{
    ByteRange, Bytes, GopSpec, InitSpec, Key, Map, MediaKind, RenditionSpec, Size, VideoSpec,
    limits,
};

const GUESSED_INIT_BYTES: Bytes = 1024;
/// A few lines of a template can name millions of segments. This caps what they expand to.
const URL_BYTES_PER_VIDEO: usize = 128 << 20;

/// A file, or a part of one.
#[derive(Debug, Clone, PartialEq)]
pub struct Resource {
    pub url: Url,
    pub range: Option<ByteRange>,
}

/// A rendition whose segments have no sizes yet.
#[derive(Debug, Default)]
pub struct Track {
    pub id: String,
    pub kind: MediaKind,
    pub bandwidth_bps: u64,
    pub start: Duration,
    pub depends_on: Option<String>,
    /// The bit rate of the segments that are added from now on, if the manifest gives one.
    pub segment_rate_bps: Option<u64>,
    has_gaps: bool,
    segments: Vec<Segment>,
    inits: Vec<(Resource, u32)>,
}

#[derive(Debug)]
struct Segment {
    media: Resource,
    duration: Duration,
    /// The time of the absent segments that follow it.
    gap_after: Duration,
    rate_bps: Option<u64>,
}

#[derive(Debug, Default)]
pub struct Presentation {
    pub live: bool,
    pub tracks: Vec<Track>,
    segment_count: usize,
    url_bytes: usize,
}

impl Presentation {
    /// Adds a track, and returns its number. An id that is taken gets `#2`, `#3` and so on.
    pub fn add_track(
        &mut self,
        id: &str,
        kind: MediaKind,
        bandwidth_bps: u64,
    ) -> anyhow::Result<usize> {
        if self.tracks.len() >= limits::RENDITIONS_PER_VIDEO {
            bail!("there are over {} renditions", limits::RENDITIONS_PER_VIDEO);
        }
        let taken: BTreeSet<&str> = self.tracks.iter().map(|track| track.id.as_str()).collect();
        let mut unique = id.to_owned();
        for number in 2.. {
            if !taken.contains(unique.as_str()) {
                break;
            }
            unique = format!("{id}#{number}");
        }
        self.tracks.push(Track {
            id: unique,
            kind,
            bandwidth_bps,
            ..Track::default()
        });
        Ok(self.tracks.len() - 1)
    }

    /// Appends a segment, and the init object that it needs unless the one before needs it too.
    pub fn add_segment(
        &mut self,
        track: usize,
        media: Resource,
        duration: Duration,
        init: Option<&Resource>,
    ) -> anyhow::Result<()> {
        self.segment_count += 1;
        self.url_bytes += media.url.as_str().len();
        if self.segment_count > limits::GOPS_PER_VIDEO {
            bail!("there are over {} segments", limits::GOPS_PER_VIDEO);
        }
        if self.url_bytes > URL_BYTES_PER_VIDEO {
            bail!(
                "the segments' URLs come to over {} MiB",
                URL_BYTES_PER_VIDEO >> 20
            );
        }
        if duration > limits::GOP_DURATION {
            bail!("a segment lasts over 24 hours");
        }
        let Track {
            segments,
            inits,
            segment_rate_bps,
            ..
        } = &mut self.tracks[track];
        if let Some(init) = init
            && inits.last().is_none_or(|(last, _)| last != init)
        {
            inits.push((init.clone(), segments.len() as u32));
        }
        // Packagers sometimes end with a very short segment, and round its duration to 0.
        segments.push(Segment {
            media,
            duration: duration.max(Duration::from_micros(1)),
            gap_after: Duration::ZERO,
            rate_bps: *segment_rate_bps,
        });
        Ok(())
    }

    pub fn into_video(mut self, id: String, importer: &Importer<'_>) -> anyhow::Result<VideoSpec> {
        if !self.live && self.tracks.iter().any(|track| !track.segments.is_empty()) {
            // A rendition may be nothing but gaps.
            self.tracks
                .retain(|track| !track.segments.is_empty() || !track.has_gaps);
        }
        if !self.live
            && let Some(empty) = self.tracks.iter().find(|track| track.segments.is_empty())
        {
            bail!("rendition {:?} is not live and has no segments", empty.id);
        }
        // A call that names no rendition gets the first, so video renditions go first.
        self.tracks.sort_by_key(|track| track.kind as u8);
        let renditions = self.tracks.iter().map(|track| track.to_spec(importer));
        Ok(VideoSpec {
            id,
            version: String::new(),
            live: self.live,
            renditions: renditions.collect::<anyhow::Result<_>>()?,
        })
    }
}

impl Track {
    /// A segment that the origin does not have is no object. The one before it takes its time, so
    /// that those after it keep their positions.
    pub fn add_gap(&mut self, duration: Duration) {
        self.has_gaps = true;
        let gap = self
            .segments
            .last_mut()
            .map_or(&mut self.start, |last| &mut last.gap_after);
        *gap = (*gap + duration).min(limits::GOP_DURATION / 2);
    }

    /// Whether a period's first segment is only more of the last one. Periods may share a file, and
    /// a segment of it may lie across their border.
    pub fn goes_on_with(&mut self, media: &Resource, duration: Duration) -> bool {
        let Some(last) = self.segments.last_mut().filter(|last| last.media == *media) else {
            return false;
        };
        // A part of a file has its whole duration already. A plain file has that of its period.
        if media.range.is_none() {
            last.duration = last
                .duration
                .saturating_add(duration)
                .min(limits::GOP_DURATION);
        }
        true
    }

    fn to_spec(&self, importer: &Importer<'_>) -> anyhow::Result<RenditionSpec> {
        let file_sizes = self.file_sizes(importer);
        let key_and_size = |resource: &Resource, guess: Bytes| -> anyhow::Result<(Key, Size)> {
            let path = importer.site.key_path(&resource.url)?;
            let known = resource.range.map(|range| range.length);
            let known = known.or_else(|| file_sizes.get(&resource.url).copied());
            let size = known.map_or(Size::Estimated(guess), Size::Exact);
            Ok((
                Key {
                    path,
                    range: resource.range,
                },
                size,
            ))
        };
        let gop = |segment: &Segment| {
            let rate_bps = segment.rate_bps.unwrap_or_else(|| self.rate_bps(importer));
            let guess = (rate_bps as f64 / 8.0 * segment.duration.as_secs_f64()).round() as Bytes;
            let (key, size) = key_and_size(&segment.media, guess.clamp(1, limits::OBJECT_BYTES))?;
            Ok(GopSpec {
                key,
                duration: segment.duration + segment.gap_after,
                size,
                is_continuation: false,
            })
        };
        let init = |(init, first_gop): &(Resource, u32)| {
            let (key, size) = key_and_size(init, GUESSED_INIT_BYTES)?;
            Ok(InitSpec {
                key,
                first_gop: *first_gop,
                size,
            })
        };
        Ok(RenditionSpec {
            revenue: None,
            id: self.id.clone(),
            kind: self.kind,
            bandwidth_bps: self.bandwidth_bps,
            start: self.start,
            depends_on: self.depends_on.clone(),
            gops: self
                .segments
                .iter()
                .map(gop)
                .collect::<anyhow::Result<_>>()?,
            inits: self.inits.iter().map(init).collect::<anyhow::Result<_>>()?,
        })
    }

    fn file_sizes(&self, importer: &Importer<'_>) -> Map<&Url, Bytes> {
        let inits = self.inits.iter().map(|(init, _)| init);
        let resources = self.segments.iter().map(|it| &it.media).chain(inits);
        let whole_files = resources.filter(|resource| resource.range.is_none());
        let urls: Vec<&Url> = whole_files.map(|resource| &resource.url).collect();
        let sizes = importer.source.sizes(&urls);
        let found = urls.into_iter().zip(sizes);
        found
            .filter_map(|(url, size)| Some((url, size.filter(|&size| size > 0)?)))
            .collect()
    }

    fn rate_bps(&self, importer: &Importer<'_>) -> u64 {
        let declared = Some(self.bandwidth_bps).filter(|&rate| rate > 0);
        declared
            .or(importer.default_rate_bps)
            .unwrap_or(match self.kind {
                MediaKind::Video => 3_000_000,
                MediaKind::Audio => 128_000,
                MediaKind::Other => 4_000,
            })
    }
}

/// The kind of a rendition, going by its list of codecs.
pub fn kind_of_codecs(codecs: &str) -> MediaKind {
    const AUDIO: [&str; 9] = [
        "mp4a", "ac-3", "ec-3", "ac-4", "opus", "flac", "alac", "dts", "mp3",
    ];
    let is_audio = |codec: &str| {
        let codec = codec.trim().to_ascii_lowercase();
        AUDIO.iter().any(|audio| codec.starts_with(audio))
    };
    if codecs.split(',').all(is_audio) {
        MediaKind::Audio
    } else {
        MediaKind::Video
    }
}
