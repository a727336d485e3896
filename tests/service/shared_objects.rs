//! Objects that several videos list, or that one keeps from one put to the next.

use crate::{pb, support::*};

const ROOMY: &str = "[caches.default]\ncapacity = 100000";

/// Ten GOPs, of which those at `places` are the advert's.
fn with_advert(id: &str, places: [usize; 2]) -> pb::Video {
    let mut video = video(id, 10);
    for (number, place) in places.into_iter().enumerate() {
        video.renditions[0].gops[place].key = key(&format!("/ad/{number}"));
    }
    video
}

fn paths_of(video: &pb::Video) -> impl Iterator<Item = &str> {
    video.renditions[0]
        .gops
        .iter()
        .map(|gop| &*gop.key.as_ref().unwrap().path)
}

async fn play(server: &Server, session: &str, video: &pb::Video) {
    let hit = |path| {
        pb::event::Kind::Hit(pb::Hit {
            object: named(path),
            session: session.into(),
            ..Default::default()
        })
    };
    server
        .decisions()
        .report(report(paths_of(video).map(hit)))
        .await
        .unwrap();
}

async fn held(server: &Server) -> String {
    Vec::from_iter(server.held("").await.unwrap()).join(" ")
}

async fn demand(server: &Server, video: &str) -> [f64; 2] {
    let demand = server.popularity(video).await.demand.unwrap_or_default();
    [demand.starts, demand.plays].map(f64::round)
}

async fn delete(server: &Server, video: &str) {
    let request = pb::DeleteVideoRequest {
        video: video.into(),
    };
    server.catalog().delete_video(request).await.unwrap();
}

fn live(gops: std::ops::Range<u32>, version: &str) -> pb::Video {
    let mut video = video("a", gops.end);
    video.renditions[0].gops.drain(..gops.start as usize);
    pb::Video {
        live: true,
        version: version.into(),
        ..video
    }
}

#[tokio::test]
async fn advert_stays_while_any_video_lists_it() {
    let server = Server::start(ROOMY);
    for id in ["deleted", "replaced", "evicted", "last"] {
        let video = with_advert(id, [0, 1]);
        server.put(video.clone()).await;
        play(&server, id, &video).await;
    }
    delete(&server, "deleted").await;
    server
        .put(pb::Video {
            version: "2".into(),
            ..with_advert("replaced", [0, 1])
        })
        .await;
    for video in ["evicted", "last"] {
        let target = Some(pb::evict_request::Target::Video(video.into()));
        server
            .decisions()
            .evict(pb::EvictRequest {
                target,
                ..Default::default()
            })
            .await
            .unwrap();
    }
    assert_eq!(held(&server).await, "/ad/0 /ad/1");
    for video in ["replaced", "evicted", "last"] {
        delete(&server, video).await;
    }
    assert_eq!(held(&server).await, "");
}

#[tokio::test]
async fn advert_counts_for_the_video_that_the_session_plays() {
    let server = Server::start(ROOMY);
    let videos = [
        ("owner", [0, 1]),
        ("pre-roll", [0, 1]),
        ("mid-roll", [4, 5]),
    ]
    .map(|(id, places)| with_advert(id, places));
    for video in &videos {
        server.put(video.clone()).await;
    }
    for viewer in 0..20 {
        // The same viewer goes on from one to the other.
        play(&server, &viewer.to_string(), &videos[2]).await;
        play(&server, &viewer.to_string(), &videos[1]).await;
    }
    for (video, expected) in [
        ("owner", [0.0, 0.0]),
        ("pre-roll", [20.0, 200.0]),
        ("mid-roll", [20.0, 200.0]),
    ] {
        assert_eq!(demand(&server, video).await, expected, "{video}");
    }
    assert_eq!(
        server
            .stats("")
            .await
            .starts
            .map(|it| it.immediate + it.waited),
        Some(40)
    );
}

