//! The policies that value whole renditions. A video has 16 GOPs, and a prefix is two.

use super::*;
use crate::model::{Video, fixtures::video_spec};

fn scene(policy: Policy, capacity: Bytes, prefix_share: f64) -> Scene {
    Scene::with(Settings {
        prefix_share,
        ..settings(policy, capacity)
    })
}

impl Scene {
    /// A minute after the last, a new viewer watches the first GOPs of a video.
    fn watch(&mut self, id: &str, gops: u32) {
        self.wait(Duration::from_mins(1));
        self.watch_now(id, gops);
    }

    fn watch_now(&mut self, id: &str, gops: u32) {
        self.video = rendition(id, &[100; 16]);
        self.play("", 0..gops);
    }

    /// How many GOPs are held of each video. They must be its first.
    fn lengths<const N: usize>(&mut self, ids: [&str; N]) -> [u32; N] {
        ids.map(|id| {
            self.video = rendition(id, &[100; 16]);
            let held = self.held_in(Level::L1);
            assert!(
                held.iter().copied().eq(0..held.len() as u32),
                "{id}: {held:?}"
            );
            held.len() as u32
        })
    }
}

#[test]
fn each_request_earns_one_more_segment_or_in_the_baselines_all() {
    let growth = |policy, segment_gops| {
        let mut scene = Scene::with(Settings {
            segment_gops,
            ..settings(policy, 10_000)
        });
        [(); 4].map(|()| {
            scene.watch("a", 16);
            scene.lengths(["a"])[0]
        })
    };
    assert_eq!(growth(Policy::Lrlfu, None), [2, 4, 8, 16]);
    assert_eq!(growth(Policy::Lrlfu, Some(5)), [2, 7, 12, 16]);
    assert_eq!(growth(Policy::LruI, None), [2, 4, 8, 16]);
    assert_eq!(growth(Policy::Exponential, None), [2, 16, 16, 16]);
    assert_eq!(growth(Policy::Uniform, Some(5)), [2, 16, 16, 16]);
}

#[test]
fn lrlfu_drops_the_rare_prefix_and_lru_i_the_stale_one() {
    let held = |policy| {
        let mut scene = scene(policy, 400, 1.0);
        // At the end, a has 3 requests in 120 s of idleness, and b has 1 in 60 s.
        for id in ["a", "a", "a", "b", "c"] {
            scene.watch(id, 2);
        }
        scene.lengths(["a", "b", "c"])
    };
    assert_eq!(held(Policy::Lrlfu), [2, 0, 2]);
    assert_eq!(held(Policy::LruI), [0, 2, 2]);
}

#[test]
fn segment_is_taken_only_from_a_title_of_less_value() {
    let mut scene = scene(Policy::Lrlfu, 640, 0.65);
    for id in ["a", "a", "a", "a", "b"] {
        scene.watch(id, 4);
    }
    // b bids 1/60 against 4/120, and then 2/60 against 4/180.
    scene.watch("b", 4);
    assert_eq!(scene.lengths(["a", "b"]), [4, 2]);
    scene.watch("b", 4);
    assert_eq!(scene.lengths(["a", "b"]), [2, 4]);
}

#[test]
fn baselines_give_up_the_last_segment_of_their_own_kind() {
    let granted = |policy| {
        let mut scene = Scene::with(Settings {
            segment_gops: Some(3),
            prefix_share: 0.2,
            ..settings(policy, 2000)
        });
        for (id, gops) in [("a", 16), ("a", 16), ("b", 2), ("b", 8)] {
            scene.watch(id, gops);
        }
        scene.video = rendition("a", &[100; 16]);
        (0..16)
            .filter(|&gop| scene.cache.storage().ledger().admits(&scene.gop(gop)))
            .count()
    };
    assert_eq!([Policy::Exponential, Policy::Uniform].map(granted), [8, 11]);
}

#[test]
fn what_is_playing_is_not_evicted_for_a_miss_but_is_on_demand() {
    for policy in [Policy::Lrlfu, Policy::LruI, Policy::Lazy, Policy::DynSimple] {
        let mut scene = scene(policy, 200, 1.0);
        scene.watch("a", 2);
        scene.watch_now("b", 2);
        assert_eq!(scene.miss(1).reason, Reason::NotWanted);
        assert_eq!(scene.lengths(["a", "b"]), [2, 0], "{policy}");
        assert_eq!(scene.cache.evict(scene.now, Target::Bytes(200)).freed, 200);
    }
}

