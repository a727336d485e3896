//! Guesses from a segment's name whether its viewer is just playing on.
//!
//! Only the service knows which requests are starts. This guess decides how soon it is told: a hit
//! that may be a start is reported at once, and other hits are gathered first.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashlink::LruCache;

use super::query;
use crate::model::Key;

const REMEMBERED_TRACKS: usize = 200_000;

/// A viewer's place in one series of names.
#[derive(Clone, Copy)]
struct Playhead {
    number: u64,
    /// The shortest step forward so far. Names may count segments, ticks or bytes.
    step: Option<u64>,
}

pub struct Playheads {
    by_track: LruCache<u64, Playhead>,
    hasher: RandomState,
}

impl Default for Playheads {
    fn default() -> Self {
        Self {
            by_track: LruCache::new(REMEMBERED_TRACKS),
            hasher: RandomState::default(),
        }
    }
}

impl Playheads {
    /// Notes a request. Returns whether it follows the viewer's last one in the same series.
    pub fn advance(&mut self, session: &str, key: &Key) -> bool {
        let Some((series, number)) = series_and_number(key) else {
            return false;
        };
        let track = self.hasher.hash_one((session, series));
        let Some(last) = self.by_track.get_mut(&track) else {
            self.by_track.insert(track, Playhead { number, step: None });
            return false;
        };
        let step = number.checked_sub(last.number).filter(|&step| step > 0);
        let follows = step.is_some_and(|step| step / 2 < last.step.unwrap_or(1));
        *last = Playhead {
            number,
            step: step.into_iter().chain(last.step).min(),
        };
        follows
    }
}

/// A slice's file and place, or else a path up to the last number before its extension.
fn series_and_number(key: &Key) -> Option<(&str, u64)> {
    let (path, _) = query::split(key.path());
    if let Some(slice) = key.range {
        return Some((path, slice.offset / slice.length.max(1)));
    }
    let extension = path
        .rfind(['.', '/'])
        .filter(|&at| path[at..].starts_with('.'));
    let stem = &path[..extension.unwrap_or(path.len())];
    let up_to_number = stem.trim_end_matches(|c: char| !c.is_ascii_digit());
    let series = up_to_number.trim_end_matches(|c: char| c.is_ascii_digit());
    Some((series, up_to_number[series.len()..].parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn jumps(paths: &[&str]) -> Vec<usize> {
        let mut playheads = Playheads::default();
        let follows = paths
            .iter()
            .map(|path| playheads.advance("ann", &Key::new(*path)));
        let numbered = follows.enumerate();
        Vec::from_iter(numbered.filter_map(|(place, follows)| (!follows).then_some(place)))
    }

    #[test]
    fn first_request_of_each_track_and_each_seek_may_be_a_start() {
        let by_number = [
            "v/7.m4s",
            "a/7.m4s",
            "v/8.m4s",
            "a/8.m4s?t=1",
            "v/10.m4s",
            "v/11.m4s",
            "v/3.m4s",
        ];
        assert_eq!(jumps(&by_number), [0, 1, 4, 6]);
        let by_time = [
            "t0_v.ts",
            "t2002_v.ts",
            "t4100_v.ts",
            "t60000_v.ts",
            "t62002_v.ts",
        ];
        assert_eq!(jumps(&by_time), [0, 1, 3]);
        assert_eq!(jumps(&["h/abc.ts", "h/abd.ts"]), [0, 1]);
    }
}
