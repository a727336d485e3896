//! Follows each viewer from series to series, to learn which of them belong to one video.
//!
//! Two do if a viewer goes on in one from where it was in the other, or plays both side by side.

use std::time::Duration;

use hashlink::LruCache;
use smallvec::SmallVec;

use super::{
    naming::is_sign,
    pace::Stopwatch,
    series::{Cut, Series, SeriesId},
    videos,
};
use crate::model::{Bytes, Map, Set, Time};

pub const MAX_VIEWERS: usize = 500_000;
const SERIES_PER_VIEWER: usize = 5;
const MAX_LINKS: usize = 4_000_000;
/// After so long without a request, a viewer's place in a series says nothing about its next one.
const IDLE_LIMIT: Duration = Duration::from_mins(2);
/// Picture and sound begin within this time of each other.
const TOGETHER: Duration = Duration::from_secs(10);
const PROBE: Duration = Duration::from_secs(5);
/// Viewers who change title land on the same position by chance far less often than this.
const LEAST_LINKED_SHARE: f64 = 0.15;

/// A viewer's place in one series.
struct Visit {
    series: SeriesId,
    number: u64,
    /// How far the next segment's number is expected to be.
    step: u64,
    /// How far it rose last time. Picture may count in far smaller steps than sound.
    last_rise: u64,
    /// When the viewer entered it, or last jumped in it.
    began: Time,
    seen: Time,
    stopwatch: Stopwatch,
    /// Its requests since they were last counted as beside a larger series.
    uncounted: u64,
    is_linked: bool,
}

/// Where two names begin to differ: in which part of the path, and how many words from its end.
/// `/a/hd/#.ts` and `/a/sd/#.ts` fork where every other title's qualities do, and `/b/hd/#.ts`
/// forks from them elsewhere.
type Fork = (usize, usize);

/// How often viewers entered a series that forks from their last at some place, and how often the
/// two then proved to be of one video.
#[derive(Default)]
struct Changes {
    all: f64,
    linked: f64,
}

pub struct Movements {
    /// The latest visit first.
    viewers: LruCache<u64, SmallVec<[Visit; 2]>>,
    changes: Map<Fork, Changes>,
    links: Set<(SeriesId, SeriesId)>,
}

impl Default for Movements {
    fn default() -> Self {
        Self {
            viewers: LruCache::new(MAX_VIEWERS),
            changes: Map::default(),
            links: Set::default(),
        }
    }
}

impl Movements {
    /// Notes a request for `size` bytes at `number` of a series.
    pub fn note(
        &mut self,
        now: Time,
        viewer: u64,
        (id, number, size): (SeriesId, u64, Bytes),
        all: &mut [Series],
    ) {
        self.forget_idle(now);
        let mut visits = self.viewers.remove(&viewer).unwrap_or_default();
        visits.retain(|visit| now.since(visit.seen) <= IDLE_LIMIT);
        match visits.iter().position(|visit| visit.series == id) {
            Some(index) => {
                visits[..=index].rotate_right(1);
                self.go_on(now, number, &mut visits[..=index], all);
            }
            None => {
                self.enter(now, (id, number), &visits, all);
                let step = match all[id].cut {
                    Cut::Numbered { step } => step,
                    Cut::Ranges | Cut::Slices => size,
                };
                let stopwatch = Stopwatch::start(now);
                visits.truncate(SERIES_PER_VIEWER - 1);
                visits.insert(
                    0,
                    Visit {
                        series: id,
                        number,
                        step,
                        last_rise: step,
                        began: now,
                        seen: now,
                        stopwatch,
                        uncounted: 0,
                        is_linked: false,
                    },
                );
            }
        }
        let visit = &mut visits[0];
        (visit.number, visit.seen, visit.uncounted) = (number, now, visit.uncounted + 1);
        if !matches!(all[id].cut, Cut::Numbered { .. }) {
            visit.step = size;
        }
        self.viewers.insert(viewer, visits);
    }

    fn forget_idle(&mut self, now: Time) {
        while (self.viewers.iter().next())
            .is_some_and(|(_, visits)| now.since(visits[0].seen) > IDLE_LIMIT)
        {
            self.viewers.remove_lru();
        }
    }

