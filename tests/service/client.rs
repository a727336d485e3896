use std::{sync::Arc, time::Duration};

use cuepoint::{Action, Batch, Client, Event, HeldObject, Key, Seek, ServeMode, Verdict};

use crate::support::*;

/// Long enough that a busy machine does not make a test fail open.
const PATIENT: Duration = Duration::from_mins(1);

fn client(server: &Server, deadline: Duration) -> Client {
    Client::builder(server.url())
        .deadline(deadline)
        .build()
        .unwrap()
}

#[tokio::test]
async fn edge_stores_seeks_reconciles_and_obeys() {
    let server = Server::with_video().await;
    let client = client(&server, PATIENT);
    for key in ["/a/4", "/a/5"].map(Key::new) {
        let Verdict::Store { generation, .. } = client.admit(&key, "ann").await.verdict else {
            panic!("there is room");
        };
        let batch = Batch::new([Event::filled(key, generation, 100, Duration::ZERO)]);
        client.report(&batch).await.unwrap();
        client.report(&batch).await.unwrap();
    }
    assert_eq!(server.stats("").await.traffic.unwrap().origin_bytes, 200);

    let start = client
        .serve(Seek::new("a", Duration::from_millis(6500)))
        .await;
    assert_eq!(
        (start.mode, start.position),
        (ServeMode::EarlyStart, Duration::from_secs(4))
    );

    let inventory = (0..1000).map(|n| HeldObject::new(Key::new(format!("/x/{n}")), 0, 1));
    let last = HeldObject::new(Key::new("/x/last"), 0, 1);
    let evictions = client.reconcile(inventory.chain([last])).await.unwrap();
    assert_eq!(
        (evictions[0].action, evictions[0].key.path()),
        (Action::Evict, "/x/last")
    );
    assert_eq!(
        client.watch().await.unwrap().next().await.unwrap(),
        evictions
    );
}

#[tokio::test]
async fn concurrent_callers_each_get_their_own_answer() {
    let server = Server::with_video().await;
    let client = client(&server, PATIENT);
    let starts = (0..99).map(|second| client.serve(Seek::new("a", Duration::from_secs(second))));
    for (second, start) in futures_util::future::join_all(starts)
        .await
        .iter()
        .enumerate()
    {
        assert_eq!(start.fetch[0].path(), format!("/a/{second}"));
    }
}

#[tokio::test]
async fn client_fails_open_while_the_server_is_frozen_or_gone_and_then_reconnects() {
    let mut server = Server::with_video().await;
    let (client, key) = (
        client(&server, Duration::from_millis(200)),
        Key::new("/a/1"),
    );
    let decided = async || {
        client
            .admit(&key, "")
            .await
            .error
            .is_none()
            .then(|| client.epoch())
    };
    let first_epoch = eventually("an answer", decided).await;

    for signal in ["STOP", "KILL"] {
        server.signal(signal);
        eventually("no answer", async || client.admit(&key, "").await.error).await;
        let admission = client.admit(&key, "").await;
        assert_eq!(admission.verdict, Verdict::Undecided);
        assert!(admission.error.unwrap().is_transient());
        let start = client.serve(Seek::new("a", Duration::from_secs(7))).await;
        assert_eq!(
            (start.mode, start.position.as_secs()),
            (ServeMode::Undecided, 7)
        );
    }

    server.stop("KILL").await;
    let _restarted = Server::start_in(Arc::clone(&server.folder), &server.address);
    assert!(eventually("an answer", decided).await > first_epoch);
}

#[tokio::test]
async fn refusal_fails_open_and_says_why() {
    let server = Server::start("");
    let client = Client::builder(server.url())
        .cache("typo")
        .deadline(PATIENT)
        .build()
        .unwrap();
    let error = client.admit(&Key::new("/x"), "").await.error.unwrap();
    assert_eq!(
        (error.to_string(), error.is_transient()),
        ("cache: there is none called \"typo\"".into(), false)
    );
}
