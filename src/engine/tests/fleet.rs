//! Two caches in a fleet: viewers come to the first, and the second learns from them.

use super::*;
use crate::model::fixtures::video_with_sound;

struct Pair {
    scenes: [Scene; 2],
    fleet: Fleet,
}

impl Pair {
    fn new(policy: Policy, change: fn(&mut Settings)) -> Self {
        let mut settings = Settings {
            fleet: Some("fleet".into()),
            ..settings(policy, 10_000)
        };
        change(&mut settings);
        let mut pair = Self {
            scenes: [(); 2].map(|()| Scene::with(settings.clone())),
            fleet: Fleet::default(),
        };
        pair.scenes[1].cache.set_watched(Time::ZERO, true);
        pair.exchange();
        pair
    }

    /// Returns what the second cache prefetches.
    fn exchange(&mut self) -> Vec<String> {
        let now = self.scenes[0].now;
        self.fleet.set_members(&["0", "1"].map(String::from).into());
        for (name, Scene { cache, .. }) in ["0", "1"].into_iter().zip(&mut self.scenes) {
            self.fleet.add(now, &Digest::of_news(name, cache));
            if !self.fleet.has_history_of(name) {
                self.fleet.add(now, &Digest::of_history(name, cache, 0));
            }
        }
        self.fleet.settle(now);
        for scene in &mut self.scenes {
            scene.now = now;
            scene.cache.learn_from(now, &self.fleet);
        }
        self.scenes[1].obey()
    }

    /// So many viewers start at each GOP, on the first cache.
    fn start(&mut self, starts: &[(u32, u32)]) {
        for &(gop, viewers) in starts {
            for viewer in 0..viewers {
                self.scenes[0].play(&format!("{gop}-{viewer}"), gop..gop + 3);
            }
        }
    }

    fn trust(&self, cache: usize) -> f64 {
        self.scenes[cache].cache.fleet_prior().unwrap().trust()
    }
}

#[test]
fn starts_that_matter_elsewhere_are_fetched_best_first_and_a_single_one_is_not() {
    for policy in [Policy::Deca, Policy::Balanced] {
        let mut pair = Pair::new(policy, |_| {});
        pair.start(&[(10, 3), (50, 6), (80, 1)]);
        assert_eq!(pair.exchange(), ["/a/50", "/a/51", "/a/10", "/a/11"]);
        assert_eq!(pair.scenes[1].serve("first", 50).wait_s, 0.0);
    }
}

#[test]
fn baseline_policy_and_a_cache_that_may_not_prefetch_fetch_nothing() {
    for (policy, change) in [
        (Policy::Lru, (|_| {}) as fn(&mut Settings)),
        (Policy::Deca, |it| it.fleet_fill = 0.0),
        (Policy::Deca, |it| it.prefetch_budget = Some(0)),
    ] {
        let mut pair = Pair::new(policy, change);
        pair.start(&[(10, 5)]);
        assert!(pair.exchange().is_empty());
    }
}

#[test]
fn plan_does_not_go_round_the_fleets_budget() {
    let mut pair = Pair::new(Policy::Deca, |it| it.fleet_fill = 0.0);
    pair.start(&[(10, 20), (50, 50)]);
    pair.exchange();
    for viewer in 0..25 {
        pair.scenes[1].play(&viewer.to_string(), 50..52);
    }
    pair.scenes[1].replan();
    assert!(pair.scenes[1].cache.timeline(&pair.scenes[1].video)[10].planned);
    assert!(pair.scenes[1].obey().is_empty());
}

#[test]
fn fill_waits_for_the_prefetch_hours() {
    let mut pair = Pair::new(Policy::Balanced, |it| {
        it.prefetch_hours = Some("01:00-02:00".parse().unwrap());
    });
    pair.start(&[(10, 5)]);
    assert!(pair.exchange().is_empty());
    pair.scenes[1].wait(Duration::from_hours(1));
    assert_eq!(pair.scenes[1].obey(), ["/a/10", "/a/11"]);
}