    /// The first of `visits` is asked for again. The others were asked for in the meantime.
    fn go_on(&mut self, now: Time, number: u64, visits: &mut [Visit], all: &mut [Series]) {
        let [visit, between @ ..] = visits else {
            return;
        };
        let rise = number.wrapping_sub(visit.number);
        // Sound may count in larger steps than picture, so a first step may be longer than expected.
        let is_first_in_time = visit.stopwatch.segments == 0 && visit.step > 1;
        let longest = if is_first_in_time {
            visit.step.saturating_mul(3)
        } else {
            visit.step.saturating_add(visit.step / 2)
        };
        if rise > longest {
            (visit.began, visit.stopwatch) = (now, Stopwatch::start(now));
        }
        if !(1..=longest).contains(&rise) {
            return;
        }
        (visit.step, visit.last_rise) = (visit.step.max(rise), rise);
        if let Some(lap) = visit.stopwatch.count_segment(now) {
            all[visit.series].pace.note(lap);
        }
        for other in between {
            if all[visit.series].mean_size() / 3 * 2 > all[other.series].mean_size() {
                all[other.series].beside_larger += std::mem::take(&mut other.uncounted);
            }
            let began_together = visit
                .began
                .since(other.began)
                .max(other.began.since(visit.began))
                <= TOGETHER;
            if began_together
                && other.stopwatch.segments > 0
                && !(visit.is_linked && other.is_linked)
            {
                (visit.is_linked, other.is_linked) = (true, true);
                self.link(visit.series, other.series, all);
            }
        }
    }

    /// A viewer asks for a series that it has not been playing.
    fn enter(
        &mut self,
        now: Time,
        (id, number): (SeriesId, u64),
        visits: &[Visit],
        all: &[Series],
    ) {
        let leads_here = |visit: &&Visit| visit.leads_to(&all[visit.series], &all[id], number);
        if let Some(left) = visits.iter().find(leads_here) {
            self.link(left.series, id, all);
        } else if let Some(latest) = visits.first() {
            // ffmpeg opens every rendition before it plays one, and a viewer who hops from title to
            // title looks the same. Whether the two are one video is left to the other evidence.
            let is_probe = latest.number == number && now.since(latest.seen) <= PROBE;
            let changes = self
                .changes
                .entry(fork(&all[latest.series], &all[id]))
                .or_default();
            changes.all += if is_probe { 0.25 } else { 1.0 };
            if is_probe {
                self.keep_link(latest.series, id);
            }
        }
    }

    fn link(&mut self, a: SeriesId, b: SeriesId, all: &[Series]) {
        let changes = self.changes.entry(fork(&all[a], &all[b])).or_default();
        (changes.all, changes.linked) = (changes.all + 1.0, changes.linked + 1.0);
        self.keep_link(a, b);
    }

    fn keep_link(&mut self, a: SeriesId, b: SeriesId) {
        if self.links.len() < MAX_LINKS {
            self.links.insert((a.min(b), a.max(b)));
        }
    }

    /// The pairs of series that belong to one video.
    pub fn into_links(self, all: &[Series]) -> Vec<(SeriesId, SeriesId)> {
        // Live channels that are numbered by the clock are always at the same position. A fork at
        // which viewers often keep their quality is between channels, and not between qualities.
        let mut kept_quality = Map::<Fork, (usize, usize)>::default();
        for &(a, b) in &self.links {
            let (kept, links) = kept_quality.entry(fork(&all[a], &all[b])).or_default();
            *kept += usize::from(videos::end_in_one_quality(&all[a], &all[b]));
            *links += 1;
        }
        let is_no_chance = |&(a, b): &(SeriesId, SeriesId)| {
            let fork = fork(&all[a], &all[b]);
            let (changes, (kept, links)) = (self.changes.get(&fork), kept_quality[&fork]);
            kept * 5 < links && changes.is_some_and(|it| it.linked >= it.all * LEAST_LINKED_SHARE)
        };
        self.links.iter().copied().filter(is_no_chance).collect()
    }
}

impl Visit {
    /// Whether `number` of the `next` series is about where the viewer is in its `own`. A viewer who
    /// has only just begun could as well be beginning another title.
    fn leads_to(&self, own: &Series, next: &Series, number: u64) -> bool {
        let segments = self.stopwatch.segments;
        if let Cut::Numbered { .. } = own.cut {
            let earliest = match segments {
                0 => self.number.saturating_add(1),
                1 => self.number,
                _ => self.number.saturating_sub(self.last_rise),
            };
            let latest = self
                .number
                .saturating_add(self.last_rise.saturating_mul(3) / 2);
            return (earliest..=latest).contains(&number);
        }
        // Offsets in two files can be compared only roughly, by the mean sizes of their segments.
        let position =
            |offset: u64, series: &Series| offset as f64 / series.mean_size().max(1) as f64;
        let (here, there) = (position(self.number, own) + 1.0, position(number, next));
        there >= 0.5 && (here - there).abs() <= 1.0 + here / 4.0
    }
}

fn fork(a: &Series, b: &Series) -> Fork {
    let mut parts = a.name.split('/').zip(b.name.split('/')).enumerate();
    let (part, (a, b)) = parts.find(|(_, (a, b))| a != b).unwrap_or_default();
    let shared = a
        .split(is_sign)
        .zip(b.split(is_sign))
        .take_while(|(a, b)| a == b)
        .count();
    (
        part,
        a.split(is_sign).count().min(b.split(is_sign).count()) - shared,
    )
}
