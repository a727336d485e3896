use tonic::Code;

use crate::{pb, support::*};

#[tokio::test]
async fn caches_are_put_listed_and_deleted_with_their_series() {
    let server = Server::start("");
    let settings = pb::CacheSettings {
        policy: Some("lru".into()),
        ..Default::default()
    };
    let put = server
        .admin()
        .put_cache(put_cache("edge-1", settings.clone()))
        .await;
    let cache = put.unwrap().into_inner().cache.unwrap();
    assert_eq!(cache.settings, Some(settings));
    assert_eq!(cache.effective.unwrap().capacity_bytes, Some(10 << 30));

    let list = async |page_token| {
        let page = server
            .admin()
            .list_caches(pb::ListCachesRequest {
                page_size: 1,
                page_token,
                ..Default::default()
            })
            .await;
        let page = page.unwrap().into_inner();
        (page.caches[0].name.clone(), page.next_page_token)
    };
    let (first, token) = list(String::new()).await;
    assert_eq!(
        (&*first, list(token).await),
        ("default", ("edge-1".into(), String::new()))
    );

    let replan = pb::ReplanRequest {
        cache: "edge-1".into(),
        dry_run: false,
    };
    assert_refused(
        server.admin().replan(replan).await,
        Code::FailedPrecondition,
        "cache",
    );
    assert_has(&server.metrics().0, "edge-1");
    server
        .admin()
        .delete_cache(pb::DeleteCacheRequest {
            cache: "edge-1".into(),
        })
        .await
        .unwrap();
    assert!(!server.metrics().0.contains("edge-1"));
}

#[tokio::test]
async fn bad_settings_are_refused_by_name() {
    let server = Server::start("");
    let none = pb::CacheSettings::default;
    for (settings, field) in [
        (
            pb::CacheSettings {
                capacity_bytes: Some(0),
                ..none()
            },
            "settings.capacity_bytes",
        ),
        (
            pb::CacheSettings {
                origin_rate_bps: Some(0),
                ..none()
            },
            "settings.origin_rate_bps",
        ),
        (
            pb::CacheSettings {
                l1_share: Some(f64::NAN),
                ..none()
            },
            "settings.l1_share",
        ),
        (
            pb::CacheSettings {
                half_life_s: Some(-1.0),
                ..none()
            },
            "settings.half_life_s",
        ),
        (
            pb::CacheSettings {
                fill_timeout_s: Some(0.0),
                ..none()
            },
            "settings.fill_timeout_s",
        ),
        (
            pb::CacheSettings {
                policy: Some("fifo".into()),
                ..none()
            },
            "settings.policy",
        ),
    ] {
        assert_refused(
            server.admin().put_cache(put_cache("a", settings)).await,
            Code::InvalidArgument,
            field,
        );
    }
    assert_refused(
        server.admin().put_cache(put_cache("a/b", none())).await,
        Code::InvalidArgument,
        "cache",
    );
    assert_eq!(
        server
            .admin()
            .get_server(pb::GetServerRequest {})
            .await
            .unwrap()
            .get_ref()
            .caches,
        1
    );
}

#[tokio::test]
async fn popularity_and_plan_are_readable_and_a_dry_run_changes_neither() {
    let server = Server::with_video().await;
    for position in [0.0, 0.0, 50.0] {
        server.decisions().serve(seek("a", position)).await.unwrap();
    }
    server.store([50]).await;
    let replan = async |dry_run| {
        let reply = server
            .admin()
            .replan(pb::ReplanRequest {
                dry_run,
                ..Default::default()
            })
            .await;
        reply.unwrap().into_inner().plan.unwrap()
    };
    let plan = async |page_token| {
        let request = pb::GetPlanRequest {
            page_size: 3,
            page_token,
            ..Default::default()
        };
        server.admin().get_plan(request).await.unwrap().into_inner()
    };
    let preview = replan(true).await;
    assert_eq!((preview.added_bytes, preview.missing_bytes), (400, 300));
    assert_eq!(plan(String::new()).await.plan, None);

    assert_eq!(replan(false).await, preview);
    let first = plan(String::new()).await;
    let objects = [first.objects, plan(first.next_page_token).await.objects].concat();
    let objects: Vec<_> = objects
        .iter()
        .map(|object| (object.gop(), object.held))
        .collect();
    assert_eq!(objects, [(0, false), (1, false), (50, true), (51, false)]);

    let popularity = server.popularity("a").await;
    let (demand, gop) = (
        popularity.demand.unwrap(),
        popularity.renditions[0].gops[50],
    );
    assert_eq!(
        [demand.starts, demand.plays, gop.starts, gop.plays].map(f64::round),
        [3.0, 1.0, 1.0, 1.0]
    );
    assert_eq!((gop.level(), gop.planned), (pb::Level::L2, true));
}