#[test]
fn budget_is_a_share_of_the_bytes_served_and_survives_a_restart() {
    let mut pair = Pair::new(Policy::Balanced, |it| it.fleet_fill = 0.02);
    pair.start(&[(10, 9), (30, 8), (50, 7)]);
    assert_eq!(pair.exchange(), ["/a/10", "/a/11"]);

    pair.scenes[1].restart();
    pair.scenes[1].cache.set_watched(Time::ZERO, true);
    assert!(pair.exchange().is_empty());

    // Another window is earned only by serving twice the capacity, of which the first was advanced.
    let mut served = 0.0;
    while pair.scenes[1].obey().is_empty() {
        pair.scenes[1].hit("", 11);
        served += 100.0 * pair.trust(1);
        assert!(served < 20_200.0 && pair.trust(1) > 0.0);
    }
    assert!(
        served >= 20_000.0
            && pair.scenes[1]
                .cache
                .holds(&Part::new(&pair.scenes[1].video, 30))
    );
}

#[test]
fn sound_is_fetched_with_the_picture() {
    let (mut pair, video) = (Pair::new(Policy::Balanced, |_| {}), video_with_sound());
    for (rendition, starts) in [(0, (20, 9)), (2, (70, 2))] {
        pair.scenes[0].video = Arc::clone(&video.renditions[rendition]);
        pair.start(&[starts]);
    }
    assert_eq!(
        pair.exchange()[..4],
        ["/high/20", "/high/21", "/sound/20", "/sound/21"]
    );
}

#[test]
fn fleet_is_built_again_from_its_caches_and_counts_no_history_twice() {
    let mut pair = Pair::new(Policy::Balanced, |it| it.fleet_fill = 0.0);
    let pooled = |pair: &Pair| {
        let prior = pair.scenes[1].cache.fleet_prior().unwrap();
        (
            prior.pool.all_starts(Time::ZERO),
            prior.ranking.starts().len(),
        )
    };
    pair.start(&[(10, 5)]);
    pair.exchange();
    assert_eq!(pooled(&pair), (5.0, 1));

    pair.scenes.iter_mut().for_each(Scene::restart);
    pair.fleet = Fleet::default();
    pair.exchange();
    pair.fleet.set_members(&["1".into()].into());
    let again = Digest::of_history("0", &mut pair.scenes[0].cache, 1);
    pair.fleet.add(Time::ZERO, &again);
    pair.exchange();
    assert_eq!(pooled(&pair), (5.0, 1));
}

#[test]
fn rising_title_outranks_one_that_had_more_viewers_days_ago() {
    let mut pair = Pair::new(Policy::Balanced, |it| it.fleet_fill = 0.0);
    pair.start(&[(0, 20)]);
    pair.exchange();
    pair.scenes[0].wait(Duration::from_hours(72));
    pair.scenes[0].video = rendition("new", &[100; 10]);
    pair.start(&[(0, 10)]);
    pair.exchange();
    let ranking = &pair.scenes[1].cache.fleet_prior().unwrap().ranking;
    assert_eq!(&*ranking.starts()[0].gop.rendition.video, "new");
}

#[test]
fn trust_falls_where_the_audience_wants_other_things_and_rises_where_it_wants_the_same() {
    let trust_of_second = |own_gops: std::ops::Range<u32>| {
        let (mut pair, mut random) = (
            Pair::new(Policy::Balanced, |_| {}),
            fastrand::Rng::with_seed(1),
        );
        for round in 0..150 {
            for viewer in 0..4 {
                pair.scenes[0].serve(&format!("{round}-{viewer}"), random.u32(0..50));
            }
            pair.scenes[1].serve(&round.to_string(), random.u32(own_gops.clone()));
            pair.exchange();
        }
        pair.trust(1)
    };
    let (same, other) = (trust_of_second(0..50), trust_of_second(50..100));
    assert!(same > 0.7 && other == 0.0, "{same} {other}");
}
