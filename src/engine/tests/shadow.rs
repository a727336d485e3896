use super::*;
use crate::model::Mode;

fn shadow(policy: Policy, capacity: Bytes) -> Settings {
    Settings {
        shadow: true,
        ..settings(policy, capacity)
    }
}

#[test]
fn shadow_counts_what_would_have_been_and_orders_nothing() {
    let mut scene = Scene::with(shadow(Policy::Lru, 200));
    scene.cache.set_watched(scene.now, true);
    for gop in [0, 1, 0, 2, 1] {
        let admission = scene.miss(gop);
        assert_eq!(admission.verdict, Verdict::NoAdvice);
        assert!(admission.evictions.is_empty() && !scene.cache.has_commands());
    }
    scene.hit("", 0);
    let stats = scene.cache.stats();
    assert_eq!(
        (
            stats.hit_bytes.total(),
            stats.origin_bytes(),
            stats.evictions.l1
        ),
        (100, 500, 3)
    );
    assert_eq!(
        (stats.actual.hit_bytes, stats.actual.miss_bytes),
        (100, 500)
    );
    assert_eq!((stats.actual.start_hits, stats.actual.start_misses), (1, 2));
}

#[test]
fn shadow_pays_for_its_prefetches_and_early_starts() {
    let mut scene = Scene::with(shadow(Policy::Deca, 1000));
    scene.serve("", 0);
    scene.replan();
    assert_eq!(scene.held_in(Level::L2), [0, 1]);
    assert_eq!(scene.serve("", 3).mode, Mode::Early);
    assert_eq!(
        (
            scene.cache.stats().prefetched_bytes.l2,
            scene.cache.stats().origin_bytes()
        ),
        (200, 300)
    );
}

#[test]
fn leaving_shadow_keeps_demand_and_waits_for_the_real_disk() {
    let mut scene = Scene::with(shadow(Policy::Deca, 1000));
    scene.cache.set_watched(scene.now, true);
    scene.serve("", 0);
    scene.replan();
    scene
        .cache
        .reconfigure(scene.now, settings(Policy::Deca, 1000));
    let job = PlanJob::if_due(&mut scene.cache, scene.now).unwrap();
    job.run().apply(&mut scene.cache, scene.now);
    scene.cache.tick(scene.now);
    assert_eq!(
        (scene.cache.occupancy().objects, scene.counts(0).0),
        (0, 1.0)
    );
    assert!(scene.cache.mark().epoch > EPOCH && !scene.cache.has_commands());

    let listing = scene.cache.begin_listing();
    let disk = vec![copy(scene.gop(0), 0, 100)];
    listing.reconcile(&mut scene.cache, scene.now, disk);
    assert_eq!(indexes(&scene.cache.take_commands()), [1]);
}
