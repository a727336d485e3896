//! Callers that restart, compress, count on their own, or keep gRPC's default limits.

use tonic::{Code, codec::CompressionEncoding::Gzip};

use crate::{pb, support::*};

#[tokio::test]
async fn reused_batch_id_counts_unless_it_is_a_retry() {
    let server = Server::with_video().await;
    let empty = pb::ReportRequest {
        batch_id: 1,
        ..report([])
    };
    server.decisions().report(empty).await.unwrap();
    let send = async |path| {
        let batch = pb::ReportRequest {
            batch_id: 1,
            ..report([hit(path)])
        };
        server.decisions().report(batch).await.unwrap();
        server.stats("").await.traffic.unwrap().hits
    };
    assert_eq!(
        [send("/a/0").await, send("/a/0").await, send("/a/1").await],
        [1, 1, 2]
    );
    let restart = pb::ReconcileRequest {
        complete: true,
        ..Default::default()
    };
    server
        .sync()
        .reconcile(tokio_stream::iter([restart]))
        .await
        .unwrap();
    assert_eq!(send("/a/0").await, 3);
}

#[tokio::test]
async fn copy_with_a_generation_ahead_of_the_ledger_can_be_evicted() {
    let server = Server::with_video().await;
    let mut decisions = server.decisions();
    let ahead = decisions
        .admit(miss("/a/0"))
        .await
        .unwrap()
        .get_ref()
        .generation
        + 1_000_000_000;
    decisions
        .report(report([filled("/a/1", ahead, 100)]))
        .await
        .unwrap();
    let target = Some(pb::evict_request::Target::FreeBytes(100));
    let reply = decisions
        .evict(pb::EvictRequest {
            target,
            ..Default::default()
        })
        .await;
    assert!(reply.unwrap().get_ref().evictions[0].sequence > ahead);
    let refusal = decisions
        .report(report([filled("/a/2", 1 << 53, 100)]))
        .await;
    assert_refused(
        refusal,
        Code::InvalidArgument,
        "events[0].filled.generation",
    );
}

#[tokio::test]
async fn ledger_that_has_got_far_ahead_of_the_clock_takes_its_own_generations() {
    let mut server = Server::start(&format!("data_dir = 'data'\n{}", Server::SMALL));
    let now = server
        .decisions()
        .admit(miss("/now"))
        .await
        .unwrap()
        .get_ref()
        .generation;
    let twenty_years = 20 * 365 * 86_400_000_000;
    let fill = filled("/ahead", now + twenty_years - 60_000_000, 100);
    server.decisions().report(report([fill])).await.unwrap();
    for signal in ["TERM", "KILL"] {
        server.restart(signal).await;
    }
    let own = server
        .decisions()
        .admit(miss("/own"))
        .await
        .unwrap()
        .get_ref()
        .generation;
    assert!(own > now + twenty_years + 60_000_000);
    server
        .decisions()
        .report(report([filled("/own", own, 100)]))
        .await
        .unwrap();
}

#[tokio::test]
async fn gzipped_requests_are_read_within_the_same_limit() {
    let server = Server::start(Server::SMALL);
    let request = pb::PutVideoRequest {
        video: Some(video("a", 3)),
    };
    server
        .catalog()
        .send_compressed(Gzip)
        .put_video(request)
        .await
        .unwrap();
    server
        .sync()
        .send_compressed(Gzip)
        .locate(pb::LocateRequest::default())
        .await
        .unwrap();
    server
        .admin()
        .send_compressed(Gzip)
        .get_stats(pb::GetStatsRequest::default())
        .await
        .unwrap();
    let mut decisions = server.decisions().send_compressed(Gzip);
    decisions.admit(miss("/a/0")).await.unwrap();
    let refusal = decisions
        .admit(miss(&"a".repeat(5 << 20)))
        .await
        .unwrap_err();
    assert!(
        matches!(refusal.code(), Code::OutOfRange | Code::ResourceExhausted),
        "{refusal}"
    );
}

