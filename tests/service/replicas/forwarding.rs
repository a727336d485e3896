//! Calls that reach a replica which does not own their cache, and clients that find the owner.

use std::{mem, time::Duration};

use cuepoint::{Client, Key};
use tokio_stream::StreamExt;
use tonic::Code;

use crate::{
    pb::{self, decide_request::Call, decide_response::Answer},
    support::*,
};

/// The owner of the default cache, and the other replica.
async fn pair(nats: &Nats) -> (Server, Server) {
    let config = format!("store = {:?}\n{}", nats.url(), Server::SMALL);
    let servers = [Server::start(&config), Server::start(&config)];
    match wait_for_owner(&servers).await {
        0 => servers.into(),
        _ => {
            let [other, owner] = servers;
            (owner, other)
        }
    }
}

/// Which of two replicas has their one cache, once it has stopped moving.
async fn wait_for_owner(servers: &[Server; 2]) -> usize {
    let owner = || {
        let metrics = servers.each_ref().map(Server::metrics);
        let have_met = metrics
            .iter()
            .all(|metrics| metrics.sum("replicas", &[]) == 2.0 && metrics.is_settled());
        metrics
            .iter()
            .position(|metrics| have_met && metrics.sum("owned_caches", &[]) == 1.0)
    };
    eventually("one owner", async || {
        let before = owner()?;
        tokio::time::sleep(Duration::from_secs(1)).await;
        owner().filter(|&now| now == before)
    })
    .await
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn plain_client_needs_no_owner() {
    let nats = Nats::single("", &[]);
    let (mut owner, other) = pair(&nats).await;
    other.put(video("a", 100)).await;
    other.decisions().serve(seek("a", 0.0)).await.unwrap();
    assert_eq!(other.store(0..11).await, ["/a/0"]);
    assert_eq!(
        other.stats("").await.occupancy,
        owner.stats("").await.occupancy
    );
    assert_refused(
        other.decisions().serve(seek("b", 0.0)).await,
        Code::NotFound,
        "video",
    );

    // More than one connection between the replicas could carry.
    let (mut decisions, mut open) = ([other.decisions(), other.decisions()], Vec::new());
    for _ in 0..300 {
        let question = pb::DecideRequest {
            call: Some(Call::Report(report([]))),
        };
        let questions = tokio_stream::once(question).chain(tokio_stream::pending());
        let mut answers = decisions[open.len() % 2]
            .decide(questions)
            .await
            .unwrap()
            .into_inner();
        assert!(matches!(
            answers.message().await.unwrap().unwrap().answer,
            Some(Answer::Report(_))
        ));
        open.push(answers);
    }

    let mut watch = other.watch().await;
    let smaller = pb::CacheSettings {
        capacity_bytes: Some(900),
        ..Default::default()
    };
    other
        .admin()
        .put_cache(put_cache("", smaller))
        .await
        .unwrap();
    assert_eq!(paths(&next_commands(&mut watch, 1).await), ["/a/1"]);

    let cut_short = other
        .sync()
        .reconcile(tokio_stream::iter([pb::ReconcileRequest::default()]))
        .await;
    assert_refused(cut_short, Code::InvalidArgument, "complete");
    let parts = [false, true].map(|complete| pb::ReconcileRequest {
        complete,
        ..Default::default()
    });
    let reconciled = other.sync().reconcile(tokio_stream::iter(parts)).await;
    assert_eq!(reconciled.unwrap().get_ref().forgotten, 9);

    let status = other.cli(&["status"]).succeeds();
    let line_of = |server: &Server| {
        status
            .lines()
            .find(|line| line.contains(&server.url()))
            .unwrap()
    };
    assert!(
        line_of(&owner).contains("owner") && line_of(&other).contains("asked"),
        "{status}"
    );

    owner.stop("TERM").await;
    let ending = loop {
        if let Err(status) = watch.message().await {
            break status;
        }
    };
    assert_eq!(ending.code(), Code::Unavailable);
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn one_stream_keeps_its_order_across_owners_and_a_group_stays_together() {
    let nats = Nats::single("", &[]);
    let (first, second) = pair(&nats).await;
    let (mut epochs, mut owners_in_group) = (Vec::new(), Vec::new());
    for number in 0..40 {
        let (cache, group) = (
            format!("c{number}"),
            (number < 10).then(|| "site".to_owned()),
        );
        let settings = pb::CacheSettings {
            group: group.clone(),
            ..Default::default()
        };
        first
            .admin()
            .put_cache(put_cache(&cache, settings))
            .await
            .unwrap();
        epochs.push(second.stats(&cache).await.ledger.map(|mark| mark.epoch));
        owners_in_group.extend(group.and(Some(first.locate(&cache).await.owner_url)));
    }
    owners_in_group.dedup();
    assert_eq!(owners_in_group.len(), 1);
    assert!(
        first
            .locate("")
            .await
            .replicas
            .iter()
            .all(|replica| replica.caches > 1)
    );
    let listed = second
        .admin()
        .list_caches(pb::ListCachesRequest::default())
        .await;
    assert_eq!(listed.unwrap().get_ref().caches.len(), 41);

    // The last of each round does not exist.
    epochs.push(None);
    let questions = (0..41).cycle().take(410).map(|number| pb::DecideRequest {
        call: Some(Call::Admit(pb::AdmitRequest {
            cache: format!("c{number}"),
            ..miss("/x")
        })),
    });
    let mut answers = first
        .decisions()
        .decide(tokio_stream::iter(questions))
        .await
        .unwrap()
        .into_inner();
    for epoch in epochs.iter().cycle().take(410) {
        match answers.message().await.unwrap().unwrap().answer.unwrap() {
            Answer::Admit(admission) => assert_eq!(admission.ledger.map(|mark| mark.epoch), *epoch),
            Answer::Error(error) => {
                assert_eq!((Code::from(error.code), *epoch), (Code::NotFound, None))
            }
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn client_goes_direct_after_a_call_forwarded_with_its_token_over_mutual_tls() {
    const TOKEN: &str = "0123456789abcdef0123456789abcdef";
    let (nats, authority) = (Nats::single("", &[]), Authority::new());
    let config = format!(
        "store = {:?}\ntokens_file = 'tokens.toml'\n[tls]\ncert = 'cert.pem'\nkey = 'key.pem'\nclient_ca = 'ca.pem'",
        nats.url()
    );
    let ((cert, key), ca) = (authority.issue(), authority.pem());
    let tokens = format!("[[tokens]]\ntoken = '{TOKEN}'\nrole = 'edge'\ncaches = ['default']");
    let files = [
        ("cuepoint.toml", &*config),
        ("tokens.toml", &tokens),
        ("cert.pem", &cert),
        ("key.pem", &key),
        ("ca.pem", &ca),
    ];
    let servers = [Server::with_files(&files), Server::with_files(&files)];
    let other = &servers[1 - wait_for_owner(&servers).await];

    let client = Client::builder(format!("https://{}", other.address))
        .token(TOKEN)
        .ca_certificate(ca);
    let client = client
        .identity(cert, key)
        .deadline(Duration::from_mins(1))
        .build()
        .unwrap();
    let mut commands = client.watch().await.unwrap();
    commands.next().await.unwrap();
    let forwarded = || other.metrics().sum("forwarded_total", &[]);
    assert_eq!(forwarded(), 1.0);
    eventually("a direct answer", async || {
        let before = forwarded();
        let admission = client.admit(&Key::new("/x"), "").await;
        assert!(admission.error.is_none(), "{admission:?}");
        (forwarded() == before).then_some(())
    })
    .await;
    // The Watch has moved too, and begins again with an empty message.
    assert!(commands.next().await.unwrap().is_empty());
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn client_comes_to_know_a_replica_that_joins_and_outlives_the_one_it_was_given() {
    let nats = Nats::single("", &[]);
    let names = (0..24).map(|number| format!("c{number}"));
    let caches: String = names
        .clone()
        .map(|name| format!("[caches.{name}]\n"))
        .collect();
    let config = format!("store = {:?}\n{caches}", nats.url());
    let mut first = Server::start(&config);
    first.wait_for_all_caches();
    let client = |cache| Client::builder(first.url()).cache(cache).build().unwrap();
    let clients: Vec<_> = names.map(client).collect();
    let all_are_answered = async || {
        for client in &clients {
            let is_answered = async || client.admit(&Key::new("/x"), "").await.error.is_none();
            eventually("an answer", async || is_answered().await.then_some(())).await;
        }
    };
    all_are_answered().await;
    // Longer than the search that the first answer sets off.
    tokio::time::sleep(Duration::from_secs(1)).await;

    // A client that asks nothing has no failure to learn from. It looks for replicas every
    // ten seconds, and nothing shows when it has found one.
    let _second = Server::start(&config);
    tokio::time::sleep(Duration::from_secs(12)).await;
    assert!(first.stop("TERM").await.success());
    all_are_answered().await;
}

#[tokio::test]
#[ignore = "needs nats-server and nginx"]
async fn sidecar_follows_its_cache_when_the_owner_is_killed() {
    let (nats, files) = (Nats::single("", &[]), numbered_files(20, 100));
    let (owner, other) = pair(&nats).await;
    let mut rig = Rig::start_on(
        owner,
        EdgeKind::Nginx,
        Origin::serve(files.path()),
        Setup::default(),
    )
    .await;
    let viewer = rig.viewer.clone();
    let watch = |numbers: std::ops::Range<u8>| {
        for number in numbers {
            assert_eq!(
                viewer.get(&format!("/{number}.ts"), &[]).body,
                [number; 100]
            );
        }
    };
    watch(0..5);
    assert_eq!(rig.assert_agree(&[], "before the kill").await, 500);

    let reconciles = rig.reconciles();
    let mut killed = mem::replace(&mut rig.server, other);
    // The edge's files are in it.
    rig.server.folder = killed.folder.clone();
    killed.stop("KILL").await;
    watch(5..20);
    let has_reconciled = async || (rig.reconciles() > reconciles).then_some(());
    eventually("a reconcile with the new owner", has_reconciled).await;
    assert_eq!(rig.assert_agree(&[], "after the kill").await, 1000);
}
