//! The utility heuristics against exhaustive search (Table II), and the blocking formula against
//! a cache that runs the policy.

use fastrand::Rng;

use super::*;
use crate::{
    model::{Bytes, limits},
    policy::{Policy, Utility},
    sim::{
        logs::{generate::exponential, workload::video_spec},
        sizing::{Class, LINK_UNITS, Offered},
    },
};

const GB: Bytes = 1_000_000_000;
const MBIT: u64 = 1_000_000;
/// Bit rates are multiples of this, so the formula need not round.
const RATE_STEP_BPS: u64 = 100_000;
/// Of the paper's 1,000 movies, which last an hour on average.
const REQUESTS_PER_HOUR: f64 = 142.0;
const SMALL_PROBLEMS: u64 = 200;

pub fn run() -> anyhow::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for (load, per_hour) in [
        ("142 erlangs", REQUESTS_PER_HOUR),
        ("1.42 erlangs", REQUESTS_PER_HOUR / 100.0),
    ] {
        let reported = ["1.6, 2.4, 0.006, 0", "2.8, 0.4, 0.1, 0", "0.3, 0.3, 0.1, 0"];
        for ((utility, reported), errors) in Utility::ALL
            .into_iter()
            .zip(reported)
            .zip(errors(per_hour)?)
        {
            findings.push(finding(
                format!("{load}, {utility}: error in the four cases of Table II, %"),
                reported,
                errors,
            ));
        }
    }
    let workload = workload(1000, 142_000)?;
    for (cache_gb, link_mbit) in [(0, 250), (12, 150), (250, 10), (560, 50)] {
        let measure =
            format!("{cache_gb} GB, {link_mbit} Mbit/s: blocked, % (formula, simulation)");
        findings.push(finding(
            measure,
            "",
            blocked(&workload, (cache_gb * GB).max(1), link_mbit * MBIT)?,
        ));
    }
    Ok(findings)
}

/// In percent, by the formula and by a cache that begins empty.
fn blocked(workload: &Workload, capacity: Bytes, link_bps: u64) -> anyhow::Result<[f64; 2]> {
    let offered = Offered::of(workload)?;
    let forecast = offered.forecast(
        &offered.packing(Utility::default(), capacity),
        link_bps,
        LINK_UNITS,
    );
    let settings = Overrides {
        policy: Some(Policy::Layered),
        capacity: Some(capacity),
        l1_share: Some(0.0),
        origin_capacity: Some(link_bps),
        // In the paper a stream begins at once, and the cache is updated at no cost.
        origin_rate: Some(limits::RATE_BPS),
        replan_interval: Some(Duration::from_hours(24)),
        half_life: Some(Duration::from_hours(24 * 365)),
        ..exact_starts()
    };
    let figures = run_timed(workload, &[(String::new(), settings)])?;
    let refused = figures.timed.unwrap_or_default().refused_starts;
    Ok([
        forecast.blocking_ratio * 100.0,
        refused as f64 * 100.0 / figures.starts as f64,
    ])
}

/// Section III-B: movies of two layers. Returns all streams, from the most popular down.
fn movies(count: usize, random: &mut Rng) -> anyhow::Result<(Catalog, Vec<Arc<Rendition>>)> {
    let movie = |number: usize| {
        let gop_s = (exponential(3600.0, random) / 4.0).ceil();
        let layers = ["base", "top"].map(|name| {
            (
                name.into(),
                vec![steady(4, gop_s, random.u64(1..=30) * RATE_STEP_BPS)],
            )
        });
        let mut spec = video_spec(number.to_string(), layers);
        let [base, top] = [(); 2].map(|()| 1.0 + 9.0 * random.f64());
        spec.renditions[0].revenue = Some(base);
        spec.renditions[1].revenue = Some(base + top);
        spec.renditions[1].depends_on = Some("base".into());
        spec
    };
    let (catalog, mut streams) = catalog((0..count).map(movie))?;
    random.shuffle(&mut streams);
    Ok((catalog, streams))
}