#[tokio::test]
async fn video_comes_in_pages_that_add_up_to_it() {
    let (server, mut film) = (Server::start(Server::SMALL), video("a", 5));
    film.renditions[0].inits = vec![pb::InitObject {
        key: key("/init"),
        size_bytes: 9,
        ..Default::default()
    }];
    film.renditions.push(pb::Rendition {
        id: "other".into(),
        ..video("b", 4).renditions.remove(0)
    });
    server.put(film).await;
    let page = async |page_gops, page_token| {
        let request = pb::GetVideoRequest {
            video: "a".into(),
            page_gops,
            page_token,
        };
        server
            .catalog()
            .get_video(request)
            .await
            .map(tonic::Response::into_inner)
    };
    for (page_gops, expected_pages) in [(1, 9), (3, 3), (5, 2), (9, 1)] {
        let (mut renditions, mut token, mut pages) =
            (Vec::<pb::Rendition>::new(), String::new(), 0);
        while pages == 0 || !token.is_empty() {
            let reply = page(page_gops, token).await.unwrap();
            for part in reply.video.unwrap().renditions {
                match renditions.last_mut().filter(|last| last.id == part.id) {
                    Some(last) => last.gops.extend(part.gops),
                    None => renditions.push(part),
                }
            }
            (token, pages) = (reply.next_page_token, pages + 1);
        }
        assert_eq!(
            (renditions, pages),
            (server.get("a").await.renditions, expected_pages)
        );
    }
    let token = page(2, String::new()).await.unwrap().next_page_token;
    server.put(video("a", 6)).await;
    assert_refused(page(2, token).await, Code::Aborted, "page_token");
    assert_refused(
        page(2, "x".into()).await,
        Code::InvalidArgument,
        "page_token",
    );
}

#[tokio::test]
async fn only_an_overloaded_server_says_when_to_try_again() {
    let server = Server::start(Server::SMALL);
    // Keys that do not compress make a backup that stays under way until it is read.
    let (mut large, mut random) = (video("a", 12_000), fastrand::Rng::with_seed(1));
    for gop in &mut large.renditions[0].gops {
        gop.key = key(&String::from_iter((0..1000).map(|_| random.alphanumeric())));
    }
    server.put(large).await;
    let _unread = server.admin().backup(pb::BackupRequest {}).await.unwrap();
    let busy = server
        .admin()
        .backup(pb::BackupRequest {})
        .await
        .unwrap_err();
    let too_many = server
        .decisions()
        .report(report(vec![hit("/x"); 10_001]))
        .await
        .unwrap_err();
    let hints = [busy, too_many].map(|it| {
        (
            it.code(),
            it.metadata().contains_key("grpc-retry-pushback-ms"),
        )
    });
    assert_eq!(
        hints,
        [
            (Code::ResourceExhausted, true),
            (Code::ResourceExhausted, false)
        ]
    );
}

#[tokio::test]
async fn oversized_item_ends_its_decide_stream_after_the_earlier_answers() {
    let server = Server::start(Server::SMALL);
    let item = |path: &str| pb::DecideRequest {
        call: Some(pb::decide_request::Call::Admit(miss(path))),
    };
    let items = tokio_stream::iter([item(""), item("/x"), item(&"a".repeat(5 << 20))]);
    let mut answers = server.decisions().decide(items).await.unwrap().into_inner();
    for _ in 0..2 {
        assert!(answers.message().await.unwrap().is_some());
    }
    assert_eq!(
        answers.message().await.unwrap_err().code(),
        Code::OutOfRange
    );
}

#[tokio::test]
async fn misses_before_any_size_is_known_count_as_the_size_that_their_fills_show() {
    let server = Server::start("");
    let (mut decisions, mut events) = (server.decisions(), Vec::new());
    for path in ["/1", "/2", "/3"] {
        let generation = decisions
            .admit(miss(path))
            .await
            .unwrap()
            .get_ref()
            .generation;
        events.extend([filled(path, generation, 110_000), hit(path)]);
    }
    decisions.report(report(events)).await.unwrap();
    assert_has(
        &server.cli(&["status"]).succeeds(),
        "50.0% hit, 50.0% of bytes",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn small_reconcile_does_not_queue_behind_a_large_one() {
    let server =
        Server::start("[caches.large]\ncapacity = '1GB'\n[caches.small]\ncapacity = '1GB'");
    let reconcile = |cache: &str, parts: usize, objects: usize| {
        let part = |part| pb::ReconcileRequest {
            cache: cache.into(),
            objects: Vec::from_iter((0..objects).map(|it| pb::HeldObject {
                object: named(&format!("/{part}/{it}")),
                size_bytes: 100,
                ..Default::default()
            })),
            complete: part + 1 == parts,
        };
        let (mut sync, parts) = (server.sync(), Vec::from_iter((0..parts).map(part)));
        tokio::spawn(async move { sync.reconcile(tokio_stream::iter(parts)).await.unwrap() })
    };
    let adopted = async || server.stats("large").await.occupancy.unwrap().objects;
    let large = reconcile("large", 10, 10_000);
    while adopted().await == 0 {
        tokio::time::sleep(std::time::Duration::from_millis(2)).await;
    }
    reconcile("small", 1, 1).await.unwrap();
    assert!(adopted().await < 100_000);
    large.await.unwrap();
}
