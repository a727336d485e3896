use tonic::Code;

use crate::{pb, support::*};

#[tokio::test]
async fn new_content_evicts_the_old_gops_and_the_same_content_does_not() {
    let server = Server::with_video().await;
    server.store([4]).await;
    assert_eq!(server.put(video("a", 100)).await, pb::PutOutcome::Unchanged);
    assert_eq!(server.stats("").await.occupancy.unwrap().objects, 1);

    let mut encoded_again = video("a", 100);
    encoded_again.renditions[0].gops[4].size_bytes = 101;
    assert_eq!(
        server.put(encoded_again.clone()).await,
        pb::PutOutcome::Replaced
    );
    assert_eq!(
        paths(&next_commands(&mut server.watch().await, 1).await),
        ["/a/4"]
    );
    assert_eq!(server.get("a").await, encoded_again);
}

#[tokio::test]
async fn next_playlist_of_a_live_video_evicts_nothing() {
    let server = Server::start(Server::SMALL);
    server
        .put(pb::Video {
            live: true,
            ..video("a", 3)
        })
        .await;
    server.store([1, 2]).await;
    server
        .put(pb::Video {
            live: true,
            ..video("a", 4)
        })
        .await;
    let start = server.decisions().serve(seek("a", 1.0)).await.unwrap();
    assert_eq!(start.get_ref().mode(), pb::ServeMode::Immediate);
}

#[tokio::test]
async fn first_fill_corrects_an_estimate() {
    let (server, mut guessed) = (Server::start(Server::SMALL), video("a", 1));
    let gop = &mut guessed.renditions[0].gops[0];
    (gop.size_bytes, gop.size_estimated) = (400, true);
    server.put(guessed).await;
    server.store([0]).await;
    let corrected = server.get("a").await;
    let gop = &corrected.renditions[0].gops[0];
    assert_eq!(
        (gop.size_bytes, gop.size_estimated, gop.size_measured),
        (100, false, true)
    );
    assert_eq!(server.put(corrected).await, pb::PutOutcome::Unchanged);
}

#[tokio::test]
async fn list_is_paged() {
    let server = Server::start("");
    for id in ["d", "a", "c", "b"] {
        server.put(video(id, 2)).await;
    }
    let (mut pages, mut page_token) = (Vec::new(), String::new());
    while pages.is_empty() || !page_token.is_empty() {
        let page = server
            .catalog()
            .list_videos(pb::ListVideosRequest {
                page_size: 2,
                page_token,
            })
            .await;
        let page = page.unwrap().into_inner();
        assert_eq!(
            (page.videos[0].size_bytes, page.videos[0].duration_s),
            (200, 2.0)
        );
        pages.push(
            page.videos
                .into_iter()
                .map(|video| video.id)
                .collect::<String>(),
        );
        page_token = page.next_page_token;
    }
    assert_eq!(pages, ["ab", "cd"]);
}

#[tokio::test]
async fn bad_video_leaves_the_old_one_in_place() {
    let server = Server::with_video().await;
    let mut bad = video("a", 5);
    bad.renditions[0].gops[3].duration_s = f64::NAN;
    let put = server
        .catalog()
        .put_video(pb::PutVideoRequest { video: Some(bad) })
        .await;
    assert_refused(
        put,
        Code::InvalidArgument,
        "video.renditions[0].gops[3].duration_s",
    );
    let delete = server
        .catalog()
        .delete_video(pb::DeleteVideoRequest { video: "b".into() })
        .await;
    assert_refused(delete, Code::NotFound, "video");
    assert_eq!(server.get("a").await, video("a", 100));
}