/// For each utility, the mean revenue missed with a small and a large cache on each link.
fn errors(per_hour: f64) -> anyhow::Result<[[f64; 4]; 3]> {
    let (mut errors, zipf) = ([[0.0; 4]; 3], Zipf::new(20, 1.0));
    for seed in 0..SMALL_PROBLEMS {
        let (catalog, streams) = movies(10, &mut Rng::with_seed(seed))?;
        let class = |(rank, rendition): (usize, Arc<Rendition>)| {
            let per_hour = per_hour * zipf.chance(rank);
            Class {
                per_hour,
                erlangs: per_hour * rendition.end().as_secs_f64() / 3600.0,
                rendition,
            }
        };
        let offered = Offered::new(&catalog, streams.into_iter().enumerate().map(class));
        for (case, (link_mbit, cache_gb)) in
            [(3, 3), (3, 7), (15, 3), (15, 7)].into_iter().enumerate()
        {
            let link_bps = link_mbit * MBIT;
            let revenue = |is_held: &[bool]| {
                offered
                    .forecast(is_held, link_bps, (link_bps / RATE_STEP_BPS) as usize)
                    .revenue_per_hour
            };
            let layers: Vec<_> = offered.layers().collect();
            let best = best_revenue(&layers, &mut Vec::new(), cache_gb * GB, &revenue);
            for (errors, utility) in errors.iter_mut().zip(Utility::ALL) {
                errors[case] += (1.0 - revenue(&offered.packing(utility, cache_gb * GB)) / best)
                    * 100.0
                    / SMALL_PROBLEMS as f64;
            }
        }
    }
    Ok(errors)
}

/// Tries every way to go on from `is_held` that fits `room`, and holds no layer without its base.
fn best_revenue(
    layers: &[&Arc<Rendition>],
    is_held: &mut Vec<bool>,
    room: Bytes,
    revenue: &dyn Fn(&[bool]) -> f64,
) -> f64 {
    let Some(layer) = layers.get(is_held.len()) else {
        return revenue(is_held);
    };
    let clashes = |holds: bool| {
        let mut twins = layers
            .iter()
            .zip(&*is_held)
            .filter(|(other, _)| other.video == layer.video);
        twins.any(|(_, &holds_twin)| {
            if layer.depends_on.is_some() {
                holds && !holds_twin
            } else {
                holds_twin && !holds
            }
        })
    };
    let choices = [
        (false, Some(room)),
        (true, room.checked_sub(layer.bytes(layer.parts()))),
    ]
    .map(|(holds, room)| (holds, room.filter(|_| !clashes(holds))));
    let mut best: f64 = 0.0;
    for (holds, room) in choices {
        is_held.push(holds);
        best = room.map_or(best, |room| {
            best.max(best_revenue(layers, is_held, room, revenue))
        });
        is_held.pop();
    }
    best
}

fn workload(movie_count: usize, requests: usize) -> anyhow::Result<Workload> {
    let mut random = Rng::with_seed(1);
    let (catalog, streams) = movies(movie_count, &mut random)?;
    let (zipf, mut time_s) = (Zipf::new(streams.len(), 1.0), 0.0);
    let request = |viewer| {
        time_s += exponential(3600.0 / REQUESTS_PER_HOUR, &mut random);
        let stream = &streams[zipf.draw(&mut random)];
        play(viewer, time_s, stream, stream.gops())
    };
    Ok(Workload::new(catalog, (0..requests).map(request).collect()))
}

#[test]
fn link_with_no_cache_refuses_as_often_as_the_formula_says() {
    let [formula, simulation] = blocked(&workload(20, 10_000).unwrap(), 1, 150 * MBIT).unwrap();
    assert!(
        formula > 10.0 && (formula - simulation).abs() < 1.5,
        "{formula} {simulation}"
    );
}

#[test]
fn exhaustive_search_finds_the_best_set_that_can_be_decoded() {
    let (_, mut layers) = movies(1, &mut Rng::with_seed(1)).unwrap();
    for _ in 0..2 {
        layers.reverse();
        let top = layers
            .iter()
            .position(|layer| layer.depends_on.is_some())
            .unwrap();
        let revenue =
            |is_held: &[bool]| 5.0 * f64::from(is_held[top]) - f64::from(is_held[1 - top]);
        assert_eq!(
            best_revenue(
                &[&layers[0], &layers[1]],
                &mut Vec::new(),
                Bytes::MAX,
                &revenue
            ),
            4.0
        );
    }
}
