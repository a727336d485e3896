//! What every policy owes, and what sets each apart.

use super::*;
use crate::engine::snapshot::Restart;

/// Room for 40 GOPs, of which 16 for prefixes. A sample is half of the ten videos.
fn small(policy: Policy) -> Settings {
    Settings {
        prefix_share: 0.4,
        eviction_sample: 5,
        ..settings(policy, 4000)
    }
}

/// Viewers of ten videos and of unlisted keys. Returns the keys that were evicted.
fn traffic(scene: &mut Scene, seed: u64, viewers: u32) -> Vec<Key> {
    let videos: Vec<_> = (0..10)
        .map(|id| rendition(&id.to_string(), &[100; 30]))
        .collect();
    let (mut random, mut victims) = (fastrand::Rng::with_seed(seed), Vec::new());
    for viewer in 0..viewers {
        scene.wait(Duration::from_secs(random.u64(..40)));
        scene.video = videos[random.usize(..10).min(random.usize(..10))].clone();
        let (session, first) = (format!("{}", viewer % 7), random.u32(..3) * 10);
        scene.serve(&session, first);
        let gops = (first..first + random.u32(1..10)).map(|gop| scene.gop(gop));
        for object in gops
            .chain([plain(&format!("/x/{}", random.u8(..9)))])
            .collect::<Vec<_>>()
        {
            scene.wait(Duration::from_millis(random.u64(..3000)));
            let access = Access {
                size: Some(100),
                ..access(object.clone(), &session)
            };
            if scene.cache.storage().ledger().holds(object.fingerprint()) {
                scene.report(Event::Hit(access));
                continue;
            }
            let admission = scene.cache.admit(scene.now, access);
            scene.acknowledge(&admission.evictions);
            if let Verdict::Store { generation, .. } = admission.verdict {
                scene.report(Event::Filled {
                    copy: copy(object, generation, 100),
                    fetched: true,
                });
            }
            victims.extend(
                admission
                    .evictions
                    .iter()
                    .map(|command| command.object.key()),
            );
        }
        if viewer % 25 == 24 && scene.cache.settings().planner().is_some() {
            scene.replan();
        }
    }
    victims
}

#[test]
fn every_policy_goes_on_after_a_restart_as_it_would_have() {
    for policy in Policy::ALL {
        let mut steady = Scene::with(small(policy));
        traffic(&mut steady, 1, 90);
        let cache = Cache::restore(Snapshot::take(&mut steady.cache), Restart::Clean);
        let mut restarted = Scene {
            cache,
            video: steady.video.clone(),
            now: steady.now,
        };
        let expected = traffic(&mut steady, 2, 300);
        assert!(expected.len() > 100, "{policy}: {}", expected.len());
        assert!(traffic(&mut restarted, 2, 300) == expected, "{policy}");
    }
}

#[test]
fn every_policy_takes_over_from_every_other_and_can_be_emptied() {
    for (before, after) in Policy::ALL
        .into_iter()
        .flat_map(|before| Policy::ALL.map(|after| (before, after)))
    {
        let mut scene = Scene::with(small(before));
        traffic(&mut scene, 1, 90);
        scene.cache.reconfigure(scene.now, small(after));
        assert_eq!(scene.cache.occupancy().objects, 40, "{before}");
        assert_eq!(
            scene
                .cache
                .evict(scene.now, Target::Bytes(Bytes::MAX))
                .freed,
            4000,
            "{before} to {after}"
        );
    }
}

#[test]
fn damaged_memory_does_no_harm() {
    for policy in Policy::ALL {
        let mut scene = Scene::with(small(policy));
        traffic(&mut scene, 1, 90);
        let (mut snapshot, mut random) = (
            Snapshot::take(&mut scene.cache),
            fastrand::Rng::with_seed(3),
        );
        let marks = snapshot.held.iter_mut().map(|(_, mark)| mark);
        for word in snapshot
            .policy_memory
            .iter_mut()
            .skip(150)
            .chain(marks)
            .step_by(3)
        {
            *word = random.u64(..);
        }
        scene.cache = Cache::restore(snapshot, Restart::Clean);
        traffic(&mut scene, 2, 300);
        let held = scene.cache.occupancy().objects as Bytes;
        let freed = scene
            .cache
            .evict(scene.now, Target::Bytes(Bytes::MAX))
            .freed;
        assert_eq!((held, freed), (40, 4000), "{policy}");
    }
}

