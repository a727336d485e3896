use super::*;

/// The wait for a window of 200 bytes, after fetches on a link of 1,000 bytes a second and 0.3 s.
fn wait_after(overrides: &Overrides, fetches: u64, times_first_byte: bool) -> f64 {
    let mut scene = Scene::with(overrides.resolve().unwrap());
    for size in (1..=fetches).map(|n| n * 100) {
        scene.report(Event::Timed(Fetch {
            size,
            duration: Duration::from_millis(300 + size),
            first_byte: times_first_byte.then_some(Duration::from_millis(300)),
        }));
    }
    (scene.serve("", 0).wait_s * 1000.0).round() / 1000.0
}

#[test]
fn rate_and_latency_are_learned_unless_set() {
    let unset = Overrides::default;
    assert_eq!(wait_after(&unset(), 2, true), 0.0, "too few to go by");
    assert_eq!(wait_after(&unset(), 5, true), 0.5);
    assert_eq!(
        wait_after(
            &Overrides {
                origin_rate: Some(800),
                ..unset()
            },
            5,
            true
        ),
        2.3
    );

    let known_latency = Overrides {
        origin_latency: Some(Duration::from_millis(300)),
        ..unset()
    };
    assert_eq!(wait_after(&known_latency, 5, false), 0.5);
}

#[test]
fn one_slow_fetch_changes_nothing_and_a_slower_link_is_followed() {
    let wait_after = |fetches: &[(usize, u64, u64)]| {
        let mut scene = Scene::with(Overrides::default().resolve().unwrap());
        for &(count, first_byte_ms, total_ms) in fetches {
            for _ in 0..count {
                scene.report(Event::Timed(Fetch {
                    size: 100,
                    duration: Duration::from_millis(total_ms),
                    first_byte: Some(Duration::from_millis(first_byte_ms)),
                }));
            }
        }
        (scene.serve("", 0).wait_s * 1000.0).round()
    };
    let usual = |count| (count, 20, 100);
    assert_eq!(wait_after(&[usual(200)]), 180.0);
    for slow in [(1, 20, 110_000), (1, 109_920, 110_000)] {
        for (before, after) in [(200, 0), (199, 0), (200, 7), (0, 2), (2, 0)] {
            assert_eq!(wait_after(&[usual(before), slow, usual(after)]), 180.0);
        }
    }
    assert_eq!(wait_after(&[usual(200), (48, 200, 1000)]), 1800.0);
}
