//! The engine and the planner in one process, under criterion.
//!
//! `cargo bench --bench engine -- [FILTER]`. `docs/performance.md` has the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod site;

use std::{
    sync::LazyLock,
    thread,
    time::{Duration, Instant},
};

use criterion::{Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use cuepoint::internals::{
    engine::{Cache, CacheAccess, PlanJob, snapshot::Snapshot},
    policy::Policy,
};
use site::{Origin, Site};

/// The same allocator as the binary's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

static MILLION: LazyLock<Origin> = LazyLock::new(|| Origin::new(1_000_000));
static TEN_MILLION: LazyLock<Origin> = LazyLock::new(|| Origin::new(10_000_000));

fn decisions(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("decisions");
    group.throughput(Throughput::Elements(site::BATCH as u64));
    for policy in [Policy::Deca, Policy::Lru, Policy::S3Fifo, Policy::Balanced] {
        let mut site = None;
        group.bench_function(policy.name(), |bencher| {
            let site = site.get_or_insert_with(|| Site::full(&MILLION, policy));
            bencher.iter_custom(|batches| site.run(batches));
        });
    }
}

/// Each thread has a cache of its own, and they share the catalogue.
fn threads(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("threads");
    group.sampling_mode(SamplingMode::Flat).sample_size(20);
    for count in [1, 2] {
        let mut sites = Vec::new();
        group.throughput(Throughput::Elements((count * site::BATCH) as u64));
        group.bench_function(count.to_string(), |bencher| {
            sites.resize_with(count, || Site::full(&MILLION, Policy::Deca));
            bencher.iter_custom(|batches| {
                thread::scope(|scope| {
                    let running = sites
                        .iter_mut()
                        .map(|site| scope.spawn(move || site.run(batches)));
                    let running: Vec<_> = running.collect();
                    running
                        .into_iter()
                        .map(|site| site.join().unwrap())
                        .max()
                        .unwrap()
                })
            });
        });
    }
}

/// A whole round: forgetting what has faded, copying demand, planning and applying.
fn plans(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("plans");
    group.sampling_mode(SamplingMode::Flat).sample_size(10);
    for (name, origin, policy) in [
        ("deca/1M", &MILLION, Policy::Deca),
        ("deca/10M", &TEN_MILLION, Policy::Deca),
        ("balanced/10M", &TEN_MILLION, Policy::Balanced),
    ] {
        let mut site = None;
        group.bench_function(name, |bencher| {
            let site =
                site.get_or_insert_with(|| Site::full(origin, policy).with_demand_everywhere());
            bencher.iter(|| round(&mut site.cache));
        });
    }
}

fn round(cache: &mut impl CacheAccess) {
    let now = cache.with_lock(|cache| cache.now() + cache.settings().replan_interval);
    let job = PlanJob::if_due(cache, now).or_else(|| PlanJob::to_apply(cache, now));
    job.map(|job| job.run().apply(cache, now));
}

/// Times each turn, which is how long a server would hold the cache's lock.
struct Timed<'a> {
    cache: &'a mut Cache,
    lock_holds: Vec<Duration>,
}

impl CacheAccess for Timed<'_> {
    fn with_lock<T>(&mut self, step: impl FnOnce(&mut Cache) -> T) -> T {
        let began = Instant::now();
        let result = step(self.cache);
        self.lock_holds.push(began.elapsed());
        result
    }
}

/// Criterion gives a mean, so the longest holds of the lock are printed beside it.
fn lock_holds(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("lock_holds");
    group.sampling_mode(SamplingMode::Flat).sample_size(10);
    let snapshot: fn(&mut Timed<'_>) = |cache| _ = Snapshot::take(cache);
    for (name, policy, work) in [
        (
            "plan",
            Policy::Deca,
            (|cache| round(cache)) as fn(&mut Timed<'_>),
        ),
        ("checkpoint/deca", Policy::Deca, snapshot),
        ("checkpoint/s3fifo", Policy::S3Fifo, snapshot),
        ("checkpoint/balanced", Policy::Balanced, snapshot),
    ] {
        let (mut site, mut lock_holds) = (None, Vec::new());
        group.bench_function(name, |bencher| {
            let site = site
                .get_or_insert_with(|| Site::full(&TEN_MILLION, policy).with_demand_everywhere());
            let mut timed = Timed {
                cache: &mut site.cache,
                lock_holds: Vec::new(),
            };
            bencher.iter(|| work(&mut timed));
            lock_holds.append(&mut timed.lock_holds);
        });
        lock_holds.sort_unstable();
        if let Some(longest) = lock_holds.last() {
            let (count, rare) = (
                lock_holds.len(),
                lock_holds[lock_holds.len() * 9999 / 10_000],
            );
            let over = lock_holds
                .iter()
                .filter(|with_lock| with_lock.as_micros() > 2000)
                .count();
            println!(
                "{count} lock_holds: p99.99 {rare:.0?}, longest {longest:.2?}, {over} over 2 ms\n"
            );
        }
    }
}

criterion_group!(benches, decisions, threads, plans, lock_holds);
criterion_main!(benches);
