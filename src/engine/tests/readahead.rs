//! Active prefetching. The link takes two seconds for a GOP of one.

use super::*;

fn scene(policy: Policy) -> Scene {
    let mut settings = Settings {
        prefetch_ahead: Duration::from_secs(12),
        ..settings(policy, 3000)
    };
    settings.rules.link.rate_bps = 400;
    let mut scene = Scene::with(settings);
    for gop in 0..10 {
        scene.filled(gop, 0, 100);
    }
    scene.cache.set_watched(scene.now, true);
    scene
}

impl Scene {
    /// Lets time pass, fills what is ordered at once, and returns it.
    fn ordered_within(&mut self, milliseconds: u64) -> Vec<u32> {
        self.wait(Duration::from_millis(milliseconds));
        let commands = self.cache.take_commands();
        for (command, gop) in commands.iter().zip(indexes(&commands)) {
            self.filled(gop, command.sequence, 100);
        }
        indexes(&commands)
    }
}

#[test]
fn timetable_begins_each_fetch_as_late_as_the_later_ones_allow() {
    let mut scene = scene(Policy::Lru);
    let fetch_schedule = |scene: &mut Scene, gop| {
        let start = scene.serve("", gop);
        let fetch_schedule = scene
            .cache
            .fetch_schedule(&Stream::new(Part::new(&scene.video, gop), &[]), &start);
        let times = fetch_schedule
            .0
            .iter()
            .map(|one| (one.gop, one.fetch_in_s, one.needed_in_s));
        (times.collect::<Vec<_>>(), fetch_schedule.buffer_bytes())
    };
    assert_eq!(
        fetch_schedule(&mut scene, 0),
        (
            vec![(10, 6.0, 10.0), (11, 8.0, 11.0), (12, 10.0, 12.0)],
            200
        )
    );
    // From GOP 7 the link cannot keep up, so it begins at once and never rests.
    assert_eq!(
        fetch_schedule(&mut scene, 7).0[..3],
        [(10, 0.0, 3.0), (11, 2.0, 4.0), (12, 4.0, 5.0)]
    );
}

#[test]
fn every_policy_orders_by_the_timetable_and_keeps_the_buffer_for_the_viewer() {
    for policy in Policy::ALL {
        let mut scene = scene(policy);
        scene.hit("ann", 0);
        assert_eq!(
            [5400, 200, 1800, 200].map(|wait| scene.ordered_within(wait)),
            [&[][..], &[10], &[], &[11]],
            "{policy}"
        );
        scene.cache.evict(scene.now, Target::Bytes(1000));
        assert_eq!(scene.held_in(Level::L1), [10, 11], "{policy}");
        scene.hit("ann", 10);
        assert_eq!(scene.cache.storage().ledger().staged_bytes(), 100);
    }
}

#[test]
fn leaving_seeking_or_silence_cancels_the_rest_and_gives_the_buffer_up() {
    let endings: [fn(&mut Scene); 3] = [
        |scene| _ = scene.report(Event::ViewerLeft(Session::named("ann"))),
        |scene| _ = scene.serve("ann", 50),
        |scene| scene.wait(Duration::from_secs(70)),
    ];
    for end in endings {
        let mut scene = scene(Policy::Lru);
        scene.hit("ann", 0);
        assert_eq!(scene.ordered_within(6000), [10]);
        scene.wait(Duration::from_secs(2));
        assert_eq!(
            scene.cache.occupancy().reserved_bytes,
            100,
            "GOP 11 is ordered, and not yet sent"
        );
        end(&mut scene);
        assert_eq!(
            (
                scene.ordered_within(5000),
                scene.cache.occupancy().reserved_bytes
            ),
            (vec![], 0)
        );
        assert_eq!(
            indexes(&scene.cache.evict(scene.now, Target::Bytes(1)).evictions),
            [10]
        );
    }
}
