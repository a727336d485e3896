use std::collections::BTreeSet;

use proptest::prelude::*;

use super::{merge::Merges, *};
use crate::model::fixtures::{rendition, rules, seeded};

fn plan(demands: &[Demand], rules: &StartRules, budget: Bytes) -> Vec<Stretch> {
    super::plan(demands, &|_| rules, budget)
}

fn demand(id: &str, sizes: &[Bytes], starts: &[(u32, f32)]) -> Demand {
    Demand {
        rendition: rendition(id, sizes),
        starts: starts.to_vec(),
        worth: 1.0,
    }
}

fn first_gops(plan: &[Stretch]) -> Vec<(usize, u32)> {
    plan.iter().map(|s| (s.demand, s.gops.start)).collect()
}

#[test]
fn merge_of_the_worked_example_costs_0_274() {
    let demand = demand("a", &[100; 3], &[(0, 9.0), (2, 1.0)]);
    let merges: Vec<_> = Merges::new(&demand, &rules(1)).collect();
    assert_eq!(
        merges.iter().map(|m| m.0.start).collect::<Vec<_>>(),
        [1, 2, 0]
    );
    assert!((merges[1].1 * 100.0 - 0.274).abs() < 1e-9);
}

#[test]
fn small_budget_drops_whole_videos_and_lists_the_best_first() {
    let demands = [1.0, 5.0, 3.0].map(|weight| demand("a", &[100; 10], &[(0, weight)]));
    assert_eq!(
        first_gops(&plan(&demands, &rules(2), 599)),
        [(1, 0), (2, 0)]
    );
    assert_eq!(plan(&demands, &rules(2), 0), []);
}

#[test]
fn spare_room_is_not_spent_on_prefixes_that_nobody_starts_from() {
    let demands = [
        demand("asked", &[100; 100], &[(0, 2.0), (50, 1.0)]),
        demand("unasked", &[100; 100], &[]),
    ];
    assert_eq!(
        first_gops(&plan(&demands, &rules(2), 1 << 30)),
        [(0, 0), (0, 50)]
    );
}

/// Section III as written: every round prices every pair afresh. GOPs last one second.
mod naive {
    pub struct Video {
        pub sizes: Vec<u64>,
        pub popularity: Vec<f64>,
        /// The first GOP of each segment.
        pub segments: Vec<usize>,
    }

    /// Equations 1 to 5, on a link of 100 bytes a second.
    fn score(video: &Video, segments: &[usize], prefix: usize, gop: usize) -> f64 {
        let cached = |n: &usize| segments.iter().any(|&s| (s..s + prefix).contains(n));
        let window = gop..(gop + prefix).min(video.sizes.len());
        let missing: u64 = window.filter(|n| !cached(n)).map(|n| video.sizes[n]).sum();
        let waiting = (8.0 - 0.653 * (missing as f64 / 100.0)).max(0.0);
        match segments.iter().rfind(|&&first| first <= gop) {
            Some(first) => waiting.max(8.0 - 0.137 * (gop - first) as f64),
            None => waiting,
        }
    }

    fn prefix_bytes(video: &Video, prefix: usize, first: usize) -> u64 {
        video.sizes[first..].iter().take(prefix).sum()
    }

    /// Equations 6 and 7.
    fn cost(video: &Video, prefix: usize, segment: usize) -> f64 {
        let mut merged = video.segments.clone();
        let first = merged.remove(segment);
        let drop =
            |gop| score(video, &video.segments, prefix, gop) - score(video, &merged, prefix, gop);
        let loss: f64 = (0..video.sizes.len())
            .map(|gop| video.popularity[gop] * drop(gop))
            .sum();
        loss / prefix_bytes(video, prefix, first) as f64
    }

    /// Beyond the paper: a lone first prefix can go, and free merges go on once all fits.
    pub fn merge(videos: &mut [Video], prefix: usize, budget: u64) {
        let mut paid = false;
        loop {
            let mut costs = Vec::new();
            let mut cached = 0;
            for (v, video) in videos.iter().enumerate() {
                for (s, &first) in video.segments.iter().enumerate() {
                    cached += prefix_bytes(video, prefix, first);
                    if s > 0 || video.segments.len() == 1 {
                        costs.push((cost(video, prefix, s), v, s));
                    }
                }
            }
            costs.sort_by(|a, b| a.partial_cmp(b).unwrap());
            match costs.first() {
                Some(&(cost, v, s)) if cached > budget || (cost == 0.0 && !paid) => {
                    paid |= cost > 0.0;
                    videos[v].segments.remove(s);
                }
                _ => return,
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn heap_merge_equals_the_naive_one(
        videos in prop::collection::vec(
            // Repeated sizes and weights make ties; GOPs of 700 bytes score 0 for waiting.
            prop::collection::vec(
                (
                    prop_oneof![Just(100u64), 1..700u64],
                    prop_oneof![Just(0.0), Just(1.0), 0.01..5.0_f32],
                ),
                1..24,
            ),
            1..4,
        ),
        prefix in 1..5usize,
        share in 0.0..1.1,
    ) {
        let mut videos: Vec<_> = videos
            .into_iter()
            .map(|gops| naive::Video {
                segments: (0..gops.len()).step_by(prefix).collect(),
                sizes: gops.iter().map(|gop| gop.0).collect(),
                popularity: gops.iter().map(|gop| gop.1.into()).collect(),
            })
            .collect();
        let demands: Vec<_> = videos
            .iter()
            .map(|video| {
                let weights = (0..).zip(video.popularity.iter().map(|&count| count as f32));
                demand("a", &video.sizes, &weights.filter(|w| w.1 > 0.0).collect::<Vec<_>>())
            })
            .collect();
        let total: u64 = videos.iter().flat_map(|video| &video.sizes).sum();
        let budget = (total as f64 * share) as u64;

        naive::merge(&mut videos, prefix, budget);
        let expected: BTreeSet<_> = videos
            .iter()
            .enumerate()
            .flat_map(|(v, video)| video.segments.iter().map(move |&first| (v, first as u32)))
            .collect();
        let planned = first_gops(&plan(&demands, &rules(prefix as u32), budget));
        prop_assert_eq!(planned.into_iter().collect::<BTreeSet<_>>(), expected);
    }
}
