use super::*;
use crate::engine::snapshot::Restart;

#[test]
fn crash_keeps_pending_commands_and_orders_no_new_one_until_the_edge_has_said_what_it_holds() {
    let mut scene = Scene::new(Policy::Deca, 1000);
    scene.store([5, 6]);
    scene.serve("", 0);
    scene.cache.set_watched(scene.now, true);
    scene.replan();
    let prefetches = scene.cache.take_commands();
    let stale = scene.cache.evict(scene.now, Target::Bytes(1)).evictions;

    scene.cache = Cache::restore(
        Snapshot::take(&mut scene.cache),
        Restart::Crashed { epoch: 9000 },
    );
    scene.cache.set_watched(scene.now, true);
    scene.replan();
    assert_eq!(scene.cache.mark().epoch, 9000);
    let pending = [indexes(&prefetches), indexes(&stale)].concat();
    assert_eq!(indexes(&scene.cache.take_commands()), pending);

    // Before the crash, the edge did one prefetch, and was told to store GOP 5 again.
    let disk = [(0, prefetches[0].sequence), (5, 8000), (6, 0)];
    let disk = disk.map(|(gop, generation)| copy(scene.gop(gop), generation, 100));
    let listing = scene.cache.begin_listing();
    assert!(
        listing
            .reconcile(&mut scene.cache, scene.now, disk.into())
            .evictions
            .is_empty()
    );
    // The other prefetch is still pending, so it is not ordered a second time.
    assert!(scene.cache.take_commands().is_empty());
    assert_eq!(
        (scene.held_in(Level::L2), scene.held_in(Level::L1)),
        (vec![0], vec![5, 6])
    );
}

#[test]
fn idle_ticks_leave_the_revision_as_it_is() {
    let mut scene = Scene::new(Policy::Lru, 1000);
    scene.miss(1);
    let revision = scene.cache.revision();
    scene.wait(Duration::from_secs(1));
    assert_eq!(scene.cache.revision(), revision);
    scene.wait(scene.cache.settings().fill_timeout);
    assert!(scene.cache.revision() > revision);
}
