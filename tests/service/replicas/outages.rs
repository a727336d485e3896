//! NATS is down, out of one replica's reach, forgetful, or set up in an unusual way.

use std::{
    thread,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::time::sleep;
use tonic::Code;

use crate::{pb, support::*};

fn replica(url: &str) -> Server {
    let config = format!("store = {url:?}\nreplica.lease = '2s'\ncheckpoint_interval = '1s'\n");
    Server::start(&(config + Server::SMALL))
}

async fn get(server: &Server, id: &str) -> Result<pb::Video, Code> {
    let request = pb::GetVideoRequest {
        video: id.into(),
        ..Default::default()
    };
    let reply = server.catalog().get_video(request).await;
    reply
        .map(|it| it.into_inner().video.unwrap())
        .map_err(|status| status.code())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn decisions_go_on_while_all_of_nats_is_down() {
    let mut fleet = Fleet::start().await;
    let mut edges = fleet.edges();
    let outage = Duration::from_secs(size_from_env("OUTAGE_SECONDS", 9));
    (0..3).for_each(|node| fleet.nats.kill(node));
    // Plain clients, each on one replica, so that most calls are forwarded. They ask for an object
    // that is too large to store, which leaves the ledgers to the edges.
    let (began, caches) = (Instant::now(), Vec::from_iter(Fleet::caches()));
    let ask = async |replica: &Server| {
        let (mut decisions, mut answers) = (replica.decisions(), Vec::new());
        for cache in caches
            .iter()
            .cycle()
            .take_while(|_| began.elapsed() < outage)
        {
            let request = pb::AdmitRequest {
                cache: cache.clone(),
                size_bytes: 1 << 20,
                ..miss("/large")
            };
            let reply = decisions.admit(request).await;
            answers.push(
                reply
                    .map(drop)
                    .map_err(|it| (began.elapsed(), it.message().to_owned())),
            );
            sleep(Duration::from_millis(20)).await;
        }
        answers
    };
    let answers = join_all(fleet.replicas.iter().map(ask)).await.concat();
    let answered = answers.iter().filter(|it| it.is_ok()).count();
    println!(
        "{answered} of {} Admit calls were answered in {outage:?}",
        answers.len()
    );
    let failures = Vec::from_iter(answers.iter().filter(|it| it.is_err()).step_by(10));
    assert!(answered * 100 >= answers.len() * 95, "{failures:?}");
    assert!(fleet.replicas[0].is_serving("").await);
    assert_eq!(get(&fleet.replicas[0], "absent").await, Err(Code::NotFound));

    (0..3).for_each(|node| fleet.nats.revive(node));
    fleet.settle().await;
    let models = fleet.check_ledgers(&mut edges).await;
    let [misses, answered] = [
        |it: &ModelEdge| it.misses,
        |it: &ModelEdge| it.answered_misses,
    ]
    .map(|count| models.iter().map(count).sum::<usize>());
    println!("the edges got answers to {answered} of {misses}, and every ledger equals its edge");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn replica_that_alone_is_cut_from_nats_is_unready_and_misleads_nobody() {
    let nats = Nats::single("", &[]);
    let (links, url) = nats.links();
    let cut = replica(&url);
    cut.wait_for_all_caches();
    // A replica that joins may take the cache, and is then the one to cut off.
    let (other_links, other_url) = nats.links();
    let other = replica(&other_url);
    sleep(Duration::from_secs(2)).await;
    let owner = eventually("an owner", async || {
        Some(cut.locate("").await.owner_url).filter(|it| !it.is_empty())
    })
    .await;
    let (cut, other, link) = if owner == cut.url() {
        (cut, other, &links[0])
    } else {
        (other, cut, &other_links[0])
    };
    let mut watch = cut.watch().await;
    watch.message().await.unwrap();

    link.set_open(false);
    other.put(video("new", 1)).await;
    assert_eq!(get(&cut, "new").await, Err(Code::Unavailable));
    let ended = tokio::time::timeout(Duration::from_secs(30), watch.message()).await;
    assert_eq!(ended.unwrap().unwrap_err().code(), Code::Unavailable);
    eventually("the other decides", async || {
        other.decisions().admit(miss("/x")).await.ok()
    })
    .await;
    eventually("it is unready", async || {
        (!cut.is_serving("").await).then_some(())
    })
    .await;
    assert!(cut.is_serving("liveness").await && other.is_serving("").await);
    assert_eq!(cut.locate("").await.owner_url, "");

    // It knows that it has lost the cache, even once nobody can tell it so.
    drop(other);
    sleep(Duration::from_secs(1)).await;
    assert_eq!(
        cut.decisions().admit(miss("/y")).await.unwrap_err().code(),
        Code::Unavailable
    );
    link.set_open(true);
    eventually("it is back", async || {
        get(&cut, "new").await.ok()?;
        cut.is_serving("").await.then_some(())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn replicas_put_back_what_nats_has_lost() {
    let (mut nats, archive) = (
        Nats::single("", &[]),
        tempfile::NamedTempFile::new().unwrap(),
    );
    let replicas = [replica(&nats.url()), replica(&nats.url())];
    let put = async |replica: &Server, video: pb::Video| {
        let request = pb::PutVideoRequest { video: Some(video) };
        eventually("a put", async || {
            replica.catalog().put_video(request.clone()).await.ok()
        })
        .await;
    };
    for id in ["a", "changed", "deleted"] {
        put(&replicas[0], video(id, 5)).await;
    }
    nats.tar("--create", archive.path()).await;
    for video in [video("changed", 6), video("large", 12_000)] {
        put(&replicas[1], video).await;
    }
    let deletion = pb::DeleteVideoRequest {
        video: "deleted".into(),
    };
    replicas[1].catalog().delete_video(deletion).await.unwrap();
    eventually("an owner", async || {
        replicas[0].decisions().serve(seek("a", 0.0)).await.ok()
    })
    .await;
    let rollbacks = |replica: &Server| replica.metrics().sum("store_rollbacks_total", &[]);

    for (round, fallback) in [Some(archive.path()), None].into_iter().enumerate() {
        nats.fall_back_to(fallback).await;
        let id = format!("after-{round}");
        put(&replicas[round], video(&id, 1)).await;
        for replica in &replicas {
            eventually("the put is applied", async || get(replica, &id).await.ok()).await;
            assert!(rollbacks(replica) > round as f64);
        }
        let demand = async || {
            let request = pb::GetPopularityRequest {
                video: "a".into(),
                ..Default::default()
            };
            replicas[0]
                .admin()
                .get_popularity(request)
                .await
                .ok()?
                .into_inner()
                .demand
        };
        assert_eq!(
            eventually("the cache answers", demand).await.starts.round(),
            1.0
        );
    }

    // Once the checkpoint is written again, a new replica needs nothing but NATS.
    sleep(Duration::from_secs(4)).await;
    drop(replicas);
    let new = replica(&nats.url());
    let lengths =
        join_all(["changed", "large", "after-0", "deleted"].map(|id| get(&new, id))).await;
    let lengths = Vec::from_iter(
        lengths
            .into_iter()
            .map(|it| it.map(|video| video.renditions[0].gops.len())),
    );
    assert_eq!(lengths, [Ok(6), Ok(12_000), Ok(1), Err(Code::NotFound)]);
    new.wait_for_all_caches();
    assert_eq!(
        new.popularity("a").await.demand.unwrap().starts.round(),
        1.0
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn replica_that_slept_through_a_loss_finds_it_although_the_revisions_are_used_again() {
    let mut nats = Nats::single("", &[]);
    let [awake, asleep] = [replica(&nats.url()), replica(&nats.url())];
    let archive = tempfile::NamedTempFile::new().unwrap();
    let put = async |video: pb::Video| {
        let request = pb::PutVideoRequest { video: Some(video) };
        eventually("a put", async || {
            awake.catalog().put_video(request.clone()).await.ok()
        })
        .await;
    };
    nats.tar("--create", archive.path()).await;
    for gops in 1..6 {
        put(video("growing", gops)).await;
    }
    eventually("both have read it all", async || {
        (get(&asleep, "growing").await == Ok(video("growing", 5))).then_some(())
    })
    .await;
    asleep.signal("STOP");
    sleep(Duration::from_secs(1)).await;
    nats.fall_back_to(Some(archive.path())).await;
    put(video("new", 1)).await;
    for gops in 6..12 {
        put(video("growing", gops)).await;
    }
    asleep.signal("CONT");
    eventually("the put is applied", async || {
        get(&asleep, "new").await.ok()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn replicas_that_start_together_on_a_new_store_all_come_up() {
    let nats = Nats::cluster();
    for round in 0..size_from_env("START_ROUNDS", 4) {
        let url = format!("{}/round{round}", nats.url());
        let replicas = thread::scope(|scope| {
            [(); 3]
                .map(|()| scope.spawn(|| replica(&url)))
                .map(|it| it.join().unwrap())
        });
        for replica in &replicas {
            eventually("a decision", async || {
                replica.decisions().admit(miss("/x")).await.ok()
            })
            .await;
        }
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn nats_is_used_through_a_server_with_no_jetstream() {
    let (_nats, url) = Nats::cluster_with_a_plain_server();
    assert_eq!(
        replica(&url).put(video("a", 1)).await,
        pb::PutOutcome::Created
    );
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn account_that_requires_a_limit_on_each_stream_gets_one() {
    let account = "accounts { A { jetstream { max_file: 100MB, max_bytes_required: true }, users: [{ user: u }] } }\n\
                   no_auth_user: u";
    let nats = Nats::single(account, &[]);
    assert_eq!(
        replica(&nats.url()).put(video("a", 1)).await,
        pb::PutOutcome::Created
    );
    drop(Server::start(&format!(
        "store = '{}/given'\nnats.max_bytes = '10MB'",
        nats.url()
    )));
    let blobs = async_nats::jetstream::new(nats.client().await)
        .get_stream("OBJ_given_blobs")
        .await;
    assert_eq!(blobs.unwrap().cached_info().config.max_bytes, 7_000_000);
}
