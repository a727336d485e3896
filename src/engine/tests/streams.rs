//! Layers, reserved bandwidth and groups. A GOP of 100 bytes makes a stream of 800 bit/s.

use super::*;
use crate::{
    engine::snapshot::{Hop, Restart},
    model::{Mode, RenditionSpec, Video, fixtures::video_spec},
    policy::Utility,
};

/// Renditions of ten GOPs, each with its GOPs' size, its revenue, and whether it is a layer on the
/// one before. They are called r0, r1 and so on.
fn video(id: &str, renditions: &[(Bytes, f64, bool)]) -> Vec<Arc<Rendition>> {
    let rendition =
        |(index, &(size, revenue, is_layer)): (usize, &(Bytes, f64, bool))| RenditionSpec {
            id: format!("r{index}"),
            revenue: Some(revenue),
            depends_on: is_layer.then(|| format!("r{}", index - 1)),
            ..video_spec(&format!("{id}/r{index}"), &[size; 10])
                .renditions
                .remove(0)
        };
    let mut spec = video_spec(id, &[]);
    spec.renditions = renditions.iter().enumerate().map(rendition).collect();
    Video::new(&spec).unwrap().renditions
}

fn limited(origin_capacity: u64, queue_limit: u32) -> Scene {
    Scene::with(Settings {
        origin_capacity: Some(origin_capacity),
        queue_limit,
        ..settings(Policy::Lru, 5000)
    })
}

impl Scene {
    /// Asks for the last rendition of a video.
    fn ask(&mut self, session: &str, video: &[Arc<Rendition>], takes_lower: bool) -> Served {
        let seek = Seek {
            sounds: Vec::new(),
            stream: Stream::new(Part::new(video.last().unwrap(), 0), video),
            session: Session::named(session),
            max_shift: None,
            ladder: if takes_lower {
                video.to_vec()
            } else {
                Vec::new()
            },
        };
        self.cache.serve(self.now, &seek)
    }

    /// The answer for the scene's own video, in a word.
    fn answer(&mut self, session: &str) -> String {
        let video = [self.video.clone()];
        match self.ask(session, &video, false) {
            Served::Play(offer) => offer.route.peer.as_deref().unwrap_or("play").into(),
            Served::Queued(place) => format!("queued {place}"),
            Served::Refused => "refused".into(),
        }
    }

    fn booked_bps(&self) -> u64 {
        self.cache
            .bookings()
            .iter()
            .map(|booking| booking.rate_bps())
            .sum()
    }

    fn leave(&mut self, session: &str) {
        self.report(Event::ViewerLeft(Session::named(session)));
    }
}

fn lower(served: Served) -> Option<String> {
    offer(served)
        .lower
        .map(|stream| stream.top().rendition.id.to_string())
}

