//! What a running replica cannot be made to show: the passing of days, and lost objects.

use std::{
    process::Stdio,
    time::{Duration, SystemTime},
};

use async_nats::jetstream::{self, stream::Stream};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use super::bucket::Cursor;
use super::{Access, Damaged, Deployment, OwnerRecord, Session};
use crate::store::{Kind, Record};

const DAY: Duration = Duration::from_hours(24);

struct Rig {
    store: Deployment,
    _server: Child,
    _folder: TempDir,
}

impl Rig {
    async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut server = Command::new("nats-server")
            .args([
                "--addr",
                "127.0.0.1",
                "--port",
                "-1",
                "--jetstream",
                "--store_dir",
            ])
            .arg(folder.path())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut log = BufReader::new(server.stderr.as_mut().unwrap()).lines();
        let url = loop {
            let line = log.next_line().await.unwrap().unwrap();
            if let Some((_, address)) = line.split_once("client connections on ") {
                break format!("nats://{address}");
            }
        };
        Self {
            store: Deployment::open(&url.parse().unwrap(), &Access::default())
                .await
                .unwrap(),
            _server: server,
            _folder: folder,
        }
    }

    async fn stream(&self, name: &str) -> Stream {
        let context = jetstream::new(self.store.client.clone());
        context.get_stream(name).await.unwrap()
    }

    async fn messages(&self, stream: &str) -> u64 {
        self.stream(stream).await.cached_info().state.messages
    }

    async fn write(&self, record: Record) {
        assert!(
            self.store
                .records
                .write(record.into(), u64::MAX)
                .await
                .unwrap()
        );
    }

    /// The name of each record, and the size of its value.
    async fn follow(&self) -> Vec<(String, Option<usize>)> {
        let (mut all, mut seen) = (Vec::new(), Cursor::default());
        loop {
            let (records, are_last) = self.store.records.after(seen).await.unwrap();
            for (cursor, filed) in records {
                let record = filed.record;
                all.push((record.name, record.value.map(|value| value.len())));
                seen = cursor;
            }
            if are_last {
                return all;
            }
        }
    }

    async fn commit(&self, cache: &str, term: u64, checkpoint: &[u8]) -> OwnerRecord {
        let leases = &self.store.leases;
        let old = leases.ownership(cache).await.unwrap();
        let mut new = old.value.clone();
        (new.incarnation, new.term) = (1, term);
        assert!(leases.commit(&old, new, checkpoint).await.unwrap());
        leases.ownership(cache).await.unwrap().value
    }

    async fn sweep_after(&self, time: Duration) {
        self.store.sweep_at(SystemTime::now() + time).await.unwrap();
    }
}

const LARGE: usize = 300_000;

fn large_video(id: &str) -> Record {
    Record::with_bytes(Kind::Video, id, vec![7; LARGE])
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn sweep_takes_abandoned_uploads_after_a_day_and_nothing_else() {
    const BLOBS: &str = "OBJ_cuepoint_blobs";
    let rig = Rig::start().await;
    rig.write(large_video("a")).await;
    rig.commit("edge", 5, b"first").await;
    let lease = rig.commit("edge", 5, b"second").await;
    let used = rig.messages(BLOBS).await;

    let context = jetstream::new(rig.store.client.clone());
    let chunk = context.publish("$O.cuepoint_blobs.C.cut-short", "half".into());
    chunk.await.unwrap().await.unwrap();
    let uncommitted = format!("video.{}/0", super::token("a"));
    for name in [
        &*uncommitted,
        "checkpoint/edge/4/0",
        "checkpoint/deleted/1/1",
    ] {
        rig.store.blobs.put(name.into(), b"unused").await.unwrap();
    }
    let all = rig.messages(BLOBS).await;

    rig.store.sweep().await.unwrap();
    rig.sweep_after(DAY / 2).await;
    assert_eq!(rig.messages(BLOBS).await, all);
    rig.sweep_after(DAY * 2).await;
    assert_eq!(rig.messages(BLOBS).await, used);
    assert_eq!(rig.follow().await, [("a".into(), Some(LARGE))]);
    let checkpoint = rig.store.leases.checkpoint(&lease).await.unwrap();
    assert_eq!(checkpoint.unwrap(), b"second");
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn marks_of_deletions_go_after_a_week() {
    let rig = Rig::start().await;
    let small = |id| Record::with_bytes(Kind::Video, id, vec![1]);
    for id in ["gone", "back"] {
        rig.write(Record::deleted(Kind::Video, id)).await;
    }
    let leases = &rig.store.leases;
    leases
        .swap_session(0, &Session::ended("http://a"))
        .await
        .unwrap();
    leases.after(Cursor::default()).await.unwrap();
    rig.follow().await;
    rig.write(small("back")).await;

    rig.sweep_after(DAY * 6).await;
    assert_eq!(rig.follow().await.len(), 2);
    assert_eq!(rig.messages("KV_cuepoint_leases").await, 1);
    rig.sweep_after(DAY * 8).await;
    assert_eq!(rig.follow().await, [("back".into(), Some(1))]);
    assert_eq!(rig.messages("KV_cuepoint_leases").await, 0);

    rig.write(small("gone")).await;
    assert_eq!(rig.follow().await.len(), 2);
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn lost_chunks_are_damage_and_hold_up_nothing_else() {
    let rig = Rig::start().await;
    rig.write(large_video("lost")).await;
    let lease = rig.commit("edge", 1, b"state").await;
    let blobs = rig.stream("OBJ_cuepoint_blobs").await;
    blobs.purge().filter("$O.cuepoint_blobs.C.>").await.unwrap();
    rig.write(large_video("later")).await;

    let error = rig.store.leases.checkpoint(&lease).await.unwrap_err();
    assert!(error.is::<Damaged>(), "{error}");
    assert_eq!(
        rig.follow().await,
        [("lost".into(), None), ("later".into(), Some(LARGE))]
    );
}
