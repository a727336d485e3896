use super::*;
use crate::model::{
    InitSpec, Mode, Size,
    fixtures::{first_rendition, video_spec},
};

/// A file of 100 slices. Every third has a keyframe, and the first and the last have the index.
fn scene(policy: Policy, capacity: Bytes) -> Scene {
    let mut spec = video_spec("a", &[100; 100]);
    let file = &mut spec.renditions[0];
    for (index, gop) in (0..).zip(&mut file.gops) {
        gop.key = Key::new(format!("/a/{index}")).with_range(index * 100, 100);
        gop.is_continuation = index % 3 != 0;
    }
    let index_slice = |gop: usize| InitSpec {
        key: file.gops[gop].key.clone(),
        first_gop: 0,
        size: Size::Exact(100),
    };
    file.inits = vec![index_slice(0), index_slice(99)];
    Scene {
        video: first_rendition(&spec),
        ..Scene::new(policy, capacity)
    }
}

#[test]
fn reading_the_index_is_no_seek() {
    let mut scene = scene(Policy::Lru, 100_000);
    for slice in [0, 1, 2, 3, 99, 0, 1, 2, 0, 60, 61, 0, 62] {
        scene.hit("ann", slice);
    }
    let started_at = (0..100).filter(|&slice| scene.counts(slice).0 > 0.0);
    assert_eq!(Vec::from_iter(started_at), [0, 60]);
    assert_eq!(scene.cache.stats().starts(), 2);
}

#[test]
fn only_a_slice_with_a_keyframe_is_a_cue_point() {
    let mut scene = scene(Policy::Lru, 100_000);
    scene.store([4, 5, 11, 12, 13, 14, 15, 16, 17]);
    assert_eq!(scene.cache.cue_points(&scene.video, &[]), [12..=15]);
    let start = scene.serve("ann", 18);
    assert_eq!((start.mode, start.gop), (Mode::Early, 15));
    assert_eq!(scene.to_fetch(18, &start), [100, 101, 18, 19]);
}

#[test]
fn plan_holds_the_index_and_windows_that_begin_at_keyframes() {
    let mut scene = scene(Policy::Deca, 1000);
    for viewer in 0..20 {
        scene.hit(&format!("viewer {viewer}"), [21, 51][viewer % 2]);
    }
    scene.replan();
    let timeline = (0..).zip(scene.cache.timeline(&scene.video));
    let planned = Vec::from_iter(timeline.filter_map(|(slice, it)| it.planned.then_some(slice)));
    for slice in [0, 99, 21, 22, 51, 52] {
        assert!(planned.contains(&slice), "{planned:?}");
    }
    assert!(planned.iter().all(|slice| slice % 3 != 2), "{planned:?}");
}
