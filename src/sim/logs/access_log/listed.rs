//! Finds a request's GOP in the manifests that the user gave.

use std::{collections::BTreeSet, ops::Range};

use anyhow::{bail, ensure};

use super::entry::{Entry, Skip};
use crate::model::{ByteRange, Bytes, Map, Size, VideoSpec};

/// The number of a video, and of one of its renditions.
type RenditionId = (usize, usize);

/// An object of a manifest.
#[derive(Clone, Copy)]
struct Item {
    range: Option<ByteRange>,
    rendition: RenditionId,
    /// `None` for an init object.
    gop: Option<u32>,
}

#[derive(Default)]
pub struct Listed {
    pub videos: Vec<VideoSpec>,
    /// By the end of the key that the log's URLs share, and then by offset.
    items: Map<String, Vec<Item>>,
    /// How many slashes those ends have.
    depths: BTreeSet<usize>,
    /// Two keys that have the same end, if there are any.
    clash: Option<[String; 2]>,
}

impl Listed {
    /// The manifests may lie in any folder, so keys are matched by their ends: as much of them as
    /// any request in the `sample` has.
    pub fn new(mut videos: Vec<VideoSpec>, sample: &[Entry]) -> anyhow::Result<Self> {
        if videos.is_empty() {
            return Ok(Self::default());
        }
        // A master playlist goes before its media playlists, which then add nothing.
        videos.sort_by_key(|video| std::cmp::Reverse(video.renditions.len()));
        let keys = || {
            videos
                .iter()
                .flat_map(|video| &video.renditions)
                .flat_map(|it| it.keys())
        };
        let example = keys()
            .next()
            .map(|key| key.path().to_owned())
            .unwrap_or_default();
        let deepest = keys()
            .map(|key| path_of(key.path()).matches('/').count())
            .max();
        for dropped in 0..deepest.unwrap_or_default() {
            let mut listed = Self::without_folders(&videos, dropped);
            if sample
                .iter()
                .any(|entry| listed.items_at(&entry.url).is_some())
            {
                if let Some([one, other]) = &listed.clash {
                    bail!(
                        "the log's URLs do not tell {one} from {other}, perhaps because a session follows the \
                         title in their paths; replay it without --manifest"
                    );
                }
                listed.check_is_one_site(sample)?;
                listed.videos = videos;
                return Ok(listed);
            }
        }
        bail!("no request in the log is for a segment of the manifests, such as {example}")
    }

    fn without_folders(videos: &[VideoSpec], dropped: usize) -> Self {
        let (mut listed, mut paths) = (Self::default(), Map::default());
        for (video, spec) in videos.iter().enumerate() {
            for (number, rendition) in spec.renditions.iter().enumerate() {
                let gops = (0..)
                    .map(Some)
                    .zip(rendition.gops.iter().map(|gop| &gop.key));
                for (gop, key) in gops.chain(rendition.inits.iter().map(|init| (None, &init.key))) {
                    let Some((start, _)) = path_of(key.path()).match_indices('/').nth(dropped)
                    else {
                        continue;
                    };
                    let (end, item) = (
                        &key.path()[start..],
                        Item {
                            range: key.range,
                            rendition: (video, number),
                            gop,
                        },
                    );
                    let path = path_of(key.path());
                    let first = *paths.entry(path_of(end)).or_insert(path);
                    if first != path && gop.is_some() {
                        listed.clash.get_or_insert([first.into(), path.into()]);
                    }
                    listed.depths.insert(path_of(end).matches('/').count());
                    // A query in a manifest may be a token, so the key is also found without it.
                    for name in BTreeSet::from([end, path_of(end)]) {
                        listed.items.entry(name.into()).or_default().push(item);
                    }
                }
            }
        }
        for items in listed.items.values_mut() {
            items.sort_by_key(|item| item.range.map(|range| range.offset));
            items.dedup_by_key(|item| item.range);
        }
        listed
    }

    /// The items at a URL, and what the URL has before their key.
    fn items_at<'u>(&self, url: &'u str) -> Option<(&'u str, &[Item])> {
        self.depths.iter().rev().find_map(|&depth| {
            let (start, _) = path_of(url).rmatch_indices('/').nth(depth - 1)?;
            let end = &url[start..];
            let items = self
                .items
                .get(end)
                .or_else(|| self.items.get(path_of(end)))?;
            Some((&url[..start], &items[..]))
        })
    }

    /// With only `720p/1.ts` to go by, one manifest would match every title.
    fn check_is_one_site(&self, sample: &[Entry]) -> anyhow::Result<()> {
        let (mut last, mut pairs, mut clashes) = (Map::default(), 0, Vec::new());
        for entry in sample
            .iter()
            .filter(|entry| entry.size > 0 && entry.offset.is_none())
        {
            let Some((before, [item, ..])) = self.items_at(&entry.url) else {
                continue;
            };
            if let Some((other, size)) =
                last.insert((item.rendition, item.gop), (before, entry.size))
                && other != before
            {
                pairs += 1;
                clashes.extend((size.abs_diff(entry.size) > 1000).then_some((other, before)));
            }
        }
        let (one, other) = clashes.first().copied().unwrap_or_default();
        ensure!(
            clashes.len() * 2 <= pairs,
            "a manifest fits the segments under both {one}/ and {other}/; keep it in a folder that is named as in its URL"
        );
        Ok(())
    }

    /// The rendition and the GOPs that a request is for. `None` if no manifest has its URL.
    pub fn find(&mut self, entry: &Entry) -> Option<Result<(RenditionId, Range<u32>), Skip>> {
        let (_, items) = self.items_at(&entry.url)?;
        let is_whole = items[0].range.is_none();
        if !is_whole && entry.is_partial && entry.offset.is_none() {
            return Some(Err(Skip::WholeFile));
        }
        let offset = entry.offset.unwrap_or(0);
        let end = offset + entry.length.unwrap_or(entry.size).min(entry.size).max(1);
        let first =
            items.partition_point(|item| item.range.is_some_and(|range| range.end() <= offset));
        let read = items[first..]
            .iter()
            .take_while(|item| item.range.is_none_or(|range| range.offset < end));
        let mut gops = read.filter_map(|item| Some((item.rendition, item.gop?)));
        let Some((rendition, first)) = gops.next() else {
            return Some(Err(Skip::Init));
        };
        let last = gops
            .filter(|it| it.0 == rendition)
            .last()
            .map_or(first, |it| it.1.max(first));
        if is_whole && entry.size > 0 {
            self.note_size(rendition, first, offset + entry.size);
        }
        Some(Ok((rendition, first..last + 1)))
    }

    fn note_size(&mut self, (video, rendition): RenditionId, gop: u32, sent: Bytes) {
        let size = &mut self.videos[video].renditions[rendition].gops[gop as usize].size;
        *size = match *size {
            Size::Estimated(_) => Size::Measured(sent),
            Size::Measured(before) => Size::Measured(before.max(sent)),
            exact => exact,
        };
    }
}

fn path_of(url: &str) -> &str {
    url.split('?').next().unwrap_or_default()
}
