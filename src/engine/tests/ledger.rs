use super::*;
use crate::{
    engine::storage::RESEND_AFTER,
    model::{
        Mode, Size,
        fixtures::{first_rendition, video_spec},
    },
};

#[test]
fn gop_counts_as_held_only_once_confirmed() {
    let mut scene = Scene::new(Policy::Lru, 1000);
    let admissions = [scene.miss(4), scene.miss(5)];
    assert_eq!(scene.cache.occupancy().reserved_bytes, 200);
    assert_eq!(scene.serve("", 4).mode, Mode::Wait);

    scene.filled(4, generation(&admissions[0]), 100);
    scene.filled(5, generation(&admissions[1]), 100);
    assert_eq!(scene.cache.occupancy().reserved_bytes, 0);
    assert_eq!(scene.serve("", 4).mode, Mode::Immediate);
}

#[test]
fn least_recently_used_goes_first() {
    let mut scene = Scene::new(Policy::Lru, 300);
    scene.store(1..=3);
    scene.hit("", 1);
    assert_eq!(scene.store(4..=6), [2, 3, 1]);
}

#[test]
fn second_miss_on_a_filling_gop_reserves_nothing_more() {
    let mut scene = Scene::new(Policy::Lru, 1000);
    let (first, second) = (scene.miss(1), scene.miss(1));
    assert_eq!(
        (second.verdict, second.reason),
        (first.verdict, Reason::AlreadyFilling)
    );
    assert_eq!(scene.cache.occupancy().reserved_bytes, 100);
}

#[test]
fn failed_fill_returns_its_reservation() {
    let mut scene = Scene::new(Policy::Lru, 100);
    let admission = scene.miss(1);
    assert_eq!(scene.miss(2).reason, Reason::NoRoom);
    scene.report(Event::FillFailed(copy(
        scene.gop(1),
        generation(&admission),
        100,
    )));
    assert_eq!(scene.miss(2).reason, Reason::Recent);
}

#[test]
fn silent_fill_times_out_and_is_ordered_out() {
    let mut scene = Scene::new(Policy::Lru, 100);
    let slow = scene.miss(1);
    scene.wait(scene.cache.settings().fill_timeout);
    let next = scene.miss(2);
    assert_eq!(
        (next.reason, indexes(&next.evictions)),
        (Reason::Recent, vec![1])
    );

    scene.acknowledge(&next.evictions);
    assert_eq!(indexes(&scene.filled(1, generation(&slow), 100)), [1]);
}

#[test]
fn fill_larger_than_its_reservation_evicts_the_difference() {
    let mut scene = Scene::new(Policy::Lru, 300);
    scene.store(1..=2);
    let admission = scene.miss(3);
    assert_eq!(indexes(&scene.filled(3, generation(&admission), 150)), [1]);
    assert_eq!(scene.cache.occupancy().held_bytes.l1, 250);
}

#[test]
fn object_larger_than_the_cache_evicts_nothing_else() {
    let mut scene = Scene::new(Policy::Lru, 300);
    scene.store(1..=2);
    let huge = Access {
        size: Some(301),
        ..access(plain("/huge"), "")
    };
    assert_eq!(scene.cache.admit(scene.now, huge).reason, Reason::TooLarge);

    let admission = scene.miss(3);
    assert_eq!(indexes(&scene.filled(3, generation(&admission), 301)), [3]);
    assert_eq!(scene.held_in(Level::L1), [1, 2]);
}

#[test]
fn held_object_that_proves_larger_than_the_cache_evicts_nothing_else() {
    let mut scene = Scene::new(Policy::Lru, 300);
    scene.store(1..=3);
    assert_eq!(indexes(&scene.filled(3, 0, 301)), [3]);
    assert_eq!(scene.held_in(Level::L1), [1, 2]);
}

#[test]
fn first_fill_corrects_an_estimated_size() {
    let mut scene = Scene::new(Policy::Lru, 1000);
    let mut spec = video_spec("a", &[100]);
    spec.renditions[0].gops[0].size = Size::Estimated(500);
    scene.video = first_rendition(&spec);
    scene.store([0]);
    assert_eq!(scene.video.size(0), Size::Measured(100));
}

#[test]
fn eviction_in_a_lost_reply_comes_again_until_acknowledged() {
    let mut scene = Scene::new(Policy::Lru, 100);
    scene.store([1]);
    let lost = scene.miss(2).evictions;
    let ping = |scene: &mut Scene| scene.cache.report(scene.now, 0, &mut Vec::new()).evictions;
    assert!(ping(&mut scene).is_empty());

    scene.wait(RESEND_AFTER);
    let again = ping(&mut scene);
    assert_eq!(
        (indexes(&again), again[0].sequence),
        (vec![1], lost[0].sequence)
    );

    scene.acknowledge(&again);
    scene.wait(RESEND_AFTER);
    assert!(ping(&mut scene).is_empty());
}

