//! HLS master and media playlists (RFC 8216).

mod attributes;
mod syntax;
mod variables;

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use m3u8_rs::{AlternativeMediaType, MasterPlaylist, MediaPlaylist, MediaPlaylistType, Playlist};
use url::Url;

use self::{syntax::parse, variables::Variables};
use super::{
    Importer,
    site::name_from_path,
    track::{Presentation, Resource, kind_of_codecs},
};
use crate::model::{ByteRange, MediaKind};

pub fn read(importer: &Importer<'_>, url: &Url, text: &str) -> anyhow::Result<Presentation> {
    let mut presentation = Presentation::default();
    let mut variables = Variables::new(url, None);
    match parse(text, &mut variables)? {
        Playlist::MasterPlaylist(master) => {
            add_master(importer, url, &master, &variables, &mut presentation)?
        }
        Playlist::MediaPlaylist(media) => {
            let track = presentation.add_track(&rendition_id(url, url), MediaKind::Video, 0)?;
            add_media(importer, url, &media, track, &mut presentation)?;
        }
    }
    Ok(presentation)
}

/// I-frame playlists are left out: they only point into the segments of the others.
fn add_master(
    importer: &Importer<'_>,
    url: &Url,
    master: &MasterPlaylist,
    variables: &Variables<'_>,
    presentation: &mut Presentation,
) -> anyhow::Result<()> {
    let variants = master.variants.iter().map(|variant| {
        let kind = variant
            .codecs
            .as_deref()
            .map_or(MediaKind::Video, kind_of_codecs);
        (&variant.uri, kind, variant.bandwidth)
    });
    let alternatives = master.alternatives.iter().filter_map(|media| {
        let kind = match media.media_type {
            AlternativeMediaType::Video => MediaKind::Video,
            AlternativeMediaType::Audio => MediaKind::Audio,
            _ => MediaKind::Other,
        };
        Some((media.uri.as_ref()?, kind, 0))
    });

    let playlists: Vec<_> = variants.chain(alternatives).collect();
    let urls = (playlists.iter()).filter_map(|(uri, ..)| importer.site.join(url, uri).ok());
    importer.source.prepare(&urls.collect::<Vec<_>>());

    let mut seen = foldhash::HashSet::default();
    for (reference, kind, bandwidth_bps) in playlists {
        let media_url = importer.site.join(url, reference)?;
        if !seen.insert(media_url.clone()) {
            continue;
        }
        let track = presentation.add_track(&rendition_id(url, &media_url), kind, bandwidth_bps)?;
        let mut add = || {
            let (found_at, text) = importer.read_text(&media_url)?;
            match parse(&text, &mut Variables::new(&found_at, Some(variables)))? {
                Playlist::MediaPlaylist(media) => {
                    add_media(importer, &found_at, &media, track, presentation)
                }
                Playlist::MasterPlaylist(_) => bail!("it is a master playlist itself"),
            }
        };
        add().with_context(|| format!("media playlist {reference:?}"))?;
    }
    ensure!(
        !seen.is_empty(),
        "the master playlist names no media playlist"
    );
    Ok(())
}

fn add_media(
    importer: &Importer<'_>,
    url: &Url,
    playlist: &MediaPlaylist,
    track: usize,
    presentation: &mut Presentation,
) -> anyhow::Result<()> {
    let has_ended = playlist.end_list || playlist.playlist_type == Some(MediaPlaylistType::Vod);
    presentation.live |= !has_ended;

    let (mut init, mut rate_bps) = (None, None);
    let mut previous: Option<Resource> = None;
    for segment in &playlist.segments {
        if let Some(map) = &segment.map {
            let range = map.byte_range.as_ref().map(|range| ByteRange {
                offset: range.offset.unwrap_or(0),
                length: range.length,
            });
            init = Some(Resource {
                url: importer.site.join(url, &map.uri)?,
                range,
            });
        }
        let url = importer.site.join(url, &segment.uri)?;
        let range = segment.byte_range.as_ref().map(|range| {
            let before = previous
                .filter(|before| before.url == url)
                .and_then(|before| before.range);
            let follows = before.map(|before| before.offset.saturating_add(before.length));
            let offset = range.offset.or(follows).with_context(|| {
                format!(
                    "a byte range of {:?} has no offset, and follows no other",
                    segment.uri
                )
            });
            offset.map(|offset| ByteRange {
                offset,
                length: range.length,
            })
        });
        let media = Resource {
            url,
            range: range.transpose()?,
        };
        previous = Some(media.clone());
        let tag = |name: &str| segment.unknown_tags.iter().rfind(|it| it.tag == name);
        if let Some(bitrate) = tag("X-BITRATE") {
            let kbps = bitrate
                .rest
                .as_deref()
                .and_then(|it| it.parse::<u32>().ok());
            rate_bps = kbps.filter(|&it| it > 0).map(|it| u64::from(it) * 1000);
        }
        presentation.tracks[track].segment_rate_bps = rate_bps;
        if tag("X-GAP").is_some() {
            presentation.tracks[track].add_gap(duration(segment.duration));
        } else {
            presentation.add_segment(track, media, duration(segment.duration), init.as_ref())?;
        }
    }
    Ok(())
}

/// The parser keeps an `f32`. Its shortest decimal form is the number that the playlist had.
fn duration(seconds: f32) -> Duration {
    let seconds: f64 = seconds.to_string().parse().unwrap_or_default();
    Duration::from_micros((seconds * 1e6).round() as u64)
}

/// A playlist's path, from the folder of the manifest if it is in there.
pub fn rendition_id(manifest: &Url, playlist: &Url) -> String {
    let folder = manifest.path().trim_end_matches(|c| c != '/');
    name_from_path(
        playlist
            .path()
            .strip_prefix(folder)
            .unwrap_or(playlist.path()),
    )
}