#[test]
fn each_utility_packs_its_own_layers_and_the_lower_first() {
    let packed = |utility, capacity| {
        let mut scene = Scene::with(Settings {
            utility,
            l1_share: Some(0.0),
            ..settings(Policy::Layered, capacity)
        });
        let videos = [
            (video("popular", &[(200, 1.0, false)]), 3),
            (video("dear", &[(100, 1.0, false), (100, 9.0, true)]), 1),
            (video("small", &[(10, 1.0, false)]), 2),
        ];
        for (video, viewers) in videos {
            (0..viewers).for_each(|_| _ = scene.ask("", &video, false));
        }
        scene.replan();
        let firsts = scene
            .cache
            .plan()
            .unwrap()
            .parts()
            .iter()
            .filter(|part| part.index == 0);
        firsts
            .map(|part| format!("{}/{}", part.rendition.video, part.rendition.id))
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(
        packed(Utility::Popularity, 3100),
        "popular/r0 small/r0 dear/r0"
    );
    assert_eq!(packed(Utility::Revenue, 4000), "dear/r0 dear/r1 popular/r0");
    assert_eq!(
        packed(Utility::RevenueDensity, 4000),
        "small/r0 dear/r0 dear/r1"
    );
    // What does not fit is skipped, and a smaller layer is still taken.
    assert_eq!(packed(Utility::Revenue, 1500), "dear/r0 small/r0");
}

#[test]
fn stream_waits_for_every_layer_and_reserves_only_the_missing() {
    let (mut scene, layers) = (
        limited(1200, 0),
        video("v", &[(100, 1.0, false), (50, 2.0, true)]),
    );
    let seek = Stream::new(Part::new(&layers[1], 0), &layers);
    let start = offer(scene.ask("ann", &layers, false)).start;
    let fetch = scene
        .cache
        .parts_to_fetch(&seek, &start)
        .into_iter()
        .map(|part| part.key().path);
    assert_eq!(
        fetch.collect::<Vec<_>>(),
        ["/v/r0/0", "/v/r1/0", "/v/r0/1", "/v/r1/1"]
    );
    assert_eq!(
        (start.wait_s, scene.cache.bookings()[0].rate_bps()),
        (3.0, 1200)
    );

    scene.video = layers[0].clone();
    scene.store(0..10);
    let start = offer(scene.ask("ann", &layers, false)).start;
    assert_eq!(
        (start.wait_s, scene.cache.bookings()[0].rate_bps()),
        (1.0, 400)
    );
}

#[test]
fn full_link_refuses_until_a_viewer_leaves_or_falls_silent() {
    let mut scene = limited(1600, 0);
    assert_eq!(
        ["ann", "bob", "cy"].map(|who| scene.answer(who)),
        ["play", "play", "refused"]
    );
    assert_eq!(scene.answer("bob"), "play", "a seek takes no more");
    scene.leave("ann");
    assert_eq!(
        ["cy", "di"].map(|who| scene.answer(who)),
        ["play", "refused"]
    );

    scene.wait(Duration::from_secs(40));
    scene.play("bob", [40]);
    scene.wait(Duration::from_secs(40));
    assert_eq!(
        ["di", "ed"].map(|who| scene.answer(who)),
        ["play", "refused"]
    );
}

#[test]
fn queue_is_served_in_order_across_a_restart_and_counts_each_start_once() {
    let mut scene = limited(800, 2);
    assert_eq!(
        ["ann", "bob", "cy", "di", ""].map(|who| scene.answer(who)),
        ["play", "queued 1", "queued 2", "refused", "refused"]
    );
    assert_eq!(scene.answer("ann"), "play", "a seek keeps its place");
    scene.cache = Cache::restore(Snapshot::take(&mut scene.cache), Restart::Clean);
    assert_eq!(scene.answer("bob"), "queued 1");
    scene.leave("ann");
    assert_eq!(
        ["cy", "bob", "cy"].map(|who| scene.answer(who)),
        ["queued 2", "play", "queued 1"]
    );
    assert_eq!(scene.counts(0).0, 6.0);
}

#[test]
fn blocked_viewer_is_offered_the_best_quality_that_fits() {
    for is_layer in [true, false] {
        let (mut scene, video) = (
            limited(900, 0),
            video(
                "v",
                &[
                    (100, 1.0, false),
                    (110, 1.0, is_layer),
                    (300, 1.0, is_layer),
                ],
            ),
        );
        assert!(matches!(scene.ask("ann", &video, false), Served::Refused));
        assert_eq!(
            lower(scene.ask("ann", &video, true)).unwrap(),
            if is_layer { "r0" } else { "r1" }
        );
        assert!(matches!(scene.ask("bob", &video, true), Served::Refused));
        scene.leave("ann");
        scene.video = video[0].clone();
        scene.store(0..10);
        assert_eq!(lower(scene.ask("bob", &video, true)).unwrap(), "r1");
        assert_eq!(lower(scene.ask("cy", &video, true)).unwrap(), "r0");
    }
}

#[test]
fn with_no_limit_a_held_lower_quality_saves_the_wait() {
    let (mut scene, ladder) = (
        Scene::new(Policy::Lru, 5000),
        video("v", &[(100, 1.0, false), (300, 1.0, false)]),
    );
    assert_eq!(lower(scene.ask("", &ladder, true)), None);
    scene.video = ladder[0].clone();
    scene.store(0..2);
    assert_eq!(lower(scene.ask("", &ladder, false)), None);
    assert_eq!(
        offer(scene.ask("", &ladder, true)).start.mode,
        Mode::Immediate
    );
    assert_eq!(scene.cache.stats().lowered_starts, 1);
}

/// The chain a, b, c, in which b has the least contention. Each has room for two videos.
fn chain(policy: Policy) -> [Scene; 3] {
    let group = Group::default();
    ["a", "b", "c"].map(|name| {
        let mut scene = Scene::with(Settings {
            group: Some("home".into()),
            peers: vec![("b".into(), 800)],
            ..settings(policy, 2000)
        });
        assert!(scene.cache.join(&group, name));
        scene
    })
}

impl Scene {
    fn watch_whole(&mut self, id: &str) {
        self.wait(Duration::from_mins(5));
        self.video = rendition(id, &[100; 10]);
        self.play("", 0..10);
    }
}

#[test]
fn serve_names_the_peer_and_reserves_the_path_to_it() {
    let [mut a, mut b, mut c] = chain(Policy::DynSimple);
    a.watch_whole("v");
    for scene in [&mut b, &mut c] {
        (scene.now, scene.video) = (a.now, a.video.clone());
    }
    let route = offer(c.ask("ann", &[a.video.clone()], false)).route;
    assert_eq!(
        (route.peer.as_deref(), route.via),
        (Some("a"), vec!["b".into()])
    );
    assert_eq!(
        b.answer("bob"),
        "play",
        "the link from a is taken, so it is the origin"
    );
    assert_eq!(b.miss(3).peer.as_deref(), Some("a"));
    c.leave("ann");
    assert_eq!(b.answer("bob"), "a");
    drop(a);
    assert_eq!(b.answer("bob"), "play");
}

#[test]
fn duplicates_go_first_if_the_cache_depends_on_their_holder() {
    // A cache has "hot", which `holder` has too, and the rarer "cold". A third video needs room.
    let keeps_hot = |policy, cache: usize, holder: usize| {
        let mut scenes = chain(policy);
        scenes[holder].watch_whole("hot");
        ["hot", "hot", "cold", "new"]
            .into_iter()
            .for_each(|id| scenes[cache].watch_whole(id));
        scenes[cache]
            .cache
            .holds(&Part::new(&rendition("hot", &[100; 10]), 0))
    };
    let pairs = [(1, 0), (0, 1), (0, 2), (2, 0)];
    let kept = |policy| pairs.map(|(cache, holder)| keeps_hot(policy, cache, holder));
    assert_eq!(kept(Policy::DynSimple), [true; 4]);
    assert_eq!(kept(Policy::ContCoop), [true, false, false, false]);
    assert_eq!(kept(Policy::Domical), [true, false, true, false]);
}

#[test]
fn misses_are_booked_whatever_serve_said_and_bookings_outlast_joining_a_group() {
    let mut scene = limited(800, 0);
    assert_eq!(scene.answer("ann"), "play");
    scene.wait(Duration::from_mins(5));
    scene.play("ann", [0]);
    assert_eq!(scene.answer("bob"), "refused");

    let settings = Settings {
        group: Some("home".into()),
        ..scene.cache.settings().clone()
    };
    scene.cache.reconfigure(scene.now, settings);
    assert!(scene.cache.join(&Group::default(), "a"));
    assert_eq!(scene.answer("bob"), "refused");
    scene.leave("ann");
    assert_eq!(scene.answer("bob"), "play");
}

#[test]
fn booking_follows_the_viewer_up_past_the_link_and_down_to_what_is_held() {
    let ladder = video(
        "v",
        &[(50, 1.0, false), (100, 1.0, false), (300, 1.0, false)],
    );
    let mut scene = limited(1000, 0);
    scene.video = ladder[0].clone();
    scene.store(0..10);
    let booked = [(1, 0), (2, 1), (1, 2), (0, 3)].map(|(rendition, gop)| {
        scene.video = ladder[rendition].clone();
        scene.play("ann", [gop]);
        scene.booked_bps()
    });
    assert_eq!(booked, [800, 2400, 800, 0]);
}

#[test]
fn layers_that_are_missed_add_up() {
    let mut scene = limited(1600, 0);
    for layer in video("v", &[(100, 1.0, false), (50, 1.0, true)]) {
        scene.video = layer;
        scene.play("ann", 0..2);
    }
    assert_eq!(scene.booked_bps(), 1200);
}

#[test]
fn viewer_who_only_hits_is_booked_for_what_is_prefetched() {
    let mut settings = limited(800, 0).cache.settings().clone();
    (settings.prefetch_ahead, settings.rules.link.rate_bps) = (Duration::from_secs(30), 400);
    let mut scene = Scene::with(settings);
    scene.store(0..2);
    scene.cache.set_watched(scene.now, true);
    scene.hit("ann", 0);
    scene.wait(Duration::from_secs(1));
    assert_eq!(scene.answer("bob"), "refused");
}

#[test]
fn seek_keeps_its_reservation_on_an_overbooked_link() {
    let mut scene = limited(800, 0);
    assert_eq!(scene.answer("ann"), "play");
    scene.play("bob", [50]);
    assert_eq!(
        ["ann", "cy"].map(|who| scene.answer(who)),
        ["play", "refused"]
    );
    assert_eq!(scene.booked_bps(), 1600);
}

#[test]
fn viewer_queues_for_a_lower_quality_if_the_wanted_could_never_fit() {
    let ladder = video("v", &[(100, 1.0, false), (300, 1.0, false)]);
    let mut scene = limited(1000, 5);
    assert_eq!(scene.answer("ann"), "play");
    assert!(matches!(scene.ask("bob", &ladder, false), Served::Refused));
    assert!(matches!(scene.ask("bob", &ladder, true), Served::Queued(1)));
    scene.leave("ann");
    assert_eq!(lower(scene.ask("bob", &ladder, true)).unwrap(), "r0");
}

#[test]
fn stream_that_lacks_only_its_beginning_needs_the_link() {
    let mut scene = Scene::with(Settings {
        origin_capacity: Some(1),
        ..settings(Policy::Lru, 100_000)
    });
    scene.video = rendition("long", &[100; 1000]);
    scene.store(1..1000);
    assert_eq!(scene.answer("ann"), "refused");
    scene.store([0]);
    assert_eq!(scene.answer("ann"), "play");
}

#[test]
fn booking_moves_to_the_origin_when_its_peer_loses_the_video_or_goes() {
    for peer_stays in [true, false] {
        let [mut a, mut b, _] = chain(Policy::DynSimple);
        a.watch_whole("v");
        (b.now, b.video) = (a.now, a.video.clone());
        let settings = Settings {
            origin_capacity: Some(800),
            ..b.cache.settings().clone()
        };
        b.cache.reconfigure(b.now, settings);
        assert_eq!(b.answer("ann"), "a");
        b.play("ann", [0]);
        assert_ne!(b.cache.bookings()[0].source, Hop::ORIGIN);

        if peer_stays {
            a.cache.evict(a.now, a.whole_video());
        } else {
            drop(a);
        }
        b.play("ann", [1]);
        assert_eq!(b.cache.bookings()[0].hops[0].from, Hop::ORIGIN);
    }
}

#[test]
fn idle_cache_is_worth_saving_until_its_bookings_have_run_out() {
    let mut scene = limited(800, 0);
    assert_eq!(scene.answer(""), "play");
    let has_changed = [(); 3].map(|()| {
        let revision = scene.cache.revision();
        scene.wait(Duration::from_mins(1));
        scene.cache.revision() != revision
    });
    assert_eq!(has_changed, [true, true, false]);
}
