use super::*;
use crate::model::{
    InitSpec, Size,
    fixtures::{first_rendition, video_spec},
};

const HOUR: Duration = Duration::from_hours(1);

/// Room for eight planned GOPs, with starts at 0, 40 and 80, in falling number.
fn scene_with(change: impl FnOnce(&mut Settings)) -> Scene {
    let mut settings = settings(Policy::Deca, 1000);
    change(&mut settings);
    let mut scene = Scene::with(settings);
    for gop in [0, 0, 0, 40, 40, 80] {
        scene.serve("", gop);
    }
    scene
}

/// Carries out commands until none is left. Returns what was prefetched.
fn obey(scene: &mut Scene) -> Vec<u32> {
    let mut prefetched = Vec::new();
    scene.cache.tick(scene.now);
    while scene.cache.has_commands() {
        let commands = scene.cache.take_commands();
        for (command, gop) in commands.iter().zip(indexes(&commands)) {
            if command.action == Action::Prefetch {
                scene.filled(gop, command.sequence, 100);
                prefetched.push(gop);
            }
        }
        scene.acknowledge(&commands);
    }
    prefetched
}

fn run_round(scene: &mut Scene) -> bool {
    let job = PlanJob::if_due(&mut scene.cache, scene.now);
    job.map(|job| job.run().apply(&mut scene.cache, scene.now))
        .is_some()
}

#[test]
fn plan_promotes_what_is_held_and_prefetches_the_rest_best_first() {
    let mut scene = scene_with(|_| {});
    scene.store([40, 41, 60]);
    scene.cache.set_watched(scene.now, true);
    let summary = scene.replan();
    assert_eq!((summary.bytes, summary.missing_bytes), (600, 400));
    assert_eq!(scene.held_in(Level::L2), [40, 41]);

    assert_eq!(obey(&mut scene), [0, 1, 80, 81]);
    assert_eq!(scene.held_in(Level::L2), [0, 1, 40, 41, 80, 81]);
    assert_eq!(scene.held_in(Level::L1), [60]);
    assert_eq!(scene.counts(1), (0.0, 0.0), "a prefetch is no demand");
}

#[test]
fn unfilled_l2_is_lent_to_l1_and_filled_by_passing_traffic() {
    let mut scene = scene_with(|_| {});
    scene.replan();
    assert!(!scene.cache.has_commands(), "nobody watches");
    assert!(scene.store(10..20).is_empty());
    assert_eq!(scene.store([40, 41]), [10, 11]);
    assert_eq!(
        scene.store(20..30),
        [12, 13, 14, 15, 16, 17, 18, 19, 20, 21]
    );
    assert_eq!(scene.held_in(Level::L2), [40, 41]);
}

#[test]
fn what_a_new_plan_drops_goes_to_the_cold_end_of_l1() {
    let mut scene = scene_with(|settings| settings.l1_share = Some(0.6));
    scene.store([10, 11, 12, 13, 14, 15, 0, 1, 40, 41]);
    scene.replan();
    (0..9).for_each(|_| _ = scene.serve("", 80));
    let summary = scene.replan();
    assert_eq!((summary.added_bytes, summary.removed_bytes), (200, 200));
    assert_eq!(scene.store(20..23), [41, 40, 10]);
}

#[test]
fn prefetch_keeps_to_its_budget_for_each_round() {
    let mut scene = scene_with(|settings| settings.prefetch_budget = Some(350));
    scene.cache.set_watched(scene.now, true);
    scene.replan();
    assert_eq!(obey(&mut scene), [0, 1, 40]);
    scene.replan();
    assert!(obey(&mut scene).is_empty());
    scene.wait(HOUR);
    run_round(&mut scene);
    assert_eq!(obey(&mut scene), [41, 80, 81]);
}

#[test]
fn prefetch_waits_for_its_hours() {
    let mut scene = scene_with(|settings| settings.prefetch_hours = "02:00-03:00".parse().ok());
    scene.cache.set_watched(scene.now, true);
    scene.replan();
    scene.wait(HOUR);
    assert!(obey(&mut scene).is_empty());
    scene.wait(HOUR);
    assert_eq!(obey(&mut scene).len(), 6);
}

#[test]
fn timed_plan_is_skipped_while_demand_has_barely_moved() {
    let mut scene = scene_with(|settings| settings.replan_threshold = 0.2);
    assert!(!run_round(&mut scene), "not due");
    let mut round_after = |starts| {
        scene.wait(HOUR);
        (0..starts).for_each(|_| _ = scene.serve("", 7));
        run_round(&mut scene)
    };
    assert_eq!(
        [0, 0, 1, 1].map(&mut round_after),
        [true, false, false, true]
    );
    assert_eq!(
        (scene.cache.stats().plans, scene.cache.stats().plans_skipped),
        (2, 2)
    );
}

#[test]
fn dry_run_changes_nothing() {
    let mut scene = scene_with(|_| {});
    scene.store([0, 1]);
    let plan = PlanJob::to_preview(&mut scene.cache, scene.now)
        .unwrap()
        .run();
    assert_eq!(plan.preview(&mut scene.cache).missing_bytes, 400);
    assert!(scene.cache.plan().is_none() && scene.held_in(Level::L2).is_empty());
}

#[test]
fn video_deleted_while_its_plan_was_made_is_not_prefetched() {
    let mut scene = scene_with(|_| {});
    scene.cache.set_watched(scene.now, true);
    let job = PlanJob::to_apply(&mut scene.cache, scene.now).unwrap();
    scene
        .cache
        .retire(scene.now, &Retired::wholly(&scene.video, Fate::Outdated));
    job.run().apply(&mut scene.cache, scene.now);
    assert!(obey(&mut scene).is_empty());
}

#[test]
fn live_video_stays_in_l1_and_survives_its_next_playlist() {
    let mut scene = Scene::new(Policy::Deca, 1000);
    let mut spec = video_spec("a", &[100; 4]);
    spec.live = true;
    scene.video = first_rendition(&spec);
    scene.serve("", 0);
    scene.store(0..2);
    assert_eq!(scene.replan().objects, 0);

    scene
        .cache
        .retire(scene.now, &Retired::wholly(&scene.video, Fate::Behind));
    assert_eq!(Arc::strong_count(&scene.video), 1);
    spec.renditions[0].gops.remove(0);
    scene.video = first_rendition(&spec);
    assert_eq!(scene.held_in(Level::L1), [0]);
}

#[test]
fn init_object_is_planned_before_the_gops_that_need_it() {
    let mut scene = Scene::new(Policy::Deca, 1000);
    let mut spec = video_spec("a", &[100; 4]);
    spec.renditions[0].inits.push(InitSpec {
        key: Key::new("/a/4"),
        first_gop: 0,
        size: Size::Exact(100),
    });
    scene.video = first_rendition(&spec);
    let start = scene.serve("", 0);
    assert_eq!(scene.to_fetch(0, &start), [4, 0, 1]);
    scene.cache.set_watched(scene.now, true);
    scene.replan();
    assert_eq!(obey(&mut scene), [4, 0, 1]);
}

#[test]
fn change_to_lru_keeps_every_object() {
    let mut scene = scene_with(|_| {});
    scene.store([0, 1, 9]);
    scene.replan();
    scene
        .cache
        .reconfigure(scene.now, settings(Policy::Lru, 1000));
    assert_eq!(scene.held_in(Level::L1), [0, 1, 9]);
    assert!(
        !scene.cache.has_commands() && PlanJob::to_preview(&mut scene.cache, scene.now).is_none()
    );
}
