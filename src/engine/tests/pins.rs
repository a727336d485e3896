//! An operator's pins and purges.

use super::*;
use crate::model::{Video, fixtures::video_spec};

fn pin(id: &str, gops: usize, change: impl FnOnce(&mut PinSpec)) -> Pin {
    let mut spec = PinSpec {
        kind: PinKind::Pin,
        renditions: Vec::new(),
        first: None,
        until: None,
        waits_for_prefetch_hours: false,
    };
    change(&mut spec);
    Pin::new(
        &Video::new(&video_spec(id, &vec![100; gops])).unwrap(),
        spec,
    )
}

fn watched(settings: Settings) -> Scene {
    let mut scene = Scene::with(settings);
    scene.cache.set_watched(scene.now, true);
    scene
}

#[test]
fn pin_is_fetched_and_outlasts_any_traffic_and_a_restart_until_it_expires() {
    for policy in Policy::ALL {
        let mut scene = watched(settings(policy, 1000));
        let pin = pin("p", 50, |spec| {
            spec.first = Some(Duration::from_secs(3));
            spec.until = Some(Time::ZERO + Duration::from_hours(1));
        });
        scene.cache.pin(scene.now, pin).unwrap();
        assert_eq!(scene.obey(), ["/p/0", "/p/1", "/p/2"]);
        scene.play("ann", 0..50);
        scene.restart();
        scene.play("bob", 50..100);
        scene.cache.evict(scene.now, Target::Bytes(1000));
        let occupancy = scene.cache.occupancy();
        assert_eq!(
            (occupancy.pinned_bytes, occupancy.objects),
            (300, 3),
            "{policy}"
        );

        scene.wait(Duration::from_hours(1));
        assert!(scene.cache.pins().is_empty());
        assert_eq!(scene.cache.evict(scene.now, Target::Bytes(1000)).freed, 300);
    }
}

#[test]
fn pin_that_cannot_fit_is_refused_and_its_own_older_pin_does_not_count_against_it() {
    let mut scene = Scene::new(Policy::Deca, 1000);
    scene.cache.pin(scene.now, pin("p", 6, |_| {})).unwrap();
    let refusal = scene.cache.pin(scene.now, pin("q", 5, |_| {})).unwrap_err();
    assert!(
        refusal
            .problem
            .contains("needs 500 B, and other pins have 600 B"),
        "{refusal}"
    );
    assert!(
        scene
            .cache
            .pin(scene.now, pin("p", 10, |_| {}))
            .unwrap()
            .is_some()
    );
    let warm = pin("p", 10, |spec| spec.kind = PinKind::Warm);
    assert!(scene.cache.pin(scene.now, warm).unwrap().is_none());
    assert_eq!(scene.cache.unpin(scene.now, "p").len(), 2);
    scene.cache.pin(scene.now, pin("q", 10, |_| {})).unwrap();
}

#[test]
fn warming_waits_for_the_prefetch_hours_only_if_told_to() {
    let mut scene = watched(Settings {
        prefetch_hours: Some("01:00-02:00".parse().unwrap()),
        ..settings(Policy::Lru, 1000)
    });
    let later = pin("later", 1, |spec| spec.waits_for_prefetch_hours = true);
    scene.cache.pin(scene.now, later).unwrap();
    scene.cache.pin(scene.now, pin("now", 1, |_| {})).unwrap();
    assert_eq!(scene.obey(), ["/now/0"]);
    scene.wait(Duration::from_hours(1));
    assert_eq!(scene.obey(), ["/later/0"]);
}

#[test]
fn object_that_the_origin_refuses_is_asked_for_less_and_less_often() {
    let mut scene = watched(settings(Policy::Lru, 1000));
    scene.cache.pin(scene.now, pin("p", 1, |_| {})).unwrap();
    let mut tries = 0;
    for _ in 0..3600 {
        for command in scene.cache.take_commands() {
            tries += 1;
            scene.report(Event::FillFailed(copy(
                command.object,
                command.sequence,
                100,
            )));
        }
        scene.wait(Duration::from_secs(1));
    }
    assert!((10..20).contains(&tries), "{tries}");
}

#[test]
fn pin_moves_to_a_new_version_of_its_video() {
    let (mut scene, old) = (watched(settings(Policy::Lru, 1000)), pin("p", 2, |_| {}));
    scene.cache.pin(scene.now, old.clone()).unwrap();
    scene.obey();
    let new = Video::new(&video_spec("p", &[100; 3])).unwrap();
    scene.cache.repin(scene.now, &new);
    scene.cache.retire(
        scene.now,
        &Retired::wholly(&old.parts[0].rendition, Fate::Outdated),
    );
    let mut fetched = scene.obey();
    scene.wait(Duration::from_secs(5));
    fetched.extend(scene.obey());
    fetched.sort();
    assert_eq!(fetched, ["/p/0", "/p/1", "/p/2"]);
}

#[test]
fn purge_is_pending_until_the_edge_has_evicted_even_what_was_still_arriving() {
    let mut scene = watched(settings(Policy::Lru, 1000));
    scene.store([1, 2, 3]);
    let arriving = generation(&scene.miss(4));
    let is_even = |object: &Object| object.part().unwrap().index.is_multiple_of(2);
    let mut purge = Purge::begin(&mut scene.cache, scene.now, &is_even, Vec::new());
    assert_eq!((purge.objects, purge.pending(&mut scene.cache)), (2, 2));
    scene.obey();
    assert_eq!(purge.pending(&mut scene.cache), 1);
    let evictions = scene.filled(4, arriving, 100);
    assert_eq!(purge.pending(&mut scene.cache), 1);
    scene.acknowledge(&evictions);
    assert_eq!(purge.pending(&mut scene.cache), 0);
    assert_eq!(scene.held_in(Level::L1), [1, 3]);
}
