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
