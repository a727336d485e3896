//! The cache beside its baseline, and why room is unused.

use super::*;

/// Origin bytes and seconds of waiting, each for the plain cache and for this one.
fn gain(scene: &Scene) -> [(f64, f64); 2] {
    let gain = scene.cache.stats().gain;
    [gain.origin_bytes, gain.wait_s].map(|compared| (compared.plain, compared.own))
}

#[test]
fn lru_gains_nothing_over_itself_even_across_a_restart() {
    let mut scene = Scene::new(Policy::Lru, 500);
    scene.play("ann", 0..8);
    scene.play("bob", 4..8);
    assert_eq!(gain(&scene), [(800.0, 800.0), (2.0, 2.0)]);
    scene.restart();
    scene.play("cy", 5..9);
    assert_eq!(gain(&scene), [(100.0, 100.0), (0.0, 0.0)]);
}

#[test]
fn prefetch_costs_its_bytes_and_spares_the_wait() {
    let mut scene = Scene::new(Policy::Deca, 10_000);
    scene.cache.set_watched(scene.now, true);
    scene.serve("gone", 0);
    scene.replan();
    scene.obey();
    assert_eq!(gain(&scene), [(0.0, 200.0), (2.0, 2.0)]);
    scene.play("ann", 0..2);
    assert_eq!(gain(&scene), [(200.0, 200.0), (4.0, 2.0)]);
}

#[test]
fn lead_in_of_an_early_start_is_not_charged_to_the_plain_cache() {
    let mut scene = Scene::new(Policy::Lru, 10_000);
    scene.play("ann", 10..12);
    assert_eq!(scene.serve("bob", 13).gop, 10);
    scene.play("bob", 10..14);
    assert_eq!(gain(&scene), [(300.0, 400.0), (4.0, 2.0)]);
}

#[test]
fn what_the_edge_had_before_is_no_gain_and_what_it_loses_is_no_loss() {
    let mut scene = Scene::new(Policy::Lru, 10_000);
    scene.hit("", 5);
    scene.hit("", 5);
    assert_eq!(gain(&scene)[0], (0.0, 0.0));
    scene.miss(5);
    assert_eq!(gain(&scene)[0], (100.0, 100.0));
}

#[test]
fn unused_room_has_its_reason() {
    let reason = |capacity, act: fn(&mut Scene)| {
        let mut scene = Scene::new(Policy::Lru, capacity);
        act(&mut scene);
        scene.cache.unused_room()
    };
    assert_eq!(reason(300, |it| _ = it.store(0..5)), None);
    assert_eq!(
        reason(900, |it| _ = it.store(0..5)),
        Some(UnusedRoom::LittleTraffic)
    );
    assert_eq!(reason(50, |it| _ = it.miss(0)), Some(UnusedRoom::TooLarge));
    let lose = |scene: &mut Scene| {
        scene.store(0..2);
        scene.report(Event::Lost(copy(scene.gop(0), 0, 100)));
    };
    assert_eq!(reason(900, lose), Some(UnusedRoom::EdgeDrops));
}
