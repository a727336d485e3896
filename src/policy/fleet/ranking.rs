//! The places where a fleet's next viewers are most likely to start.

use std::{sync::Arc, time::Duration};

use super::pool::{HALF_LIFE, Pool, Title};
use crate::model::{Map, MediaKind, Part, Rendition, Time};

const MAX_STARTS: usize = 20_000;
/// A place needs more than one viewer's start before it is fetched for others.
const MIN_STARTS: f64 = 1.5;
/// Titles are ranked by the viewers that they are expected to get in this time.
const HORIZON: Duration = Duration::from_hours(24);

#[derive(Debug, Clone)]
pub struct LikelyStart {
    pub gop: Part,
    /// The sound that most viewers play with it.
    pub sound: Option<Arc<Rendition>>,
    /// The share of the fleet's coming starts that is expected here.
    pub chance: f64,
}

/// The places where viewers are expected to start, likeliest first. It is cheap to clone, so every
/// cache of the fleet holds one.
#[derive(Debug, Clone, Default)]
pub struct Ranking(Arc<[LikelyStart]>);

impl Ranking {
    pub fn of(pool: &Pool, now: Time) -> Self {
        let coming = pool.arrivals.followers_within(HORIZON, now);
        let all_viewers = coming(&pool.arrivals.all).max(f64::MIN_POSITIVE);
        let is_popular = |title: &&Arc<Title>| {
            title.curve.total.starts >= MIN_STARTS
                && title.curve.total_at(now, HALF_LIFE).starts >= MIN_STARTS
        };
        let titles: Vec<&Arc<Title>> = pool.titles.values().filter(is_popular).collect();
        let sounds = usual_sounds(&titles);

        let mut starts = Vec::new();
        for title in &titles {
            let (curve, least) = (&title.curve, MIN_STARTS / title.curve.worth(now, HALF_LIFE));
            let per_start = coming(&title.recent_arrivals) / all_viewers / curve.total.starts;
            let counts = (0..).zip(curve.starts.iter().copied().map(f64::from));
            for (gop, count) in counts.filter(|&(_, count)| count >= least) {
                for (rendition, _) in title.renditions.iter().filter(|(one, _)| !one.is_retired()) {
                    let sound = sounds.get(&*rendition.video);
                    let sound = sound.filter(|_| rendition.kind == MediaKind::Video);
                    starts.push(LikelyStart {
                        gop: Part::new(rendition, gop),
                        sound: sound.map(|&(sound, _)| Arc::clone(sound)),
                        chance: count * per_start * title.share_of(rendition).starts,
                    });
                }
            }
            if starts.len() >= 2 * MAX_STARTS {
                keep_likeliest(&mut starts);
            }
        }
        keep_likeliest(&mut starts);
        Self(starts.into())
    }

    pub fn starts(&self) -> &[LikelyStart] {
        &self.0
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// Ties go by the key, since the pool's order differs between runs.
fn keep_likeliest(starts: &mut Vec<LikelyStart>) {
    let place = |start: &LikelyStart| (start.gop.rendition.content, start.gop.index);
    starts.sort_unstable_by(|a, b| b.chance.total_cmp(&a.chance).then(place(a).cmp(&place(b))));
    starts.truncate(MAX_STARTS);
}

/// For each video, its most played sound and the plays of that.
fn usual_sounds<'a>(titles: &[&'a Arc<Title>]) -> Map<&'a str, (&'a Arc<Rendition>, f64)> {
    let mut sounds: Map<&str, (&Arc<Rendition>, f64)> = Map::default();
    for (rendition, counts) in titles.iter().flat_map(|title| &title.renditions) {
        if rendition.kind == MediaKind::Audio && !rendition.is_retired() {
            let best = (sounds.entry(&rendition.video)).or_insert((rendition, counts.plays));
            if (counts.plays, rendition.content) > (best.1, best.0.content) {
                *best = (rendition, counts.plays);
            }
        }
    }
    sounds
}
