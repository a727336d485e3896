//! Groups series into videos, and tells their sound from their picture.

use std::{sync::LazyLock, time::Duration};

use regex::Regex;

use super::{
    media::kind_of_extension,
    naming::{extension_of, is_sign},
    series::{Cut, Series, SeriesId},
};
use crate::model::{Map, MediaKind};

/// No sound track has a higher bit rate.
const LOUDEST_BPS: f64 = 800_000.0;

/// The words that name a rendition wherever they stand. Its groups are those of sound and subtitles.
static RENDITION_WORD: LazyLock<Regex> = LazyLock::new(|| {
    let picture = "[0-9]{3,4}p[0-9]*|[0-9]+x[0-9]{3,}p?|video[0-9]?|h26[45]|hevc|avc1?|[sfu]?hd|sd|lo|low|mid|medium|hi|high";
    let pattern = format!(
        "(?i)^(?:(audio[0-9]?|aac|mp4a|sound)|(subs?|subtitles?|textstream)|{picture}|[0-9]+k(?:bps)?|b[0-9]{{5,}})$"
    );
    Regex::new(&pattern).expect("the pattern is valid")
});

/// Each video's series. Both are in the order of their first requests.
pub fn group(all: &[Series], links: &[(SeriesId, SeriesId)]) -> Vec<Vec<SeriesId>> {
    let mut first_by_title = Map::default();
    let same_title =
        (0..all.len()).map(|id| (*first_by_title.entry(title(&all[id])).or_insert(id), id));
    // A union-find forest, in which the root of each video is its first series.
    let mut parents: Vec<SeriesId> = (0..all.len()).collect();
    let root = |parents: &mut [SeriesId], mut id: SeriesId| {
        while parents[id] != id {
            parents[id] = parents[parents[id]];
            id = parents[id];
        }
        id
    };
    // Slices are cut by bytes, so those of two files do not line up.
    let can_join =
        |&(a, b): &(SeriesId, SeriesId)| all[a].cut != Cut::Slices && all[b].cut != Cut::Slices;
    for (a, b) in same_title.chain(links.iter().copied()).filter(can_join) {
        let (a, b) = (root(&mut parents, a), root(&mut parents, b));
        parents[a.max(b)] = a.min(b);
    }
    let mut videos = vec![Vec::new(); all.len()];
    for id in 0..all.len() {
        videos[root(&mut parents, id)].push(id);
    }
    videos.retain(|members| !members.is_empty());
    videos
}

/// The name without the words for a rendition, and without the extension.
fn title(series: &Series) -> String {
    let (path, query) = series.name.split_once('?').unwrap_or((&series.name, ""));
    let path = path.strip_suffix(extension_of(path)).unwrap_or(path);
    let qualities = [
        "bitrate",
        "quality",
        "resolution",
        "rendition",
        "height",
        "width",
    ];
    let parameters = query.split('&').filter(|it| {
        !qualities
            .iter()
            .any(|name| it.to_lowercase().contains(name))
    });
    let words = path
        .split(is_sign)
        .filter(|word| !RENDITION_WORD.is_match(word))
        .chain(parameters);
    Vec::from_iter(words.filter(|word| !word.is_empty())).join("/")
}

/// Whether the words that two names end with include a size of picture, such as `720p`.
pub fn end_in_one_quality(a: &Series, b: &Series) -> bool {
    static SIZE: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new("^(?:[0-9]{3,4}p[0-9]*|[0-9]+x[0-9]{3,}p?)$").expect("the pattern is valid")
    });
    let words = a.name.rsplit(is_sign).zip(b.name.rsplit(is_sign));
    (words.take_while(|(a, b)| a == b)).any(|(word, _)| SIZE.is_match(word))
}

/// The kind of each series of one video. `duration` is that of a segment.
pub fn kinds(members: &[&Series], duration: Duration) -> Vec<MediaKind> {
    // A word that all the renditions have is part of the title, or names the codec of their sound.
    let are_words_idle = members.iter().all(|it| kind_by_word(it).is_some())
        && members.iter().map(|it| it.requests).sum::<u64>() > 2
        && members.iter().any(|it| it.beside_larger == 0);
    let kind = |series: &&Series| {
        let could_be_sound =
            series.mean_size() as f64 * 8.0 <= LOUDEST_BPS * duration.as_secs_f64();
        let by_word = kind_by_word(series).filter(|_| could_be_sound && !are_words_idle);
        let plays_beside_picture = series.beside_larger * 2 >= series.requests;
        match kind_of_extension(extension_of(&series.name)).or(by_word) {
            Some(kind) => kind,
            None if could_be_sound && plays_beside_picture => MediaKind::Audio,
            None => MediaKind::Video,
        }
    };
    members.iter().map(kind).collect()
}

/// The last such word counts: `/audio/a/720p/1.ts` is no sound. A word for picture proves nothing,
/// since a folder called `video` may hold every rendition.
fn kind_by_word(series: &Series) -> Option<MediaKind> {
    let mut words = (series.name.rsplit('/').take(2)).flat_map(|part| part.rsplit(is_sign));
    let found = words.find_map(|word| RENDITION_WORD.captures(word))?;
    (found.get(1).map(|_| MediaKind::Audio)).or(found.get(2).map(|_| MediaKind::Other))
}
