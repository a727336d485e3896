//! Startup latency in a home network of six devices, with each way to cooperate.
//!
//! The paper's figures of its networks are not in its text, so these networks are our own. So are
//! the clips.

use fastrand::Rng;

use super::*;
use crate::{model::limits, policy::Policy, sim::logs::workload::video_spec};

const DEVICES: usize = 6;
const CLIPS: usize = 576;
const ROUNDS: usize = 10_000;
const HOMES: u64 = 5;
const RATE_BPS: u64 = 4_000_000;
/// A round is over long before the next, even if its clips play one after the other.
const ROUND_S: f64 = 86_400.0;

/// Every pair but two.
const DENSE: [(usize, usize); 13] = [
    (0, 1),
    (0, 2),
    (0, 3),
    (0, 4),
    (1, 2),
    (1, 3),
    (1, 4),
    (2, 3),
    (2, 4),
    (2, 5),
    (3, 4),
    (3, 5),
    (4, 5),
];
/// A diamond, with one more device at each end.
const SPARSE: [(usize, usize); 6] = [(0, 1), (1, 2), (1, 3), (2, 4), (3, 4), (4, 5)];

pub fn run() -> anyhow::Result<Vec<Finding>> {
    let (workload, mut findings) = (workload()?, Vec::new());
    for (network, links, fastest_mbit, eviction_sample) in [
        ("dense, fast", &DENSE[..], 16, None),
        ("dense, slow", &DENSE, 8, None),
        ("dense, slow, full scan", &DENSE, 8, Some(CLIPS as u32)),
        ("sparse, fast", &SPARSE, 16, None),
        ("sparse, slow", &SPARSE, 8, None),
    ] {
        let reported = if links == DENSE {
            ["573, 228, 194", "3, 43, 46"]
        } else {
            ["cont-coop is best", ""]
        };
        let (mut latency_s, mut from_peers) = ([0.0; 3], [0.0; 3]);
        for home in 0..HOMES {
            for (index, policy) in [Policy::DynSimple, Policy::ContCoop, Policy::Domical]
                .into_iter()
                .enumerate()
            {
                let shared = Overrides {
                    policy: Some(policy),
                    capacity: Some(workload.catalog_bytes / DEVICES as u64),
                    eviction_sample,
                    ..exact_starts()
                };
                let figures = run_timed(
                    &workload,
                    &devices(links, fastest_mbit, &shared, &mut Rng::with_seed(home)),
                )?;
                let timed = figures.timed.unwrap_or_default();
                latency_s[index] += timed.queued_s / figures.starts as f64 / HOMES as f64;
                from_peers[index] +=
                    timed.peer_bytes as f64 * 100.0 / figures.requested_bytes as f64 / HOMES as f64;
            }
        }
        let name = |measure| format!("{network}: {measure} (greedy, cont-coop, domical)");
        findings.push(finding(name("startup latency, s"), reported[0], latency_s));
        findings.push(finding(name("from peers, %"), reported[1], from_peers));
    }
    Ok(findings)
}

/// Each link carries at least one stream, and has its own rate in each direction. Only the last device reaches the origin.
fn devices(
    links: &[(usize, usize)],
    fastest_mbit: u64,
    shared: &Overrides,
    random: &mut Rng,
) -> Vec<(String, Overrides)> {
    let device = |device: usize| {
        let both_ways = links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
        let inbound = both_ways.filter(|&(_, to)| to == device);
        let settings = Overrides {
            group: Some("home".into()),
            peers: inbound
                .map(|(from, _)| (format!("n{from}"), random.u64(4..=fastest_mbit) * 1_000_000))
                .collect(),
            origin_capacity: (device < DEVICES - 1).then_some(1),
            origin_rate: Some(limits::RATE_BPS),
            queue_limit: Some(1),
            reservation_timeout: Some(Duration::from_hours(4)),
            half_life: Some(Duration::from_hours(24 * 3650)),
            replan_interval: Some(Duration::from_hours(24 * 365)),
            ..shared.clone()
        };
        (format!("n{device}"), settings)
    };
    (0..DEVICES).map(device).collect()
}

/// In each round every device asks for a clip of half an hour, and they take turns to be first.
fn workload() -> anyhow::Result<Workload> {
    let clip = |number: usize| {
        video_spec(
            number.to_string(),
            [(String::new(), vec![steady(2, 900.0, RATE_BPS)])],
        )
    };
    let (catalog, by_rank) = catalog((0..CLIPS).map(clip))?;
    let (zipf, mut random) = (Zipf::new(CLIPS, 0.73), Rng::with_seed(1));
    let request = |number: usize| {
        let (round, clip) = (number / DEVICES, &by_rank[zipf.draw(&mut random)]);
        play(
            round * DEVICES + (round + number) % DEVICES,
            round as f64 * ROUND_S,
            clip,
            clip.gops(),
        )
    };
    Ok(Workload::new(
        catalog,
        (0..ROUNDS * DEVICES).map(request).collect(),
    ))
}