#[test]
fn lazy_keeps_two_mean_viewings_then_loses_one_and_wins_it_back() {
    let mut scene = Scene::new(Policy::Lazy, 1600);
    // The mean viewing is 4 GOPs.
    for gops in [16, 1, 1, 1, 1] {
        scene.watch("a", gops);
    }
    assert_eq!(scene.lengths(["a"]), [16]);
    scene.watch("b", 1);
    assert_eq!(scene.cache.evict(scene.now, Target::Bytes(700)).freed, 700);
    assert_eq!(scene.lengths(["a", "b"]), [8, 1]);
    scene.watch_now("b", 9);
    assert_eq!(scene.lengths(["a", "b"]), [7, 9]);
    scene.watch_now("b", 16);
    assert_eq!(scene.lengths(["a", "b"]), [0, 16]);

    // The mean is now 6: half way to the end of three segments, and not of four.
    scene.watch("a", 16);
    assert_eq!(scene.lengths(["a"]), [8]);
    scene.watch("a", 16);
    assert_eq!(scene.lengths(["a"]), [12]);
}

#[test]
fn dynsimple_drops_the_title_with_the_fewest_starts_for_its_size() {
    let mut scene = Scene::new(Policy::DynSimple, 3200);
    for id in ["a", "a", "b", "c"] {
        scene.watch(id, 16);
    }
    assert_eq!(scene.lengths(["a", "b", "c"]), [16, 0, 16]);
}

#[test]
fn unlisted_objects_and_titles_go_by_which_was_used_longer_ago() {
    let mut scene = Scene::new(Policy::Lazy, 400);
    let store = |scene: &mut Scene, path| {
        scene.wait(Duration::from_mins(1));
        let miss = Access {
            size: Some(100),
            ..access(plain(path), "")
        };
        let admission = scene.cache.admit(scene.now, miss);
        scene.report(Event::Filled {
            copy: copy(plain(path), generation(&admission), 100),
            fetched: true,
        });
        admission
            .evictions
            .last()
            .map(|victim| victim.object.key().path)
    };
    store(&mut scene, "/old");
    scene.watch("a", 2);
    store(&mut scene, "/new");
    assert_eq!(store(&mut scene, "/x").unwrap(), "/old");
    assert_eq!(store(&mut scene, "/y").unwrap(), "/a/1");
}

#[test]
fn new_prefix_length_reaches_a_title_with_its_next_viewer() {
    let mut scene = scene(Policy::Lrlfu, 1000, 1.0);
    scene.watch("a", 16);
    let mut settings = scene.cache.settings().clone();
    settings.rules.prefix_gops = 4;
    scene.cache.reconfigure(scene.now, settings);
    scene.watch("a", 16);
    assert_eq!(scene.lengths(["a"]), [4]);
}

#[test]
fn buffer_takes_no_room_from_what_is_playing() {
    let mut scene = Scene::with(Settings {
        prefetch_ahead: Duration::from_secs(4),
        ..settings(Policy::Lazy, 1600)
    });
    scene.watch("a", 16);
    scene.cache.set_watched(scene.now, true);
    scene.video = rendition("b", &[100; 16]);
    scene.play("ann", [0]);
    scene.wait(Duration::from_secs(5));
    assert_eq!(scene.lengths(["a"]), [16]);
}

/// Two renditions of 16 GOPs.
fn ladder() -> Vec<Arc<Rendition>> {
    let mut spec = video_spec("v", &[100; 16]);
    let mut high = video_spec("v/high", &[100; 16]).renditions.remove(0);
    high.id = "high".into();
    spec.renditions.push(high);
    Video::new(&spec).unwrap().renditions
}

impl Scene {
    /// A new viewer begins low and goes up, and wavers once more.
    fn watch_adaptively(&mut self, session: &str, ladder: &[Arc<Rendition>]) {
        self.wait(Duration::from_mins(1));
        for (rendition, gops) in [(0, 0..1), (1, 1..2), (0, 2..3), (1, 3..16)] {
            self.video = ladder[rendition].clone();
            self.play(session, gops);
        }
    }
}

#[test]
fn viewer_who_switches_to_a_rendition_earns_it_one_segment() {
    let (mut scene, ladder) = (Scene::new(Policy::Lrlfu, 10_000), ladder());
    let last_held = ["ann", "bob", "cy", "di"].map(|session| {
        scene.watch_adaptively(session, &ladder);
        scene.held_in(Level::L1).pop().unwrap()
    });
    assert_eq!(last_held, [1, 3, 7, 15]);
}

#[test]
fn dynsimple_counts_the_viewers_who_switched() {
    let (mut scene, ladder) = (Scene::new(Policy::DynSimple, 3200), ladder());
    for session in ["ann", "bob", "cy"] {
        scene.watch_adaptively(session, &ladder);
    }
    scene.watch("once", 16);
    scene.watch("new", 16);
    assert_eq!(scene.lengths(["once", "new"]), [0, 16]);
}
