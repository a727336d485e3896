//! Reading a cache without changing it.

use std::{collections::BTreeSet, ops::RangeInclusive, sync::Arc, time::Duration};

use super::{Cache, paged_lock::CacheAccess};
use crate::{
    collections::PAGE_ROWS,
    engine::{
        bandwidth::Booking,
        messages::Mark,
        settings::{FIRST_L1_SHARE, Settings},
        speculation::GuessStats,
        stats::{ByLevel, Level, Occupancy, Stats, UnusedRoom},
    },
    model::{Bytes, Map, MediaKind, Object, Part, Rendition, Time, Video},
    policy::{Counts, Plan},
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct GopView {
    pub counts: Counts,
    pub level: Option<Level>,
    pub planned: bool,
    pub cue_point: bool,
}

/// The demand for one rendition.
pub type TrackDemand = (Arc<Rendition>, Counts);

impl Cache {
    pub fn now(&self) -> Time {
        self.now
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// `None` if the cache makes no guesses.
    pub fn guess_stats(&self) -> Option<GuessStats> {
        self.speculates().then_some(self.speculator.stats)
    }

    /// Whether the edge may hold objects that the ledger lacks, until it has reconciled.
    pub fn is_in_doubt(&self) -> bool {
        self.now < self.storage.doubts_until()
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// A number above every generation and sequence number so far.
    pub fn next_number(&self) -> u64 {
        self.storage.outbox().next_number()
    }

    pub fn mark(&self) -> Mark {
        Mark {
            epoch: self.storage.epoch(),
            last_command: self.last_command,
        }
    }

    pub fn plan(&self) -> Option<&Arc<Plan>> {
        self.storage.plan()
    }

    #[cfg(test)]
    pub(in crate::engine) fn storage(&self) -> &crate::engine::storage::Storage {
        &self.storage
    }

    pub fn holds(&self, part: &Part) -> bool {
        self.storage.ledger().holds(part.fingerprint())
    }

    pub fn bookings(&self) -> Vec<Booking> {
        self.member
            .as_ref()
            .map(|member| member.bookings(self.now))
            .unwrap_or_default()
    }

    pub fn occupancy(&self) -> Occupancy {
        Occupancy {
            capacity: self.settings.capacity,
            held_bytes: ByLevel {
                l1: self.storage.ledger().bytes(Level::L1),
                l2: self.storage.ledger().bytes(Level::L2),
            },
            pinned_bytes: self.storage.ledger().pinned_bytes(),
            reserved_bytes: self.storage.fills().bytes(),
            objects: self.storage.ledger().len(),
            backlog: self.storage.outbox().len(),
            viewers: self.demand.viewers.len(),
        }
    }

    /// The share of the capacity that the plan may not use now.
    pub fn l1_share(&self) -> f64 {
        let tuned = self.storage.tuned_l2_share;
        match self.settings.l1_share {
            // Subtracting from 1 would leave a rounding error in what the operator sees.
            None if self.settings.tunes_split() => ((1.0 - tuned) * 1e3).round() / 1e3,
            set => set.unwrap_or(FIRST_L1_SHARE),
        }
    }

    /// `None` if the cache is as good as full.
    pub fn unused_room(&self) -> Option<UnusedRoom> {
        let (ledger, capacity) = (self.storage.ledger(), self.settings.capacity);
        let unused = capacity - ledger.total_bytes() - self.storage.fills().bytes();
        if unused <= capacity / 20 {
            return None;
        }
        if ledger.unlisted() >= self.settings.max_unlisted_objects as usize {
            return Some(UnusedRoom::ObjectLimit);
        }
        let unstored = &self.stats.unstored;
        let causes = [
            (unstored.too_large, UnusedRoom::TooLarge),
            (unstored.not_wanted, UnusedRoom::NotWanted),
            (unstored.backlog, UnusedRoom::Backlog),
            (unstored.failed, UnusedRoom::FillsFail),
            (unstored.lost, UnusedRoom::EdgeDrops),
            (unstored.expelled, UnusedRoom::Purged),
        ];
        // A cause counts if it kept out half of the unused room, or half as much as is held.
        let least = unused.min(ledger.total_bytes()) / 2;
        let main = causes.into_iter().max_by_key(|&(bytes, _)| bytes);
        let main = main.filter(|&(bytes, _)| bytes > least);
        Some(main.map_or(UnusedRoom::LittleTraffic, |(_, cause)| cause))
    }

    /// The longest early start that is better than waiting for a whole window of this rendition.
    pub fn worthwhile_shift(&self, rendition: &Rendition) -> Duration {
        let (rules, gops) = (self.rules(), rendition.gop_count().max(1));
        let window_bytes =
            rendition.bytes(rendition.gops()) / u64::from(gops) * u64::from(rules.prefix_gops);
        let scale = rules.satisfaction;
        let loss = scale.shift_score - rules.exact(0, window_bytes).score;
        let shift = Duration::try_from_secs_f64(loss.max(0.0) / scale.shift_penalty);
        shift.map_or(rules.max_shift, |shift| shift.min(rules.max_shift))
    }

    /// The sound that viewers play with a picture, if the video has it apart.
    pub fn usual_sound(&self, picture: &Rendition, video: &Video) -> Option<Arc<Rendition>> {
        let popularity = &self.demand.popularity;
        (popularity.usual_sound(self.now, picture, &video.renditions)).cloned()
    }

    /// The runs of GOPs whose windows are wholly held, also in the renditions that play `along`. Each
    /// run's first and last GOP have a keyframe.
    pub fn cue_points(
        &self,
        rendition: &Rendition,
        along: &[Arc<Rendition>],
    ) -> Vec<RangeInclusive<u32>> {
        let is_held = |gop: u32| {
            let mut others = (along.iter())
                .filter_map(|other| Some(other.fingerprint(other.gop_along(rendition, gop)?)));
            self.storage.holds(rendition.fingerprint(gop))
                && others.all(|other| self.storage.holds(other))
        };
        let mut runs = Vec::new();
        let mut held_from = 0;
        for gop in 0..=rendition.gop_count() {
            let at_end = gop == rendition.gop_count();
            if at_end || !is_held(gop) {
                // Windows shrink at the end of a video.
                let needed = if at_end {
                    1
                } else {
                    self.settings.rules.prefix_gops
                };
                if gop - held_from >= needed {
                    let mut starts =
                        (held_from..=gop - needed).filter(|&gop| rendition.has_keyframe(gop));
                    if let Some(first) = starts.next() {
                        runs.push(first..=starts.next_back().unwrap_or(first));
                    }
                }
                held_from = gop + 1;
            }
        }
        runs
    }

    pub fn timeline(&self, rendition: &Rendition) -> Vec<GopView> {
        let view = |gop: u32| {
            let object = rendition.fingerprint(gop);
            GopView {
                counts: self.demand.popularity.of_gop(self.now, rendition, gop),
                level: self.storage.ledger().get(object).map(|held| held.level()),
                planned: self
                    .storage
                    .planned(object, &self.demand.popularity)
                    .is_some(),
                cue_point: false,
            }
        };
        let mut timeline: Vec<GopView> = rendition.gops().map(view).collect();
        for gop in self.cue_points(rendition, &[]).into_iter().flatten() {
            timeline[gop as usize].cue_point = rendition.has_keyframe(gop);
        }
        timeline
    }

    /// Since the server started.
    pub fn hits_on(&self, video: &Video) -> u64 {
        let curve = |one: &Arc<Rendition>| self.demand.popularity.curve_of(one.content);
        let curves = video.renditions.iter().filter_map(curve);
        curves.map(|curve| curve.hits).sum()
    }

    pub fn demand_for(&self, video: &Video) -> Counts {
        let renditions = video.renditions.iter().map(|r| self.track_demand(r));
        let demand = top_videos(renditions.collect(), 1).pop();
        demand.map(|(_, counts)| counts).unwrap_or_default()
    }

    fn track_demand(&self, rendition: &Arc<Rendition>) -> TrackDemand {
        let counts = self.demand.popularity.of_rendition(self.now, rendition);
        (Arc::clone(rendition), counts)
    }
}

/// Every rendition with demand, for [`top_videos`] to rank.
pub fn demand(cache: &mut impl CacheAccess) -> Vec<TrackDemand> {
    cache.pages(|cache, page| {
        let curves = cache.demand.popularity.page(page)?;
        Some(
            curves
                .map(|curve| cache.track_demand(&curve.rendition))
                .collect(),
        )
    })
}

/// The videos with the most starts. One seek starts picture, sound and every layer, so a video's
/// starts are those of the busiest of these, not their sum.
pub fn top_videos(demand: Vec<TrackDemand>, most: usize) -> Vec<(Arc<str>, Counts)> {
    let mut kinds: Map<(&Arc<str>, MediaKind, Option<&str>), Counts> = Map::default();
    for (rendition, counts) in &demand {
        let kind = (
            &rendition.video,
            rendition.kind,
            rendition.depends_on.as_deref(),
        );
        *kinds.entry(kind).or_default() += *counts;
    }
    let mut videos: Map<&Arc<str>, Counts> = Map::default();
    for ((video, ..), counts) in kinds {
        let total = videos.entry(video).or_default();
        total.starts = total.starts.max(counts.starts);
        total.plays += counts.plays;
    }
    let mut ranked: Vec<_> = videos.into_iter().collect();
    ranked.sort_unstable_by(|a, b| b.1.starts.total_cmp(&a.1.starts).then(a.0.cmp(b.0)));
    let top = ranked.into_iter().take(most);
    top.map(|(video, counts)| (Arc::clone(video), counts))
        .collect()
}

/// Every video that is held in part, or pinned.
pub fn held_videos(cache: &mut impl CacheAccess) -> BTreeSet<Arc<str>> {
    let video = |object: &Object| Some(Arc::clone(&object.part()?.rendition.video));
    let read = |cache: &mut Cache, page| {
        let rows = cache.storage.ledger().page(page)?;
        Some(Vec::from_iter(
            rows.filter_map(|(held, _)| video(&held.object)),
        ))
    };
    let pages = (0..).map_while(|page| cache.with_lock(|cache| read(cache, page)));
    let mut videos = BTreeSet::new();
    videos.extend(pages.flatten());
    cache.with_lock(|cache| videos.extend(cache.pins().iter().map(|it| Arc::clone(&it.video))));
    videos
}

/// How many bytes of these parts are held.
pub fn held_bytes(cache: &mut impl CacheAccess, parts: &[Part]) -> Bytes {
    let held = |parts: &[Part]| {
        cache.with_lock(|cache| {
            let held = parts.iter().filter(|part| cache.holds(part));
            held.map(Part::size).sum::<Bytes>()
        })
    };
    parts.chunks(PAGE_ROWS).map(held).sum()
}