#[test]
fn planners_of_the_deca_paper_hold_what_their_rules_say() {
    let planned = |policy, capacity| {
        let mut scene = Scene::with(Settings {
            l1_share: Some(0.0),
            ..settings(policy, capacity)
        });
        for gop in [11, 11, 11, 41, 42, 70] {
            scene.serve("", gop);
        }
        scene.replan();
        let plan = scene.cache.plan().unwrap();
        plan.parts()
            .iter()
            .map(|part| part.index)
            .collect::<Vec<_>>()
    };
    assert_eq!(planned(Policy::Wgop, 100), [11]);
    assert_eq!(planned(Policy::Wgop, 900), [11, 70, 42, 41]);
    // Segments of four GOPs: every prefix comes before any suffix, which grows from its front.
    assert_eq!(planned(Policy::Papa, 500), [8, 9, 40, 41]);
    assert_eq!(
        planned(Policy::Papa, 900),
        [8, 9, 40, 41, 68, 69, 10, 11, 42]
    );
}

#[test]
fn s3fifo_keeps_what_was_hit_twice_or_came_back_through_a_scan() {
    let mut scene = Scene::new(Policy::S3Fifo, 1000);
    scene.store(0..11);
    scene.hit("", 10);
    scene.hit("", 10);
    scene.store([11, 0]);
    scene.store(20..40);
    let held = scene.held_in(Level::L1);
    assert!(
        held.contains(&10) && held.contains(&0) && !held.contains(&11),
        "{held:?}"
    );
}

#[test]
fn balanced_keeps_what_a_viewer_is_about_to_reach() {
    let mut scene = Scene::new(Policy::Balanced, 1000);
    scene.store([60, 61, 62, 63, 64, 90, 91, 92, 93, 94]);
    scene.wait(Duration::from_mins(5));
    scene.hit("ann", 90);
    let victims = scene.cache.evict(scene.now, Target::Bytes(500)).evictions;
    assert!(
        indexes(&victims).iter().all(|&gop| gop <= 90),
        "{:?}",
        indexes(&victims)
    );
}

#[test]
fn balanced_keeps_what_a_viewer_has_just_passed_where_viewers_go_back() {
    let victim = |habit: [u32; 4]| {
        let mut scene = Scene::new(Policy::Balanced, 1000);
        for viewer in 0..20 {
            for gop in habit {
                scene.hit(&viewer.to_string(), gop);
                scene.wait(Duration::from_secs(1));
            }
        }
        scene.cache.evict(scene.now, Target::Bytes(1000));
        scene.video = rendition("b", &[100; 100]);
        scene.store([47, 20]);
        scene.wait(Duration::from_mins(1));
        scene.hit("ann", 50);
        indexes(&scene.cache.evict(scene.now, Target::Bytes(1)).evictions)
    };
    assert_eq!(
        [[80, 81, 82, 83], [80, 81, 82, 78]].map(victim),
        [[47], [20]]
    );
}

/// Viewers start at GOP 50. Others play through GOP 80 twice as often, having begun before it.
fn awaited_and_played(seek_weight: f64) -> Scene {
    let mut scene = Scene::with(Settings {
        seek_weight,
        ..settings(Policy::Balanced, 1000)
    });
    scene.store([50, 80]);
    for viewer in 0..30 {
        let (first, played) = if viewer % 3 == 0 { (50, 50) } else { (70, 80) };
        scene.serve(&viewer.to_string(), first);
        scene.hit(&viewer.to_string(), played);
        scene.wait(Duration::from_mins(1));
    }
    scene
}

fn survivor(mut scene: Scene) -> Vec<u32> {
    scene.cache.evict(scene.now, Target::Bytes(1));
    scene.held_in(Level::L1)
}

#[test]
fn seek_weight_trades_played_gops_for_awaited_ones() {
    assert_eq!(
        [0.0, 1.0].map(awaited_and_played).map(survivor),
        [[80], [50]]
    );
}

#[test]
fn seek_weight_is_eased_off_while_the_link_is_full() {
    let kept = |is_shared| {
        let mut scene = awaited_and_played(1.0);
        scene.cache.set_speculation(Speculation::On);
        scene.cache.set_watched(scene.now, true);
        for at_once in [[1; 6], [8; 6]].concat() {
            let duration = Duration::from_millis(if is_shared { at_once * 100 } else { 100 });
            scene.wait(duration);
            for _ in 0..at_once {
                scene.report(Event::Timed(Fetch {
                    size: 100,
                    duration,
                    first_byte: None,
                }));
            }
        }
        for _ in 0..300 {
            scene.filled(50, 0, 100);
        }
        survivor(scene)
    };
    assert_eq!([true, false].map(kept), [[80], [50]]);
}
