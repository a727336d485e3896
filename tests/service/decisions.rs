use tonic::Code;

use crate::{
    pb::{self, decide_request::Call, decide_response::Answer},
    support::*,
};

#[tokio::test]
async fn seek_is_served_from_what_the_ledger_holds() {
    let server = Server::with_video().await;
    server.store([10, 11]).await;
    let serve = async |request| {
        server
            .decisions()
            .serve(request)
            .await
            .unwrap()
            .into_inner()
    };

    let held = serve(seek("a", 10.5)).await;
    assert_eq!(
        (held.mode(), held.start_gop, held.score),
        (pb::ServeMode::Immediate, 10, 8.0)
    );

    let near = serve(seek("a", 12.5)).await;
    assert_eq!(
        (near.mode(), near.start_s, near.shift_s),
        (pb::ServeMode::EarlyStart, 10.0, 2.0)
    );
    assert_eq!(near.fetch, [key("/a/12").unwrap(), key("/a/13").unwrap()]);

    let exact = serve(pb::ServeRequest {
        max_shift_s: Some(0.0),
        ..seek("a", 11.0)
    })
    .await;
    assert_eq!(
        (exact.mode(), exact.start_gop, exact.wait_s),
        (pb::ServeMode::Wait, 11, 1.0)
    );

    let request = pb::ListCuePointsRequest {
        video: "a".into(),
        ..Default::default()
    };
    let runs = server
        .decisions()
        .list_cue_points(request)
        .await
        .unwrap()
        .into_inner()
        .runs;
    assert_eq!(
        runs.iter()
            .map(|run| (run.start_s, run.end_s))
            .collect::<Vec<_>>(),
        [(10.0, 11.0)]
    );
}

#[tokio::test]
async fn key_and_place_name_one_object_and_caches_are_independent() {
    let server = Server::with_video().await;
    server
        .admin()
        .put_cache(put_cache("other", Default::default()))
        .await
        .unwrap();
    let place = pb::GopRef {
        video: "a".into(),
        rendition: "main".into(),
        index: 3,
    };
    let object = Some(pb::ObjectRef {
        name: Some(pb::object_ref::Name::Gop(place)),
    });

    let mut reasons = Vec::new();
    for request in [
        miss("/a/3"),
        pb::AdmitRequest {
            object,
            ..Default::default()
        },
        pb::AdmitRequest {
            cache: "other".into(),
            ..miss("/a/3")
        },
    ] {
        reasons.push(
            server
                .decisions()
                .admit(request)
                .await
                .unwrap()
                .get_ref()
                .reason(),
        );
    }
    assert_eq!(
        reasons,
        [
            pb::AdmitReason::Recent,
            pb::AdmitReason::AlreadyFilling,
            pb::AdmitReason::Recent
        ]
    );
}

#[tokio::test]
async fn full_cache_names_its_victims() {
    let server = Server::with_video().await;
    assert_eq!(server.store(0..12).await, ["/a/0", "/a/1"]);

    let target = Some(pb::evict_request::Target::FreeBytes(150));
    let evicted = server
        .decisions()
        .evict(pb::EvictRequest {
            target,
            ..Default::default()
        })
        .await;
    let evicted = evicted.unwrap().into_inner();
    assert_eq!(paths(&evicted.evictions), ["/a/2", "/a/3"]);
    assert_eq!(evicted.freed_bytes, 200);
}