#[tokio::test]
async fn only_the_top_videos_are_labels_and_their_ids_stay_text() {
    let server = Server::start("");
    let awkward = [r#"a"b"#, r#"a\"b"#, r"a\\"].map(String::from);
    for (id, starts) in (0..20)
        .map(|n| (n.to_string(), 1))
        .chain(awkward.map(|id| (id, 2)))
    {
        server.put(video(&id, 1)).await;
        for _ in 0..starts {
            server.decisions().serve(seek(&id, 0.0)).await.unwrap();
        }
    }
    let metrics = server.metrics();
    assert_eq!(metrics.0.matches("video=").count(), 10);
    for label in [r#"a\"b"#, r#"a\\\"b"#, r"a\\\\"] {
        assert_eq!(
            metrics.sum("top_video_starts", &[("video", label)]).round(),
            2.0
        );
    }
}

#[tokio::test]
async fn running_cache_takes_a_new_capacity_link_and_policy() {
    let server = Server::with_video().await;
    server.store([3, 1, 4, 2]).await;
    let settings = pb::CacheSettings {
        capacity_bytes: Some(200),
        origin_rate_bps: Some(1600),
        policy: Some("lru".into()),
        ..Default::default()
    };
    let mut watch = server.watch().await;
    server
        .admin()
        .put_cache(put_cache("default", settings))
        .await
        .unwrap();
    assert_eq!(paths(&next_commands(&mut watch, 2).await), ["/a/3", "/a/1"]);
    assert_eq!(
        server
            .decisions()
            .serve(seek("a", 90.0))
            .await
            .unwrap()
            .get_ref()
            .wait_s,
        1.0
    );
}

#[tokio::test]
async fn shadow_cache_shows_the_gain_and_tells_its_edge_nothing() {
    let server = Server::start(&format!("{}shadow = true", Server::SMALL));
    server.put(video("a", 100)).await;
    for gop in (0..20).chain(10..20) {
        let reply = server
            .decisions()
            .admit(miss(&format!("/a/{gop}")))
            .await
            .unwrap()
            .into_inner();
        assert_eq!(
            (reply.verdict(), reply.evictions.len()),
            (pb::Verdict::Unspecified, 0)
        );
    }
    let start = server
        .decisions()
        .serve(seek("a", 20.0))
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        (start.mode(), start.start_gop),
        (pb::ServeMode::Unspecified, 20)
    );

    let metrics = server.metrics();
    assert_eq!(metrics.sum("starts_total", &[("mode", "early_start")]), 1.0);
    assert_eq!(
        (
            metrics.sum("origin_bytes_total", &[]),
            metrics.sum("actual_bytes_total", &[])
        ),
        (2000.0, 3000.0)
    );
    assert_has(
        &server.cli(&["status"]).succeeds(),
        "The edge itself hit 0.0% of bytes",
    );

    let mut watch = server.watch().await;
    let shadowed = watch.message().await.unwrap().unwrap();
    server
        .admin()
        .put_cache(put_cache("default", Default::default()))
        .await
        .unwrap();
    let trusted = watch.message().await.unwrap().unwrap();
    assert!(
        shadowed.commands.is_empty()
            && trusted.ledger.unwrap().epoch > shadowed.ledger.unwrap().epoch
    );
}