#[tokio::test]
async fn what_a_put_leaves_unchanged_stays_held_and_popular() {
    let mut server = Server::start(&format!("data_dir = 'data'\n{ROOMY}"));
    server.put(live(0..3, "")).await;
    play(&server, "viewer", &video("a", 3)).await;
    let recording = |gops| pb::Video {
        version: "1".into(),
        ..video("a", gops)
    };
    for grown in [live(0..4, ""), recording(5), recording(6)] {
        server.put(grown).await;
        assert_eq!(held(&server).await, "/a/0 /a/1 /a/2");
        assert_eq!(demand(&server, "a").await, [1.0, 3.0]);
    }
    server.restart("TERM").await;
    let mut edited = recording(6);
    edited.renditions[0].gops[1].size_bytes += 1;
    server.put(edited).await;
    assert_eq!(held(&server).await, "/a/0 /a/2");
}

#[tokio::test]
async fn live_videos_segments_go_with_its_version_even_behind_the_window() {
    let server = Server::start(ROOMY);
    for (first, version) in [(0, "1"), (10, "2")] {
        for window in [first..first + 2, first + 2..first + 4] {
            server.put(live(window.clone(), version)).await;
            server.store(window).await;
        }
        let expected = Vec::from_iter((first..first + 4).map(|gop| format!("/a/{gop}")));
        assert_eq!(held(&server).await, expected.join(" "));
    }
    delete(&server, "a").await;
    assert_eq!(held(&server).await, "");
}

#[tokio::test]
async fn titles_of_one_length_with_adverts_at_the_same_places_are_two_titles() {
    let server = Server::start(ROOMY);
    let videos = ["x", "y"].map(|id| with_advert(id, [5, 9]));
    for video in &videos {
        server.put(video.clone()).await;
    }
    play(&server, "viewer", &videos[1]).await;
    assert_eq!(demand(&server, "x").await, [0.0, 0.0]);
    assert_eq!(demand(&server, "y").await, [1.0, 10.0]);
}

#[tokio::test]
async fn put_evicts_exactly_the_objects_whose_bytes_may_have_changed() {
    type Edit = fn(&mut pb::Video);
    fn estimate(video: &mut pb::Video, bandwidth_bps: u64) {
        let rendition = &mut video.renditions[0];
        rendition.bandwidth_bps = bandwidth_bps;
        for gop in &mut rendition.gops {
            gop.size_estimated = true;
        }
    }
    let cases: [(Edit, Edit, &str); 5] = [
        (
            |_| {},
            |new| {
                new.version = "2".into();
                new.renditions[0].gops[0].size_bytes = 200;
            },
            "/a/1",
        ),
        (
            |_| {},
            |new| new.renditions[0].gops[2].size_bytes = 200,
            "/a/0 /a/1",
        ),
        (
            |old| estimate(old, 1000),
            |new| estimate(new, 3000),
            "/a/0 /a/1",
        ),
        (
            |old| estimate(old, 1000),
            |new| {
                new.renditions[0].gops = video("a", 4).renditions.remove(0).gops;
                estimate(new, 1200);
            },
            "/a/0 /a/1 /a/2 /a/init",
        ),
        (
            |old| {
                let id = "other".into();
                old.renditions.push(pb::Rendition {
                    id,
                    ..old.renditions[0].clone()
                });
            },
            |new| new.renditions[0].gops.truncate(2),
            "/a/0 /a/1 /a/2 /a/init",
        ),
    ];
    for (case, (prepare, edit, expected)) in cases.into_iter().enumerate() {
        let (server, mut film) = (Server::start(ROOMY), video("a", 3));
        film.renditions[0].inits.push(pb::InitObject {
            key: key("/a/init"),
            size_bytes: 100,
            ..Default::default()
        });
        prepare(&mut film);
        server.put(film.clone()).await;
        let clip = pb::Video {
            id: "clip".into(),
            ..video("a", 2)
        };
        server.put(clip).await;
        let hits = ["/a/init", "/a/0", "/a/1", "/a/2"].map(hit);
        server.decisions().report(report(hits)).await.unwrap();
        edit(&mut film);
        server.put(film).await;
        assert_eq!(held(&server).await, expected, "case {case}");
    }
}