#[tokio::test]
async fn stream_answers_in_order_and_an_error_fails_only_its_item() {
    let server = Server::with_video().await;
    let calls = [
        Some(Call::Report(report([
            filled("/a/5", 0, 100),
            filled("/a/6", 0, 100),
        ]))),
        Some(Call::Serve(seek("nothing", 0.0))),
        None,
        Some(Call::Serve(seek("a", 5.0))),
        Some(Call::Admit(miss("/a/7"))),
    ];
    let calls = tokio_stream::iter(calls.map(|call| pb::DecideRequest { call }));
    let mut answers = server.decisions().decide(calls).await.unwrap().into_inner();
    let mut next = async || {
        answers
            .message()
            .await
            .unwrap()
            .and_then(|reply| reply.answer)
    };

    assert!(matches!(next().await, Some(Answer::Report(_))));
    assert!(
        matches!(next().await, Some(Answer::Error(error)) if error.code == Code::NotFound as i32)
    );
    assert!(
        matches!(next().await, Some(Answer::Error(error)) if error.message == "call: is required")
    );
    assert!(
        matches!(next().await, Some(Answer::Serve(start)) if start.mode() == pb::ServeMode::Immediate)
    );
    assert!(
        matches!(next().await, Some(Answer::Admit(admit)) if admit.verdict() == pb::Verdict::Store)
    );
    assert_eq!(next().await, None);
    assert_eq!(
        server.metrics().sum(
            "calls_total",
            &[("method", "Decide.Serve"), ("code", "NotFound")]
        ),
        1.0
    );
}

#[tokio::test]
async fn bad_requests_name_the_field_and_change_nothing() {
    use Code::{InvalidArgument, NotFound, OutOfRange, ResourceExhausted};
    let server = Server::with_video().await;
    let (before, mut decisions) = (server.stats("").await, server.decisions());

    let at_start = || seek("a", 0.0);
    for (request, code, field) in [
        (seek("", 0.0), InvalidArgument, "video"),
        (seek("b", 0.0), NotFound, "video"),
        (seek("a", f64::NAN), InvalidArgument, "position_s"),
        (seek("a", -1.0), InvalidArgument, "position_s"),
        (seek("a", 100.0), OutOfRange, "position_s"),
        (
            pb::ServeRequest {
                cache: "b".into(),
                ..at_start()
            },
            NotFound,
            "cache",
        ),
        (
            pb::ServeRequest {
                rendition: "b".into(),
                ..at_start()
            },
            NotFound,
            "rendition",
        ),
        (
            pb::ServeRequest {
                session: "s".repeat(513),
                ..at_start()
            },
            InvalidArgument,
            "session",
        ),
        (
            pb::ServeRequest {
                max_shift_s: Some(f64::INFINITY),
                ..at_start()
            },
            InvalidArgument,
            "max_shift_s",
        ),
        (
            pb::ServeRequest {
                time_s: Some(1e300),
                ..at_start()
            },
            InvalidArgument,
            "time_s",
        ),
    ] {
        assert_refused(decisions.serve(request).await, code, field);
    }
    for (request, field) in [
        (pb::AdmitRequest::default(), "object"),
        (miss("/a\n"), "object.key.path"),
        (
            pb::AdmitRequest {
                size_bytes: u64::MAX,
                ..miss("/x")
            },
            "size_bytes",
        ),
    ] {
        assert_refused(decisions.admit(request).await, InvalidArgument, field);
    }
    assert_refused(
        decisions.evict(pb::EvictRequest::default()).await,
        InvalidArgument,
        "target",
    );
    let half_bad = report([hit("/a/1"), filled("", 0, 1)]);
    assert_refused(
        decisions.report(half_bad).await,
        InvalidArgument,
        "events[1].filled.object.key.path",
    );
    assert_refused(
        decisions.report(report(vec![hit("/a/1"); 10_001])).await,
        ResourceExhausted,
        "events",
    );

    assert_eq!(server.stats("").await, before);
    assert_eq!(
        server.metrics().sum(
            "calls_total",
            &[("method", "Admit"), ("code", "InvalidArgument")]
        ),
        3.0
    );
}

#[tokio::test]
async fn eviction_by_one_object_takes_its_whole_video() {
    let server = Server::with_video().await;
    server.store([1, 2, 7]).await;
    let evict_video_of = async |path| {
        let request = pb::EvictRequest {
            target: named(path).map(pb::evict_request::Target::VideoOf),
            ..Default::default()
        };
        let reply = server.decisions().evict(request).await.unwrap();
        reply.into_inner()
    };

    let unlisted = evict_video_of("/other").await;
    assert_eq!(paths(&unlisted.evictions), ["/other"]);
    assert_eq!(evict_video_of("/a/5").await.freed_bytes, 300);
}
