//! A seeded run of mixed faults under load. `FAULT_SECONDS=1200` is the long form, and `FAULT_SEED`
//! picks another.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    task::{JoinSet, block_in_place},
    time::{sleep, timeout},
};

use crate::{pb, support::*};

const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy)]
enum Fault {
    KillReplica,
    FreezeReplica,
    CutReplica,
    KillNats,
    FreezeNats,
    KillAllNats,
}

#[derive(Default)]
struct Observed {
    /// The length of each video whose last write was acknowledged. Zero if that was its deletion.
    videos: BTreeMap<String, usize>,
    writes: usize,
    /// The highest term of each cache that any reply has had.
    terms: BTreeMap<String, u64>,
    answers: usize,
    stale_answers: Vec<String>,
}

/// Puts, changes and deletes videos of its own through one replica.
fn write(replica: &Server, number: usize, observed: Arc<Mutex<Observed>>, tasks: &mut JoinSet<()>) {
    let (mut catalog, mut random) = (replica.catalog(), fastrand::Rng::with_seed(number as u64));
    tasks.spawn(async move {
        for fresh in 0.. {
            let known = random.choice(Vec::from_iter(
                observed
                    .lock()
                    .videos
                    .keys()
                    .filter(|it| it.starts_with(&format!("w{number}-")))
                    .cloned(),
            ));
            let id = known
                .filter(|_| random.bool())
                .unwrap_or(format!("w{number}-{fresh}"));
            // A write that fails may still be made at any later time, so its video is left alone.
            let before = observed.lock().videos.remove(&id);
            let gops = if before > Some(0) {
                random.usize(0..4)
            } else {
                1
            };
            let writing = async {
                match gops {
                    0 => catalog
                        .delete_video(pb::DeleteVideoRequest { video: id.clone() })
                        .await
                        .map(drop),
                    _ => catalog
                        .put_video(pb::PutVideoRequest {
                            video: Some(video(&id, gops as u32)),
                        })
                        .await
                        .map(drop),
                }
            };
            if let Ok(Ok(())) = timeout(PATIENCE, writing).await {
                let mut observed = observed.lock();
                observed.writes += 1;
                observed.videos.insert(id, gops);
            }
            sleep(Duration::from_millis(200)).await;
        }
    });
}

/// Asks one replica as a plain client, which would obey any answer. None may have a term below one
/// that was seen before the question was sent.
fn probe(replica: &Server, observed: Arc<Mutex<Observed>>, tasks: &mut JoinSet<()>) {
    let (mut decisions, url) = (replica.decisions(), replica.url());
    tasks.spawn(async move {
        for cache in Vec::from_iter(Fleet::caches()).into_iter().cycle() {
            let known = observed.lock().terms.get(&cache).copied().unwrap_or(0);
            let request = pb::AdmitRequest {
                cache: cache.clone(),
                size_bytes: 1 << 20,
                ..miss("/too-large")
            };
            if let Ok(Ok(reply)) = timeout(PATIENCE, decisions.admit(request)).await {
                let (term, mut observed) = (reply.get_ref().ledger.unwrap().term, observed.lock());
                observed.answers += 1;
                observed
                    .stale_answers
                    .extend((term < known).then(|| format!("{cache} at {url}")));
                let highest = observed.terms.entry(cache).or_default();
                *highest = term.max(*highest);
            }
            sleep(Duration::from_millis(20)).await;
        }
    });
}

impl Fault {
    fn begin(self, fleet: &mut Fleet, target: usize) {
        match self {
            Self::KillReplica => fleet.replicas[target].signal("KILL"),
            Self::FreezeReplica => fleet.replicas[target].signal("STOP"),
            Self::CutReplica => fleet.set_linked(target, false),
            Self::KillNats => fleet.nats.kill(target),
            Self::FreezeNats => fleet.nats.signal(target, "STOP"),
            Self::KillAllNats => (0..3).for_each(|node| fleet.nats.kill(node)),
        }
    }

    fn end(self, fleet: &mut Fleet, target: usize) {
        match self {
            Self::KillReplica => {
                let address = fleet.replicas.remove(target).address.clone();
                fleet.add_replica(&address);
                fleet.replicas[target..].rotate_right(1);
            }
            Self::FreezeReplica => fleet.replicas[target].signal("CONT"),
            Self::CutReplica => fleet.set_linked(target, true),
            Self::KillNats => fleet.nats.revive(target),
            Self::FreezeNats => fleet.nats.signal(target, "CONT"),
            Self::KillAllNats => (0..3).for_each(|node| fleet.nats.revive(node)),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server"]
async fn mixed_faults_lose_no_write_and_all_converges() {
    use Fault::*;
    let mut random = fastrand::Rng::with_seed(size_from_env("FAULT_SEED", 1));
    let length = Duration::from_secs(size_from_env("FAULT_SECONDS", 25));
    let mut fleet = Fleet::with_links().await;
    let (mut edges, observed, mut tasks) = (fleet.edges(), Arc::default(), JoinSet::new());
    for (number, replica) in fleet.replicas.iter().enumerate() {
        write(replica, number, Arc::clone(&observed), &mut tasks);
        probe(replica, Arc::clone(&observed), &mut tasks);
    }

    // Each round strikes a replica and, a moment later, NATS. Either may outlast a lease or not.
    let (began, mut rounds) = (Instant::now(), 0);
    while began.elapsed() < length {
        let faults = [
            [KillReplica, FreezeReplica, CutReplica],
            [KillNats, FreezeNats, KillAllNats],
        ]
        .map(|faults| (random.choice(faults).unwrap(), random.usize(..3)));
        println!("{:.0?}: {faults:?}", began.elapsed());
        for (fault, target) in faults {
            fault.begin(&mut fleet, target);
            sleep(Duration::from_millis(random.u64(500..7000))).await;
        }
        for (fault, target) in faults.into_iter().rev() {
            block_in_place(|| fault.end(&mut fleet, target));
            sleep(Duration::from_millis(random.u64(0..4000))).await;
        }
        rounds += 1;
    }

    fleet.settle().await;
    tasks.shutdown().await;
    // This one knows only what NATS has kept.
    fleet.add_replica("127.0.0.1:0");
    fleet.settle().await;
    fleet.check_ledgers(&mut edges).await;
    let observed: Observed = std::mem::take(&mut observed.lock());
    assert_eq!(observed.stale_answers, [""; 0]);
    assert!(observed.writes > 0 && observed.answers > 0);
    for replica in &fleet.replicas {
        let mut catalog = replica.catalog();
        for (id, &gops) in &observed.videos {
            let request = pb::GetVideoRequest {
                video: id.clone(),
                ..Default::default()
            };
            let found = match catalog.get_video(request).await {
                Err(status) if status.code() == tonic::Code::NotFound => 0,
                reply => reply.unwrap().into_inner().video.unwrap().renditions[0]
                    .gops
                    .len(),
            };
            assert_eq!(found, gops, "{id} at {}", replica.address);
        }
    }
    let (writes, answers) = (observed.writes, observed.answers);
    println!(
        "{rounds} rounds: none of {writes} acknowledged writes was lost, and none of {answers} answers was stale"
    );
}
