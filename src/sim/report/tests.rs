use std::time::Duration;

use super::*;
use crate::{
    engine::{Overrides, Settings},
    model::Bytes,
    policy::Policy,
    sim::{
        logs::Workload,
        replay::{Figures, Local, PlainCaches, replay},
    },
};

/// Sixty titles whose GOPs differ in size, some far more popular than others.
fn workload() -> Workload {
    let random = &mut fastrand::Rng::with_seed(1);
    let videos = (0..60).map(|video| format!("v{video},20,2,{}\n", 1000 + 37 * video));
    let play = |n: u32| {
        format!(
            "{},{n},v{},{},12\n",
            n * 20,
            (random.f64().powi(3) * 60.0) as u32,
            random.u8(0..2) * random.u8(0..30)
        )
    };
    let catalog = format!(
        "video,gops,duration_s,bytes\n{}",
        videos.collect::<String>()
    );
    let plays = format!(
        "time_s,session,video,start_s,watched_s\n{}",
        (0..1500).map(play).collect::<String>()
    );
    Workload::parse(catalog.as_bytes(), plays.as_bytes()).unwrap()
}

fn settings(policy: Policy, capacity: Bytes) -> Settings {
    let overrides = Overrides {
        policy: Some(policy),
        capacity: Some(capacity),
        origin_rate: Some(8000),
        origin_latency: Some(Duration::from_millis(300)),
        max_shift: Some(Duration::ZERO),
        ..Overrides::default()
    };
    overrides.resolve().unwrap()
}

fn figures(workload: &Workload, policy: Policy, capacity: Bytes) -> Figures {
    let settings = settings(policy, capacity);
    replay(
        workload,
        settings.rules,
        &mut Local::new(settings),
        &mut |_| {},
    )
    .unwrap()
}

fn answer(workload: &Workload, policy: Policy, capacity: Bytes) -> Answer {
    let baseline = Baseline::new(
        workload,
        None,
        settings(policy, capacity).rules,
        &[capacity],
        capacity,
    )
    .unwrap();
    let figures = figures(workload, policy, capacity);
    Answer {
        policy: policy.name(),
        gains: [(); 2].map(|()| baseline.gain(capacity, &figures)),
        traffic: [(); 2].map(|()| baseline.traffic(&figures)),
        by_capacity: Vec::new(),
        plain: baseline.plain,
        span: workload.span,
        is_estimate: false,
        config: String::new(),
    }
}

#[test]
fn plain_caches_cost_what_the_engines_lru_does_at_each_size() {
    let (workload, capacities) = (workload(), [20_000, 300_000, 9_000_000]);
    let plain = PlainCaches::replay(
        &workload,
        settings(Policy::Lru, 1).rules,
        &capacities,
        300_000,
    )
    .unwrap();
    for capacity in capacities {
        let (lru, cost) = (
            figures(&workload, Policy::Lru, capacity),
            plain.cost(capacity),
        );
        assert_eq!(cost.origin_bytes, lru.origin_bytes as f64);
        assert!(
            (cost.wait_s - lru.wait_s).abs() < 1e-6,
            "{cost:?} {}",
            lru.wait_s
        );
        assert_eq!(plain.fetched == lru.traffic, capacity == 300_000);
    }
}

#[test]
fn plain_cache_with_the_disk_that_is_named_does_as_well_and_a_smaller_one_does_not() {
    let workload = workload();
    let answer = answer(&workload, Policy::Balanced, 300_000);
    assert!(
        answer.headline().starts_with("Worth trying: "),
        "{}",
        answer.headline()
    );
    let own = answer.gains[0].own.wait_s;
    let size = answer.plain.smallest(|cost| cost.wait_s <= own).unwrap();
    let waits = [size, size - size / 20].map(|size| figures(&workload, Policy::Lru, size).wait_s);
    assert!(waits[0] <= own && own < waits[1], "{waits:?} {own}");
    let [.., disk] = answer.measures();
    let more = crate::model::units::show_bytes(size - 300_000);
    assert!(disk.changes[0].text.starts_with(&format!("{more} more")));
}

#[test]
fn no_gain_is_said_plainly_with_its_cause() {
    let answer = answer(&workload(), Policy::Balanced, 9_000_000);
    assert!(
        answer.headline().starts_with("No gain"),
        "{}",
        answer.headline()
    );
    assert!(answer.remarks()[0].contains("the first time"));
    assert_eq!(answer.measures()[0].changes[0].text, "the same");
}

#[test]
fn sample_in_which_nothing_is_gained_shows_no_gain_for_the_whole() {
    let (workload, capacity) = (workload(), 300_000);
    let sample = Sample::one_in(&workload, 3).unwrap();
    assert_eq!(sample.workload.catalog.video_count(), 20);
    let rules = settings(Policy::Lru, 1).rules;
    let baseline = Baseline::new(&workload, Some(&sample), rules, &[capacity], capacity).unwrap();
    let on_sample = figures(&sample.workload, Policy::Lru, sample.shrink(capacity));
    let (gain, whole) = (
        baseline.gain(capacity, &on_sample),
        figures(&workload, Policy::Lru, capacity),
    );
    assert!(
        (gain.own.origin_bytes - whole.origin_bytes as f64).abs() < 1.0
            && gain.worth().abs() < 1e-9
    );
    assert_eq!(baseline.traffic(&on_sample), whole.traffic);
}
