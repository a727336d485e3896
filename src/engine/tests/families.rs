//! Renditions that share one curve, and the sound that a start needs.

use super::*;
use crate::model::{Mode, fixtures::video_with_sound};

fn planned(scene: &mut Scene) -> Vec<String> {
    scene.replan();
    let parts = scene.cache.plan().unwrap().parts().iter();
    let mut keys: Vec<String> = parts.map(|part| part.key().path).collect();
    keys.sort();
    keys
}

#[test]
fn place_where_one_rendition_is_started_is_planned_in_the_other_with_its_sound() {
    let video = video_with_sound();
    let mut scene = Scene::with(Settings {
        rules: crate::model::StartRules {
            max_shift: Duration::ZERO,
            ..settings(Policy::Deca, 1).rules
        },
        ..settings(Policy::Deca, 100_000)
    });
    for (rendition, gop) in [(0, 40), (1, 0), (2, 0)] {
        scene.video = Arc::clone(&video.renditions[rendition]);
        scene.serve("", gop);
    }
    let expected = ["high", "low", "sound"]
        .map(|id| [0, 1, 40, 41].map(|gop| format!("/{id}/{gop}")))
        .concat();
    assert_eq!(planned(&mut scene), expected);

    scene.restart();
    assert_eq!(planned(&mut scene), expected);
    scene.cache.retire(
        scene.now,
        &Retired::wholly(&video.renditions[0], Fate::Outdated),
    );
    assert!(!planned(&mut scene).contains(&"/low/40".into()));
}

#[test]
fn cue_point_needs_its_sound() {
    let (video, mut scene) = (video_with_sound(), Scene::new(Policy::Lru, 100_000));
    let (picture, sound) = (&video.renditions[0], &video.renditions[2]);
    let mode_at = |scene: &mut Scene, gop| {
        let seek = Seek {
            sounds: vec![Arc::clone(sound)],
            ..Seek::new(Part::new(picture, gop), Session(None))
        };
        offer(scene.cache.serve(scene.now, &seek)).start.mode
    };
    scene.video = Arc::clone(picture);
    scene.store([10, 11]);
    assert_eq!(
        [10, 12].map(|gop| mode_at(&mut scene, gop)),
        [Mode::Wait; 2]
    );

    scene.video = Arc::clone(sound);
    scene.store([10, 11]);
    assert_eq!(
        [10, 12].map(|gop| mode_at(&mut scene, gop)),
        [Mode::Immediate, Mode::Early]
    );
}

#[test]
fn sound_that_viewers_do_without_is_not_waited_for() {
    let (video, mut scene) = (video_with_sound(), Scene::new(Policy::Lru, 100_000));
    scene.video = Arc::clone(&video.renditions[0]);
    assert!(scene.cache.usual_sound(&scene.video, &video).is_some());
    scene.play("ann", 0..100);
    scene.play("bob", 0..100);
    assert!(scene.cache.usual_sound(&scene.video, &video).is_none());
}
