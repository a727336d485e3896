//! A server that is killed at random moments, while it takes writes.

use std::{
    collections::BTreeMap,
    env,
    time::{Duration, Instant},
};

use cuepoint::{Client, Key};
use tonic::Status;

use crate::{durability::DURABLE, pb, support::*};

/// The value that a name was last acknowledged to have, and the one that was in flight.
#[derive(Default)]
struct Written(BTreeMap<String, [Option<u64>; 2]>);

impl Written {
    /// Writes until the server is gone. `None` deletes.
    async fn write(
        &mut self,
        prefix: &str,
        seed: u64,
        write: impl AsyncFn(String, Option<u64>) -> Result<(), Status>,
    ) {
        let mut random = fastrand::Rng::with_seed(seed);
        loop {
            let name = format!("{prefix}{}", random.u8(..20));
            let values = self.0.entry(name.clone()).or_default();
            values[1] = (values[0].is_none() || random.u8(..4) > 0).then(|| random.u64(1..200));
            if write(name, values[1]).await.is_err() {
                return;
            }
            values[0] = values[1];
        }
    }

    async fn check(&mut self, read: impl AsyncFn(String) -> Option<u64>) {
        for (name, values) in &mut self.0 {
            let found = read(name.clone()).await;
            assert!(
                values.contains(&found),
                "{name} is {found:?}, and was written as {values:?}"
            );
            *values = [found; 2];
        }
    }
}

/// `KILL_ROUNDS` sets the number of rounds.
#[tokio::test]
async fn kill_under_load_loses_no_acknowledged_write() {
    let rounds = env::var("KILL_ROUNDS").map_or(4, |rounds| rounds.parse().unwrap());
    let mut server = Server::start(&format!(
        "checkpoint_interval = '200ms'\n{DURABLE}half_life = '10y'"
    ));
    server.put(video("a", 100)).await;
    let (mut videos, mut caches, mut edge) =
        (Written::default(), Written::default(), ModelEdge::default());
    let connect = |server: &Server| {
        Client::builder(server.url())
            .deadline(Duration::from_mins(1))
            .build()
            .unwrap()
    };
    let starts = async |server: &Server| {
        server.popularity("a").await.demand.unwrap().starts.round() as usize
    };
    let mut longest_loss = Duration::ZERO;

    for round in 0..rounds {
        let (client, starts_before, mut random) = (
            connect(&server),
            starts(&server).await,
            fastrand::Rng::with_seed(round),
        );
        let write_videos = videos.write("v", round, async |id, gops| {
            let mut catalog = server.catalog();
            match gops {
                Some(gops) => catalog
                    .put_video(pb::PutVideoRequest {
                        video: Some(video(&id, gops as u32)),
                    })
                    .await
                    .map(drop),
                None => catalog
                    .delete_video(pb::DeleteVideoRequest { video: id })
                    .await
                    .map(drop),
            }
        });
        let write_caches = caches.write("c", round, async |cache, capacity_bytes| {
            let (mut admin, settings) = (
                server.admin(),
                pb::CacheSettings {
                    capacity_bytes,
                    ..Default::default()
                },
            );
            match capacity_bytes {
                Some(_) => admin.put_cache(put_cache(&cache, settings)).await.map(drop),
                None => admin
                    .delete_cache(pb::DeleteCacheRequest { cache })
                    .await
                    .map(drop),
            }
        });
        let (load, mut started_at) = (Duration::from_millis(random.u64(50..700)), Vec::new());
        let watch_videos = async {
            while client
                .serve(cuepoint::Seek::new("a", Duration::ZERO))
                .await
                .error
                .is_none()
            {
                started_at.push(Instant::now());
                _ = edge
                    .request(&client, Key::new(format!("/a/{}", random.u8(..30))))
                    .await;
            }
        };
        let kill = async {
            tokio::time::sleep(load).await;
            let asked_at = Instant::now();
            let age = Duration::from_secs_f64(server.metrics().sum("checkpoint_age_seconds", &[]));
            server.signal("KILL");
            asked_at - age
        };
        let (checkpointed_at, ..) = tokio::join!(kill, write_videos, write_caches, watch_videos);
        server.restart("KILL").await;

        videos
            .check(async |video| {
                let found = server
                    .catalog()
                    .get_video(pb::GetVideoRequest {
                        video,
                        ..Default::default()
                    })
                    .await
                    .ok()?;
                Some(found.into_inner().video?.renditions[0].gops.len() as u64)
            })
            .await;
        caches
            .check(async |cache| {
                let found = server
                    .admin()
                    .get_cache(pb::GetCacheRequest { cache })
                    .await
                    .ok()?;
                found.into_inner().cache?.settings?.capacity_bytes
            })
            .await;

        let lost = started_at
            .get(starts(&server).await - starts_before..)
            .unwrap_or_default();
        if let (Some(first), Some(last)) = (lost.first(), lost.last()) {
            assert!(
                *first >= checkpointed_at,
                "a start from before the last checkpoint is lost"
            );
            longest_loss = longest_loss.max(*last - *first);
        }

        let restarted = connect(&server);
        edge.reconcile(&restarted).await.unwrap();
        assert!(restarted.epoch() > client.epoch());
        let gops = (0..).zip(server.popularity("a").await.renditions.remove(0).gops);
        let held = gops.filter(|(_, gop)| gop.level() != pb::Level::Unspecified);
        let mut ledger: Vec<_> = held
            .map(|(index, _): (u32, _)| Key::new(format!("/a/{index}")))
            .collect();
        ledger.sort();
        assert!(
            ledger.iter().eq(edge.disk.keys()),
            "{ledger:?} and {:?}",
            edge.disk
        );
    }
    println!(
        "{rounds} rounds; with a checkpoint every 200ms, at most {longest_loss:?} of starts were lost"
    );
}
