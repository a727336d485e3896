use super::*;
use crate::model::{
    MediaKind, Mode, Video,
    fixtures::{first_rendition, video_spec},
};

fn scene() -> Scene {
    Scene::new(Policy::Lru, 100_000)
}

fn started_at(scene: &Scene) -> Vec<usize> {
    (0..100).filter(|&gop| scene.counts(gop).0 > 0.0).collect()
}

#[test]
fn starts_and_seeks_are_inferred_from_jumps() {
    let mut scene = scene();
    for gop in [3, 4, 6, 5, 7, 50, 51, 10] {
        scene.hit("ann", gop);
    }
    assert_eq!(started_at(&scene), [3, 10, 50]);
    assert_eq!(scene.cache.stats().starts(), 3);
}

#[test]
fn request_counts_once_whichever_calls_it_takes() {
    let mut scene = scene();
    scene.serve("ann", 9);
    let admission = scene.cache.admit(scene.now, access(scene.gop(9), "ann"));
    scene.filled(9, generation(&admission), 100);
    scene.hit("ann", 9);
    assert_eq!(scene.counts(9), (1.0, 1.0));
    assert_eq!(scene.cache.stats().starts(), 1);
}

#[test]
fn start_is_not_counted_again_when_serve_arrives_second() {
    let mut scene = scene();
    scene.hit("ann", 9);
    scene.serve("ann", 9);
    assert_eq!(scene.counts(9), (1.0, 1.0));
}

#[test]
fn early_start_counts_where_the_viewer_wanted_to_go() {
    let mut scene = scene();
    scene.store([10, 11]);
    let start = scene.serve("ann", 13);
    assert_eq!((start.mode, start.gop), (Mode::Early, 10));
    assert_eq!(scene.to_fetch(13, &start), [12, 13, 14]);
    (10..15).for_each(|gop| scene.hit("ann", gop));
    assert_eq!(started_at(&scene), [13]);
}

#[test]
fn nameless_viewers_start_at_the_first_gop_unless_they_call_serve() {
    let mut scene = scene();
    [0, 0, 40].into_iter().for_each(|gop| scene.hit("", gop));
    assert_eq!(
        (scene.counts(0), scene.counts(40)),
        ((2.0, 2.0), (0.0, 1.0))
    );
    scene.wait(Duration::from_secs(5));
    scene.serve("", 0);
    scene.hit("", 0);
    assert_eq!(scene.counts(0).0.round(), 3.0);
}

#[test]
fn switch_of_rendition_is_no_seek_and_sound_is_no_second_start() {
    let mut spec = video_spec("a", &[100; 10]);
    for (id, kind) in [("high", MediaKind::Video), ("sound", MediaKind::Audio)] {
        let mut rendition = video_spec(id, &[100; 10]).renditions.remove(0);
        (rendition.id, rendition.kind) = (id.into(), kind);
        spec.renditions.push(rendition);
    }
    let (video, mut scene) = (Video::new(&spec).unwrap(), scene());
    for (rendition, gop) in [
        (0, 0),
        (2, 0),
        (2, 1),
        (2, 2),
        (2, 3),
        (2, 4),
        (1, 1),
        (1, 2),
    ] {
        scene.video = video.renditions[rendition].clone();
        scene.hit("ann", gop);
    }
    let demand = scene.cache.demand_for(&video);
    assert_eq!(
        (demand.starts, demand.plays, scene.cache.stats().starts()),
        (1.0, 8.0, 1)
    );

    scene.video = video.renditions[2].clone();
    assert_eq!(
        scene.counts(0),
        (1.0, 1.0),
        "the planner must see where sound starts"
    );
}

#[test]
fn viewer_who_left_or_was_crowded_out_starts_anew() {
    let mut settings = settings(Policy::Lru, 100_000);
    settings.bounds.viewers = 2;
    let mut scene = Scene::with(settings);
    for (session, gop) in [
        ("ann", 1),
        ("bob", 20),
        ("ann", 2),
        ("cat", 40),
        ("ann", 3),
        ("bob", 21),
    ] {
        scene.hit(session, gop);
    }
    scene.report(Event::ViewerLeft(Session::named("ann")));
    scene.hit("ann", 4);
    assert_eq!(started_at(&scene), [1, 4, 20, 21, 40]);
}

#[test]
fn repeated_batch_is_skipped() {
    let mut scene = scene();
    for batch_id in [7, 7, 8] {
        scene.cache.report(
            scene.now,
            batch_id,
            &mut vec![Event::Hit(access(scene.gop(5), ""))],
        );
    }
    assert_eq!(scene.counts(5), (0.0, 2.0));
}

#[test]
fn demand_halves_with_each_half_life() {
    let mut scene = scene();
    let half_life = scene.cache.settings().half_life;
    scene.serve("ann", 5);
    scene.wait(half_life * 2);
    scene.serve("bob", 5);
    assert_eq!(scene.counts(5).0, 1.25);

    scene.wait(half_life * 10);
    scene.serve("cat", 5);
    assert_eq!(scene.counts(5).0, 1.0 + 1.25 / 1024.0);

    scene.wait(half_life * 5000);
    scene.serve("dan", 5);
    assert_eq!(scene.counts(5).0, 1.0);
}

#[test]
fn time_that_runs_backwards_stands_still() {
    let mut scene = scene();
    scene.wait(Duration::from_hours(1000));
    scene.serve("ann", 5);
    scene.now = Time::ZERO;
    scene.serve("bob", 5);
    assert_eq!(scene.counts(5).0, 2.0);
}

#[test]
fn top_videos_are_ranked_by_starts() {
    let mut scene = scene();
    for (id, starts) in [("a", 1), ("b", 3), ("c", 2)] {
        scene.video = first_rendition(&video_spec(id, &[100]));
        (0..starts).for_each(|_| _ = scene.serve("", 0));
    }
    let top = top_videos(demand(&mut scene.cache), 2);
    let top: Vec<_> = top
        .iter()
        .map(|(id, counts)| (&**id, counts.starts))
        .collect();
    assert_eq!(top, [("b", 3.0), ("c", 2.0)]);
}
