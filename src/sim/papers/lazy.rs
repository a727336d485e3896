//! Lazy segmentation against uniform and exponential, and active prefetching.
//!
//! The paper's log is not public. This workload has the figures that the paper gives of it.

use fastrand::Rng;

use super::*;
use crate::{
    policy::Policy,
    sim::logs::{generate::exponential, workload::video_spec},
};

const VIDEOS: usize = 403;
const REQUESTS: usize = 9000;
const GOP_S: f64 = 10.0;
const PERCENTS: [u64; 3] = [20, 40, 60];

pub fn run() -> anyhow::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    // The paper gives no skew. These two are from the studies of streaming logs of its time.
    for (load, exponent, has_habits) in [
        ("Zipf 0.47", 0.47, false),
        ("Zipf 0.73", 0.73, false),
        ("Zipf 0.73, habits", 0.73, true),
    ] {
        let workload = workload(exponent, has_habits)?;
        for (name, policy, segment_gops, eviction_sample) in [
            ("lazy", Policy::Lazy, None, None),
            ("lazy, full scan", Policy::Lazy, None, Some(VIDEOS as u32)),
            ("uniform, 40 s", Policy::Uniform, Some(4), None),
            ("uniform, 160 s", Policy::Uniform, None, None),
            ("uniform, 640 s", Policy::Uniform, Some(64), None),
            ("exponential", Policy::Exponential, None, None),
            ("lru", Policy::Lru, None, None),
        ] {
            let byte_hits = |percent| {
                let settings = Overrides {
                    segment_gops,
                    eviction_sample,
                    ..settings(&workload, policy, percent)
                };
                run_at_once(&workload, &settings)
                    .map(|figures| 100.0 - figures.origin_byte_ratio * 100.0)
            };
            let ours: Vec<f64> = PERCENTS
                .into_iter()
                .map(byte_hits)
                .collect::<Result<_, _>>()?;
            let reported = if name == "lazy" { "the best" } else { "" };
            findings.push(finding(
                format!("{load}, byte hits at 20, 40, 60%: {name}"),
                reported,
                ours,
            ));
        }
    }
    findings.extend(prefetching(&workload(0.73, false)?)?);
    Ok(findings)
}

/// On a link that is slower than half of the videos.
fn prefetching(workload: &Workload) -> anyhow::Result<[Finding; 3]> {
    let run = |minutes| {
        let settings = Overrides {
            origin_rate: Some(128_000),
            prefetch_ahead: Some(Duration::from_mins(minutes)),
            ..settings(workload, Policy::Lazy, 20)
        };
        run_timed(workload, &[(String::new(), settings)])
    };
    let runs = [run(0)?, run(2)?, run(20)?];
    let row = |measure, reported, figure: fn(&Figures) -> Option<f64>| {
        finding(
            format!("prefetching 0, 2, 20 min ahead: {measure}"),
            reported,
            runs.iter().filter_map(figure),
        )
    };
    Ok([
        row("stalls a start", "fewer", |run| {
            Some(run.timed?.stalls as f64 / run.starts as f64)
        }),
        row("seconds stalled a start", "", |run| {
            Some(run.timed?.stall_s / run.starts as f64)
        }),
        row("wasted, % of bytes played", "", |run| {
            Some(run.timed?.wasted_bytes as f64 * 100.0 / run.requested_bytes as f64)
        }),
    ])
}

fn settings(workload: &Workload, policy: Policy, percent: u64) -> Overrides {
    Overrides {
        policy: Some(policy),
        capacity: Some(workload.catalog_bytes * percent / 100),
        ..exact_starts()
    }
}

/// With habits, all viewers of a video watch about as much of it. Without, that is chance.
fn workload(exponent: f64, has_habits: bool) -> anyhow::Result<Workload> {
    let mut random = Rng::with_seed(1);
    let video = |number: usize| {
        let rate_kbps = [28, 56, 112, 156, 180, 256][random.usize(..6)];
        video_spec(
            number.to_string(),
            [(
                String::new(),
                vec![steady(random.u64(6..=600), GOP_S, rate_kbps * 1000)],
            )],
        )
    };
    let (catalog, by_rank) = catalog((0..VIDEOS).map(video))?;

    let habits: Vec<u32> = (0..VIDEOS).map(|_| random.u32(..100)).collect();
    let (zipf, mut time_s) = (Zipf::new(VIDEOS, exponent), 0.0);
    let request = |viewer| {
        time_s += exponential(10.0 * 86_400.0 / REQUESTS as f64, &mut random);
        let rank = zipf.draw(&mut random);
        let (video, kind) = (
            &by_rank[rank],
            if has_habits {
                habits[rank]
            } else {
                random.u32(..100)
            },
        );
        // Of the rest, so many leave soon that about 83% of all watch less than ten minutes.
        let share = match kind {
            0..56 => 0.1 * random.f64(),
            56..66 => 1.0,
            _ => (0.1 + exponential(0.04, &mut random)).min(1.0),
        };
        play(
            viewer,
            time_s,
            video,
            0..((share * f64::from(video.gop_count())).ceil() as u32).max(1),
        )
    };
    Ok(Workload::new(catalog, (0..REQUESTS).map(request).collect()))
}

#[test]
fn workload_has_the_figures_of_the_log() {
    let workload = workload(0.73, false).unwrap();
    let plays = workload.plays().unwrap();
    let short = plays
        .iter()
        .filter(|play| play.duration() < Duration::from_mins(10));
    let share = short.count() as f64 / REQUESTS as f64;
    assert!((0.80..0.86).contains(&share), "{share}");
    assert!((18e9..22e9).contains(&(workload.catalog_bytes as f64)));
}
