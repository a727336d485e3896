//! LRLFU against LRU-i, with the workload of the paper's Table 1.

use fastrand::Rng;

use super::*;
use crate::{
    policy::Policy,
    sim::logs::{generate::exponential, workload::video_spec},
};

const VIDEOS: usize = 2000;
/// A block is taken as one byte.
const BLOCK: Duration = Duration::from_millis(1800);

/// To save requests, blocks are joined into GOPs where no segment ends. These make the prefix.
const PREFIX_BLOCKS: [u64; 6] = [1, 1, 2, 4, 8, 16];
const LATER_BLOCKS: u64 = 32;

pub fn run() -> anyhow::Result<Vec<Finding>> {
    let (workload, mut findings) = (workload()?, Vec::new());
    for (segmentation, segment_gops, reported) in [
        ("pyramid", None, ["8", "17"]),
        ("fixed", Some(960 / LATER_BLOCKS as u32), ["over 8", "17"]),
    ] {
        let score = |policy, eviction_sample| {
            let settings = Overrides {
                policy: Some(policy),
                capacity: Some(400_000),
                prefix_gops: Some(PREFIX_BLOCKS.len() as u32),
                segment_gops,
                eviction_sample,
                ..exact_starts()
            };
            run_at_once(&workload, &settings).map(|figures| {
                [
                    100.0 - figures.origin_byte_ratio * 100.0,
                    figures.delayed_start_ratio * 100.0,
                ]
            })
        };
        for (search, sample) in [("sampled", None), ("full scan", Some(VIDEOS as u32))] {
            let (ours, baseline) = (score(Policy::Lrlfu, sample)?, score(Policy::LruI, sample)?);
            let gain = |figure: usize| (ours[figure] / baseline[figure] - 1.0) * 100.0;
            let name = |measure| format!("{segmentation}, {search}: {measure}");
            findings.extend([
                finding(
                    name("byte hits, % (lrlfu, lru-i)"),
                    "",
                    [ours[0], baseline[0]],
                ),
                finding(name("more byte hits, %"), reported[0], [gain(0)]),
                finding(
                    name("delayed starts, % (lrlfu, lru-i)"),
                    "",
                    [ours[1], baseline[1]],
                ),
                finding(name("fewer delayed starts, %"), reported[1], [-gain(1)]),
            ]);
        }
    }
    Ok(findings)
}

fn workload() -> anyhow::Result<Workload> {
    let mut random = Rng::with_seed(1);
    let video = |number: usize| {
        let run = |count, blocks: u64| Run {
            count,
            duration: BLOCK * blocks as u32,
            size: blocks,
        };
        let later = random.u64(1000..=3000) - PREFIX_BLOCKS.iter().sum::<u64>();
        let mut runs = Vec::from(PREFIX_BLOCKS.map(|blocks| run(1, blocks)));
        runs.push(run(later / LATER_BLOCKS, LATER_BLOCKS));
        runs.extend(
            Some(later % LATER_BLOCKS)
                .filter(|&rest| rest > 0)
                .map(|rest| run(1, rest)),
        );
        video_spec(number.to_string(), [(String::new(), runs)])
    };
    let (catalog, mut by_rank) = catalog((0..VIDEOS).map(video))?;

    let (zipf, mut time_s, mut plays) = (Zipf::new(VIDEOS, 0.8), 0.0, Vec::new());
    for viewer in 0..100_000 {
        if viewer % 200 == 199 {
            shift(&mut by_rank, 10, &mut random);
        }
        time_s += exponential(60.0, &mut random);
        let video = &by_rank[zipf.draw(&mut random)];
        plays.push(play(viewer, time_s, video, video.gops()));
    }
    Ok(Workload::new(catalog, plays))
}

/// Section 3.2: from the top down, each takes any free rank less than `reach` below its own.
fn shift<T: Clone>(by_rank: &mut [T], reach: usize, random: &mut Rng) {
    let mut free: Vec<usize> = (0..reach - 1).collect();
    let before = by_rank.to_vec();
    for (rank, video) in before.into_iter().enumerate() {
        free.extend(Some(rank + reach - 1).filter(|&lowest| lowest < by_rank.len()));
        by_rank[free.swap_remove(random.usize(..free.len()))] = video;
    }
}