#[test]
fn stale_eviction_is_outranked_by_a_new_admission_and_not_resent() {
    let mut scene = Scene::new(Policy::Lru, 1000);
    scene.store([1]);
    let stale = scene.cache.evict(scene.now, Target::Bytes(1)).evictions;
    let admission = scene.miss(1);
    assert!(generation(&admission) > stale[0].sequence);
    assert_eq!(scene.cache.occupancy().backlog, 0);
}

#[test]
fn edge_that_never_acknowledges_is_told_to_pass() {
    let mut settings = settings(Policy::Lru, 100);
    settings.bounds.backlog = 3;
    let mut scene = Scene::with(settings);
    for gop in 1..=4 {
        let admission = scene.miss(gop);
        scene.filled(gop, generation(&admission), 100);
    }
    assert_eq!(scene.miss(5).reason, Reason::Backlog);
    scene.hit("", 6);
    assert_eq!(scene.cache.occupancy().backlog, 3);
}

#[test]
fn hit_on_an_unknown_key_is_adopted_and_later_joins_its_video() {
    let mut scene = Scene::new(Policy::Lru, 1000);
    for path in ["/a/7", "/a/8"] {
        let size = Some(100);
        scene.report(Event::Hit(Access {
            size,
            ..access(plain(path), "")
        }));
    }
    assert_eq!(scene.cache.occupancy().held_bytes.l1, 200);
    assert_eq!(scene.serve("", 7).mode, Mode::Immediate);
}

#[test]
fn unknown_key_is_reserved_at_the_size_of_those_before_it() {
    let mut scene = Scene::new(Policy::Lru, 1000);
    let first = scene.cache.admit(scene.now, access(plain("/x/1"), ""));
    scene.report(Event::Filled {
        copy: copy(plain("/x/1"), generation(&first), 30),
        fetched: true,
    });
    scene.cache.admit(scene.now, access(plain("/x/2"), ""));
    assert_eq!(scene.cache.occupancy().reserved_bytes, 30);
}

#[test]
fn unknown_keys_are_bounded_in_number() {
    let mut settings = settings(Policy::Lru, 1 << 30);
    settings.max_unlisted_objects = 2;
    let mut scene = Scene::with(settings);
    scene.report(Event::Hit(access(plain("/x/1"), "")));
    scene.report(Event::Hit(access(plain("/x/2"), "")));
    assert_eq!(
        indexes(&scene.report(Event::Hit(access(plain("/x/3"), "")))),
        [1]
    );
}

#[test]
fn evict_frees_bytes_a_key_or_a_video() {
    let mut scene = Scene::new(Policy::Lru, 1000);
    scene.store(1..=6);
    let (key, video) = (scene.gop(5), scene.whole_video());
    let mut evict = |target| {
        let evicted = scene.cache.evict(scene.now, target);
        (indexes(&evicted.evictions), evicted.freed)
    };
    assert_eq!(evict(Target::Bytes(101)), (vec![1, 2], 200));
    assert_eq!(evict(Target::Object(key)), (vec![5], 100));
    assert_eq!(evict(video), (vec![3, 4, 6], 300));
    assert_eq!(evict(Target::Bytes(1)), (vec![], 0));
}

#[test]
fn replaced_video_is_evicted_and_its_fill_under_way_too() {
    let mut scene = Scene::new(Policy::Lru, 1000);
    scene.store([1]);
    let under_way = scene.miss(2);
    scene
        .cache
        .retire(scene.now, &Retired::wholly(&scene.video, Fate::Outdated));
    assert_eq!(
        indexes(&scene.filled(2, generation(&under_way), 100)),
        [1, 2]
    );
    assert_eq!(scene.cache.occupancy().objects, 0);
}

#[test]
fn shrinking_evicts_in_order() {
    let mut scene = Scene::new(Policy::Lru, 500);
    scene.store(1..=5);
    scene.hit("", 2);
    scene
        .cache
        .reconfigure(scene.now, settings(Policy::Lru, 200));
    assert_eq!(indexes(&scene.cache.take_commands()), [1, 3, 4]);
}

#[test]
fn reconcile_adopts_forgets_and_keeps_what_was_filled_meanwhile() {
    let mut scene = Scene::new(Policy::Lru, 400);
    scene.store(1..=3);
    let listing = scene.cache.begin_listing();
    scene.store([4]);

    let inventory = [2, 7, 8, 9].map(|gop| copy(scene.gop(gop), 5000, 100));
    let outcome = listing.reconcile(&mut scene.cache, scene.now, inventory.into());
    assert_eq!((outcome.adopted, outcome.forgotten), (3, 2));
    assert_eq!(scene.held_in(Level::L1), [2, 4, 7, 8]);
    assert_eq!(indexes(&outcome.evictions), [9]);
    assert!(outcome.evictions[0].sequence > 5000);
}

#[test]
fn cue_points_are_the_gops_with_a_whole_window() {
    let mut scene = Scene::new(Policy::Lru, 1000);
    scene.store([0, 1, 2, 10, 20, 21, 99]);
    assert_eq!(
        scene.cache.cue_points(&scene.video, &[]),
        [0..=1, 20..=20, 99..=99]
    );
}
