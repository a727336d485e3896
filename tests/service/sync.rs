use tonic::Code;

use crate::{pb, support::*};

#[tokio::test]
async fn timed_plan_reaches_the_edge_and_fills_l2() {
    let server = Server::start(&format!(
        "{}replan_interval = '100ms'\nprefetch_budget = '1MB'",
        Server::SMALL
    ));
    server.put(video("a", 100)).await;
    let mut watch = server.watch().await;
    server.decisions().serve(seek("a", 0.0)).await.unwrap();

    let commands = next_commands(&mut watch, 2).await;
    assert_eq!(paths(&commands), ["/a/0", "/a/1"]);
    assert!(
        commands
            .iter()
            .all(|command| command.action() == pb::Action::Prefetch)
    );
    let fills = commands
        .iter()
        .zip(paths(&commands))
        .map(|(command, path)| filled(&path, command.sequence, 100));
    server.decisions().report(report(fills)).await.unwrap();

    let occupancy = server.stats("").await.occupancy.unwrap();
    assert_eq!((occupancy.l2_bytes, occupancy.backlog), (200, 0));
    assert_eq!(
        server
            .metrics()
            .sum("origin_bytes_total", &[("cause", "prefetch")]),
        200.0
    );
}

#[tokio::test]
async fn new_watch_takes_over_and_gets_what_is_unacknowledged() {
    let server = Server::with_video().await;
    server.store(0..2).await;
    let mut first = server.watch().await;
    server
        .catalog()
        .delete_video(pb::DeleteVideoRequest { video: "a".into() })
        .await
        .unwrap();
    let commands = next_commands(&mut first, 2).await;
    let sequences = vec![commands[0].sequence];
    server
        .sync()
        .ack(pb::AckRequest {
            sequences,
            ..Default::default()
        })
        .await
        .unwrap();

    let mut second = server.watch().await;
    assert_eq!(next_commands(&mut second, 1).await, commands[1..]);
    assert_refused(first.message().await, Code::Aborted, "cache");

    drop(second);
    eventually("the watch closes", async || {
        (server.metrics().sum("watched", &[]) == 0.0).then_some(())
    })
    .await;
}

#[tokio::test]
async fn watch_ends_with_its_cache() {
    let server = Server::with_video().await;
    let mut watch = server.watch().await;
    assert!(
        watch
            .message()
            .await
            .unwrap()
            .unwrap()
            .ledger
            .unwrap()
            .epoch
            > 0
    );
    server
        .admin()
        .delete_cache(pb::DeleteCacheRequest {
            cache: "default".into(),
        })
        .await
        .unwrap();
    assert_refused(watch.message().await, Code::NotFound, "cache");
}

#[tokio::test]
async fn reconcile_takes_a_whole_list_and_nothing_less() {
    let server = Server::with_video().await;
    server.store(0..3).await;
    let part = |paths: &[&str], complete| {
        let held = |path: &&str| pb::HeldObject {
            object: named(path),
            size_bytes: 50,
            generation: 0,
        };
        pb::ReconcileRequest {
            objects: paths.iter().map(held).collect(),
            complete,
            ..Default::default()
        }
    };
    let reconcile = async |parts: Vec<_>| server.sync().reconcile(tokio_stream::iter(parts)).await;

    assert_refused(
        reconcile(vec![part(&["/a/1"], false)]).await,
        Code::InvalidArgument,
        "complete",
    );
    let bad_end = vec![part(&["/a/1"], false), part(&[""], true)];
    assert_refused(
        reconcile(bad_end).await,
        Code::InvalidArgument,
        "objects[0].object.key.path",
    );
    assert_eq!(server.stats("").await.occupancy.unwrap().l1_bytes, 300);

    let outcome = reconcile(vec![part(&["/a/1"], false), part(&["/other"], true)])
        .await
        .unwrap()
        .into_inner();
    assert_eq!((outcome.adopted, outcome.forgotten), (1, 2));
    assert_eq!(server.stats("").await.occupancy.unwrap().l1_bytes, 100);
}
