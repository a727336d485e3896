//! Replicas and NATS servers are killed, frozen and restarted while thirty edges keep asking.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::StreamExt;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{sleep, timeout};
use tonic::Code;

use crate::{pb, support::*};

/// Waits until every edge has had answers for long enough that its cache has been checkpointed.
async fn warm_up(edges: &[BusyEdge]) {
    let is_warm = |edge: &BusyEdge| match edge.answers()[..] {
        [(first, _), .., (last, _)] => last - first > 2 * Fleet::CHECKPOINT_INTERVAL,
        _ => false,
    };
    eventually("the edges are warm", async || {
        edges.iter().all(is_warm).then_some(())
    })
    .await;
}

async fn all_answer_after(edges: &[BusyEdge], moment: Instant) -> Duration {
    let mut longest = Duration::ZERO;
    for edge in edges {
        longest = longest.max(edge.answered_after(moment).await);
    }
    longest
}

fn epochs(edges: &[BusyEdge]) -> Vec<Option<u64>> {
    edges.iter().map(|edge| edge.client.epoch()).collect()
}

fn longest_silence(edges: &[BusyEdge], since: Instant) -> Duration {
    let silences = edges.iter().map(|edge| edge.longest_silence(since));
    silences.max().unwrap()
}

async fn assert_no_start_is_lost(fleet: &Fleet, edges: &[BusyEdge]) {
    for edge in edges {
        let (known, answered) = (fleet.starts(&edge.cache).await, edge.answers().len());
        assert!(
            (answered..=edge.asked()).contains(&known),
            "{}: {known} of {answered}",
            edge.cache
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn caches_of_a_killed_replica_go_on_from_their_checkpoints() {
    let mut fleet = Fleet::start().await;
    let (orphans, mut edges) = (fleet.caches_of(0).await, fleet.edges());
    warm_up(&edges).await;
    let epochs = epochs(&edges);

    drop(fleet.replicas.remove(0));
    let killed_at = Instant::now();
    let failover = all_answer_after(&edges, killed_at).await;
    assert!(failover < Duration::from_secs(10), "{failover:?}");
    fleet.settle().await;
    fleet.check_ledgers(&mut edges).await;

    let mut longest_loss = Duration::ZERO;
    for (edge, epoch) in edges.iter().zip(epochs) {
        let is_orphan = orphans.contains(&edge.cache);
        assert_eq!(edge.client.epoch() > epoch, is_orphan);
        let mut answers = edge.answers();
        let lost = answers
            .len()
            .saturating_sub(fleet.starts(&edge.cache).await);
        answers.retain(|(asked_at, _)| *asked_at < killed_at);
        if lost > 0 {
            assert!(is_orphan);
            longest_loss = longest_loss.max(killed_at - answers[answers.len() - lost].1);
        }
    }
    // A checkpoint counts only once it is written, which takes a moment.
    assert!(
        longest_loss < Fleet::CHECKPOINT_INTERVAL + Duration::from_millis(500),
        "{longest_loss:?}"
    );
    let failed_over = fleet.replicas.iter().map(|replica| {
        replica
            .metrics()
            .sum("ownership_changes_total", &[("change", "failed_over")])
    });
    assert_eq!(failed_over.sum::<f64>(), orphans.len() as f64);
    println!(
        "{} caches answered after {failover:.1?}, and lost at most {longest_loss:.1?} of starts",
        orphans.len()
    );
}

/// The fields of a lease that say who wrote it.
#[derive(Message)]
struct Lease {
    #[prost(string, tag = "1")]
    cache: String,
    #[prost(uint64, tag = "5")]
    term: u64,
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn frozen_replica_wakes_up_harmless() {
    let fleet = Fleet::start().await;
    let (sleeper, orphans, mut edges) =
        (&fleet.replicas[0], fleet.caches_of(0).await, fleet.edges());
    warm_up(&edges).await;
    let mut last_old_term = 0;
    for cache in &orphans {
        last_old_term = last_old_term.max(sleeper.locate(cache).await.term);
    }
    // Plain clients, which know nothing of terms.
    let (mut decisions, cache) = (sleeper.decisions(), orphans[0].clone());
    decisions
        .list_cue_points(pb::ListCuePointsRequest {
            cache: cache.clone(),
            video: "a".into(),
            ..Default::default()
        })
        .await
        .unwrap();
    let mut watch = sleeper
        .sync()
        .watch(pb::WatchRequest {
            cache: cache.clone(),
            ..Default::default()
        })
        .await
        .unwrap()
        .into_inner();

    sleeper.signal("STOP");
    let target = Some(pb::evict_request::Target::FreeBytes(1000));
    let evicting = tokio::spawn(async move {
        decisions
            .evict(pb::EvictRequest {
                cache,
                target,
                ..Default::default()
            })
            .await
    });
    let failover = all_answer_after(&edges, Instant::now()).await;
    while timeout(Duration::from_millis(100), watch.message())
        .await
        .is_ok()
    {}
    let jetstream = async_nats::jetstream::new(fleet.nats.client().await);
    let leases = jetstream.get_key_value("cuepoint_leases").await.unwrap();
    let writes = leases.watch("owner.>").await.unwrap();

    sleeper.signal("CONT");
    match evicting.await.unwrap() {
        Ok(forwarded) => assert!(forwarded.get_ref().ledger.unwrap().term > last_old_term),
        Err(status) => assert_eq!(status.code(), Code::Unavailable),
    }
    assert_eq!(watch.message().await.unwrap_err().code(), Code::Unavailable);
    let writes = writes.take_until(sleep(3 * Fleet::CHECKPOINT_INTERVAL));
    let mut written: Vec<_> = writes
        .map(|entry| Lease::decode(entry.unwrap().value).unwrap())
        .collect()
        .await;
    written.retain(|lease| orphans.contains(&lease.cache));
    assert!(
        !written.is_empty() && written.iter().all(|lease| lease.term > last_old_term),
        "{written:?}"
    );

    fleet.settle().await;
    assert_eq!(fleet.caches_of(0).await, orphans);
    assert_eq!(
        sleeper
            .metrics()
            .sum("ownership_changes_total", &[("change", "lost")]),
        orphans.len() as f64
    );
    fleet.check_ledgers(&mut edges).await;
    println!(
        "{} caches answered after {failover:.1?}; none of {} later writes to their leases was stale",
        orphans.len(),
        written.len()
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn no_acknowledged_write_is_lost_with_one_nats_server_or_all() {
    let mut fleet = Fleet::start().await;
    let mut edges = fleet.edges();
    let (acknowledged, catalogs) = (
        Arc::<Mutex<Vec<String>>>::default(),
        fleet.replicas.iter().map(Server::catalog),
    );
    let (recorded, catalogs): (_, Vec<_>) = (Arc::clone(&acknowledged), catalogs.collect());
    let writer = tokio::spawn(async move {
        for (number, mut catalog) in catalogs.into_iter().cycle().enumerate() {
            let id = format!("written-{number}");
            if catalog
                .put_video(pb::PutVideoRequest {
                    video: Some(video(&id, 2)),
                })
                .await
                .is_ok()
            {
                recorded.lock().push(id);
            }
            sleep(Duration::from_millis(20)).await;
        }
    });
    let more_writes = async || {
        let goal = acknowledged.lock().len() + 30;
        eventually("more writes", async || {
            (acknowledged.lock().len() >= goal).then_some(())
        })
        .await;
    };

    // Each in turn, so that every bucket loses its leader.
    let began = Instant::now();
    for node in 0..3 {
        more_writes().await;
        fleet.nats.kill(node);
        more_writes().await;
        fleet.nats.revive(node);
        fleet.settle().await;
    }
    let silence = longest_silence(&edges, began);

    (0..3).for_each(|node| fleet.nats.kill(node));
    let refusal = fleet.replicas[0]
        .catalog()
        .put_video(pb::PutVideoRequest {
            video: Some(video("late", 2)),
        })
        .await;
    assert_refused(refusal, Code::Unavailable, "cannot write to the store");
    eventually("the leases run out", async || {
        let holds_lease = |replica: &Server| replica.metrics().sum("lease_held", &[]) > 0.0;
        (!fleet.replicas.iter().any(holds_lease)).then_some(())
    })
    .await;
    all_answer_after(&edges, Instant::now()).await;
    let metrics = fleet.replicas[0].metrics();
    assert_eq!(
        ["nats_connected", "lease_held"].map(|name| metrics.sum(name, &[])),
        [0.0; 2]
    );

    (0..3).for_each(|node| fleet.nats.revive(node));
    let recovery = all_answer_after(&edges, Instant::now()).await;
    more_writes().await;
    writer.abort();
    // It knows only what NATS has kept.
    fleet.add_replica("127.0.0.1:0");
    fleet.settle().await;
    let acknowledged = acknowledged.lock().clone();
    for id in &acknowledged {
        assert_eq!(fleet.replicas[3].get(id).await.id, *id);
    }
    fleet.check_ledgers(&mut edges).await;
    assert_no_start_is_lost(&fleet, &edges).await;
    println!(
        "all {} writes were kept; one server down silenced a cache for at most {silence:.1?}; \
         after all were down, caches answered in {recovery:.1?}",
        acknowledged.len()
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn frozen_nats_server_is_left_behind() {
    let fleet = Fleet::start().await;
    let mut edges = fleet.edges();
    all_answer_after(&edges, Instant::now()).await;
    let (epochs, began) = (epochs(&edges), Instant::now());
    for (node, replica) in fleet.replicas.iter().enumerate() {
        fleet.nats.signal(node, "STOP");
        // After a whole lease, only a replica that has renewed it still answers.
        all_answer_after(&edges, Instant::now() + Duration::from_secs(5)).await;
        let video = Some(video(&format!("written-{node}"), 2));
        let put = async || {
            let request = pb::PutVideoRequest {
                video: video.clone(),
            };
            replica.catalog().put_video(request).await.ok()
        };
        eventually("a write", put).await;
        fleet.nats.signal(node, "CONT");
        fleet.settle().await;
    }
    let silence = longest_silence(&edges, began);
    println!("a frozen NATS server silenced a cache for at most {silence:.1?}");
    fleet.check_ledgers(&mut edges).await;
    for node in 0..3 {
        let id = format!("written-{node}");
        assert_eq!(fleet.replicas[0].get(&id).await.id, id);
    }
    // A replica that was connected to the frozen server may have lost its lease. Its caches then
    // went on from their checkpoints, and must have told their edges so.
    let mut epochs = epochs.into_iter();
    edges.retain(|edge| epochs.next() == Some(edge.client.epoch()));
    println!("{} caches kept their epochs", edges.len());
    assert_no_start_is_lost(&fleet, &edges).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn rolling_restart_loses_nothing() {
    let mut fleet = Fleet::start().await;
    let mut edges = fleet.edges();
    warm_up(&edges).await;
    let (before, began) = (epochs(&edges), Instant::now());

    for _ in 0..3 {
        let mut old = fleet.replicas.remove(0);
        assert!(old.stop("TERM").await.success());
        fleet.add_replica(&old.address);
        fleet.settle().await;
    }
    all_answer_after(&edges, Instant::now()).await;
    assert_eq!(epochs(&edges), before);
    fleet.check_ledgers(&mut edges).await;
    assert_no_start_is_lost(&fleet, &edges).await;
    let silence = longest_silence(&edges, began);
    let starts: usize = edges.iter().map(|edge| edge.answers().len()).sum();
    println!("all {starts} starts were kept; the longest silence was {silence:.1?}");
}
