//! HLS master and media playlists (RFC 8216).

use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use m3u8_rs::{AlternativeMediaType, MasterPlaylist, MediaPlaylist, MediaPlaylistType, Playlist};
use url::Url;

use super::{
    Importer,
    site::name_from_path,
    track::{Presentation, Resource, kind_of_codecs},
};
use crate::model::{ByteRange, MediaKind};

pub fn read(importer: &Importer<'_>, url: &Url, text: &str) -> anyhow::Result<Presentation> {
    let mut presentation = Presentation::default();
    match parse(text)? {
        Playlist::MasterPlaylist(master) => add_master(importer, url, &master, &mut presentation)?,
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
    presentation: &mut Presentation,
) -> anyhow::Result<()> {
    let variants = master.variants.iter().map(|variant| {
        let kind = variant
            .codecs
            .as_deref()
            .map_or(MediaKind::Video, kind_of_codecs);
        (
            &variant.uri,
            kind,
            variant.average_bandwidth.unwrap_or(variant.bandwidth),
        )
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
            match parse(&text)? {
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

    let mut init = None;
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
        presentation.add_segment(track, media, duration(segment.duration), init.as_ref())?;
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

/// The parser skips what it cannot read, and takes the rest of a title with a comma for a URI.
/// So it is given only the lines that matter here, each checked first.
fn parse(text: &str) -> anyhow::Result<Playlist> {
    let mut lines = (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty());
    ensure!(
        lines
            .next()
            .is_some_and(|(_, line)| line.starts_with("#EXTM3U")),
        "it does not begin with #EXTM3U"
    );

    let mut kept = String::from("#EXTM3U\n");
    let mut awaiting_uri: Option<usize> = None;
    let is_master = text.contains("#EXT-X-STREAM-INF");
    for (number, line) in lines {
        let Some(line) = tidy(line).map_err(|problem| anyhow!("line {number}: {problem}"))? else {
            continue;
        };
        if line.starts_with("#EXTINF") || line.starts_with("#EXT-X-STREAM-INF") {
            if let Some(earlier) = awaiting_uri.replace(number) {
                bail!("line {earlier}: no URI follows this tag");
            }
        } else if !line.starts_with('#') && awaiting_uri.take().is_none() {
            // Some packagers repeat a tag's URI attribute on the next line. Players ignore it.
            ensure!(
                is_master,
                "line {number}: {line:?} has no #EXTINF before it"
            );
            continue;
        }
        kept.extend([&line, "\n"]);
    }
    if let Some(number) = awaiting_uri {
        bail!("line {number}: no URI follows this tag; is the file cut short?");
    }
    ensure!(
        !(kept.contains("\n#EXTINF") && kept.contains("\n#EXT-X-STREAM-INF")),
        "it has the tags of both a master and a media playlist"
    );
    m3u8_rs::parse_playlist_res(kept.as_bytes()).map_err(|_| anyhow!("it is not a playlist"))
}

/// A line in the form that the parser reads rightly, or `None` if it does not matter.
fn tidy(line: &str) -> Result<Option<String>, String> {
    if !line.starts_with('#') {
        return Ok(Some(line.into()));
    }
    let (tag, value) = line.split_once(':').unwrap_or((line, ""));
    let (tag, value) = (tag.trim_end(), value.trim_start());
    let tidied = format!("{tag}:{value}");
    let is_sound = match tag {
        "#EXT-X-ENDLIST" => return Ok(Some(tag.into())),
        "#EXT-X-PLAYLIST-TYPE" => return Ok((value == "VOD").then_some(tidied)),
        "#EXTINF" => {
            let seconds = value.split(',').next().unwrap_or_default().trim();
            return match seconds.parse::<f64>() {
                Ok(seconds) if (0.0..1e9).contains(&seconds) => {
                    Ok(Some(format!("{tag}:{},", seconds.abs())))
                }
                _ => Err(format!("{seconds:?} is not a duration in seconds")),
            };
        }
        "#EXT-X-BYTERANGE" => value
            .splitn(2, '@')
            .all(|part| !part.starts_with('+') && part.parse::<u64>().is_ok()),
        "#EXT-X-MAP" | "#EXT-X-STREAM-INF" | "#EXT-X-MEDIA" => is_understood(&tidied),
        _ => return Ok(None),
    };
    if is_sound {
        Ok(Some(tidied))
    } else {
        Err(format!("{tag} has a missing or malformed value"))
    }
}

fn is_understood(tag_line: &str) -> bool {
    match m3u8_rs::parse_playlist_res(format!("#EXTM3U\n{tag_line}\nuri\n").as_bytes()) {
        Ok(Playlist::MasterPlaylist(master)) => master.unknown_tags.is_empty(),
        Ok(Playlist::MediaPlaylist(media)) => {
            matches!(&media.segments[..], [only] if only.map.is_some())
        }
        Err(_) => false,
    }
}
