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

#[test]
fn nothing_is_fetched_for_a_viewer_whose_own_requests_will_be_in_time() {
    let mut scene = scene(Policy::Lru);
    let mut settings = scene.cache.settings().clone();
    settings.rules.link.rate_bps = 900;
    scene.cache.reconfigure(scene.now, settings);
    for gop in 0..30 {
        scene.play("ann", [gop]);
        assert!(scene.ordered_within(1000).is_empty(), "at GOP {gop}");
    }
}

#[test]
fn reported_buffer_puts_the_fetches_off() {
    for (buffer_ms, is_needed) in [(0, true), (30_000, false)] {
        let mut scene = scene(Policy::Lru);
        let mut request = access(scene.gop(9), "ann");
        request.player.buffer_ms = Some(buffer_ms);
        scene.report(Event::Hit(request));
        assert_eq!(!scene.ordered_within(1000).is_empty(), is_needed);
    }
}

#[test]
fn edge_that_fetches_side_by_side_keeps_ahead_of_a_link_that_is_slower_than_the_video() {
    let mut scene = scene(Policy::Lru);
    scene.cache.set_speculation(Speculation::On);
    scene.hit("ann", 0);
    // The viewer's own requests bring every second GOP in time. The others begin 3 s before they play.
    assert_eq!(
        [7900, 200, 1000].map(|wait| scene.ordered_within(wait)),
        [&[][..], &[11], &[]]
    );
}
