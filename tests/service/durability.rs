use std::{
    env, fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use cuepoint::{Client, Key};
use tonic::Code;

use crate::{pb, support::*};

pub const DURABLE: &str =
    "data_dir = 'data'\n[caches.default]\ncapacity = 1000\norigin_rate = '800bit/s'\n";

/// A video with a measured size, a second cache, both levels, a plan and an open eviction.
pub async fn furnish(server: &Server) {
    let mut guessed = video("a", 100);
    (
        guessed.renditions[0].gops[1].size_bytes,
        guessed.renditions[0].gops[1].size_estimated,
    ) = (150, true);
    server.put(guessed).await;
    let settings = pb::CacheSettings {
        policy: Some("lru".into()),
        ..Default::default()
    };
    server
        .admin()
        .put_cache(put_cache("other", settings))
        .await
        .unwrap();
    server.decisions().serve(seek("a", 0.0)).await.unwrap();
    server.store([9, 0, 1, 7]).await;
    server
        .admin()
        .replan(pb::ReplanRequest::default())
        .await
        .unwrap();
    let target = Some(pb::evict_request::Target::FreeBytes(1));
    server
        .decisions()
        .evict(pb::EvictRequest {
            target,
            ..Default::default()
        })
        .await
        .unwrap();
}

pub async fn assert_furnished(server: &Server) {
    let gop = &server.get("a").await.renditions[0].gops[1];
    assert_eq!((gop.size_bytes, gop.size_measured), (100, true));
    let other = server
        .admin()
        .get_cache(pb::GetCacheRequest {
            cache: "other".into(),
        })
        .await;
    assert_eq!(
        other
            .unwrap()
            .into_inner()
            .cache
            .unwrap()
            .settings
            .unwrap()
            .policy(),
        "lru"
    );

    let gops = server.popularity("a").await.renditions.remove(0).gops;
    let held = (0..)
        .zip(&gops)
        .filter(|(_, gop)| gop.level() != pb::Level::Unspecified);
    let held: Vec<_> = held
        .map(|(index, gop)| (index, gop.level(), gop.planned))
        .collect();
    assert_eq!(
        held,
        [
            (0, pb::Level::L2, true),
            (1, pb::Level::L2, true),
            (7, pb::Level::L1, false)
        ]
    );
    assert_eq!([gops[0].starts, gops[9].plays].map(f64::round), [1.0, 1.0]);

    let first = server.watch().await.message().await.unwrap().unwrap();
    assert_eq!(paths(&first.commands), ["/a/9"]);
}

pub async fn epoch(server: &Server) -> u64 {
    server.stats("").await.ledger.unwrap().epoch
}

#[tokio::test]
async fn clean_restart_keeps_everything_and_only_a_crash_changes_the_epoch() {
    let mut server = Server::start(DURABLE);
    furnish(&server).await;
    let first_epoch = epoch(&server).await;

    server.restart("TERM").await;
    assert_furnished(&server).await;
    assert_eq!(epoch(&server).await, first_epoch);

    server.restart("KILL").await;
    assert_furnished(&server).await;
    assert!(epoch(&server).await > first_epoch);
}

#[tokio::test]
async fn later_of_a_config_edit_and_a_put_wins() {
    let mut server = Server::start(DURABLE);
    let capacity = async |server: &Server| server.stats("").await.occupancy.unwrap().capacity_bytes;
    let settings = pb::CacheSettings {
        capacity_bytes: Some(2000),
        ..Default::default()
    };
    server
        .admin()
        .put_cache(put_cache("default", settings))
        .await
        .unwrap();
    server.restart("KILL").await;
    assert_eq!(capacity(&server).await, 2000);

    server.write("cuepoint.toml", &DURABLE.replace("1000", "3000"));
    server.restart("TERM").await;
    assert_eq!(capacity(&server).await, 3000);

    server
        .admin()
        .delete_cache(pb::DeleteCacheRequest {
            cache: "default".into(),
        })
        .await
        .unwrap();
    server.restart("KILL").await;
    assert_refused(
        server.decisions().admit(miss("/x")).await,
        Code::NotFound,
        "cache",
    );
}

fn serve_in(folder: &Path) -> std::process::Command {
    let mut command = cuepoint();
    command.args([
        "serve",
        "--data-dir",
        "data",
        "--listen",
        "127.0.0.1:0",
        "--metrics-listen",
        "127.0.0.1:0",
    ]);
    command.current_dir(folder);
    command
}

#[tokio::test]
async fn folder_in_use_or_damaged_is_refused() {
    let mut server = Server::start(DURABLE);
    assert_has(
        &serve_in(server.folder.path()).fails(),
        "data is in use by another Cuepoint process",
    );

    server.stop("TERM").await;
    let store = server.folder.path().join("data/cuepoint.redb");
    fs::write(&store, "not a database").unwrap();
    assert_has(
        &serve_in(server.folder.path()).fails(),
        "is damaged and was left untouched",
    );
    assert_eq!(fs::read(store).unwrap(), b"not a database");
}

#[tokio::test]
async fn backup_of_a_running_server_is_restored_whole() {
    let (source, mut target) = (Server::start(Server::SMALL), Server::start(DURABLE));
    furnish(&source).await;
    let file = source.folder.path().join("backup");
    assert_has(
        &source.cli(&["backup", file.to_str().unwrap()]).succeeds(),
        "Saved 1 video and 2 caches",
    );

    let folder = target.folder.path().join("data");
    let restore = || {
        let mut command = cuepoint();
        command
            .arg("restore")
            .arg(&file)
            .arg("--data-dir")
            .arg(&folder);
        command
    };
    assert_has(&restore().arg("--force").fails(), "in use");
    target.stop("TERM").await;
    assert_has(&restore().fails(), "pass --force");
    let original = fs::read(folder.join("cuepoint.redb")).unwrap();
    restore().arg("--force").succeeds();
    restore().arg("--force").succeeds();
    assert!(fs::read(folder.join("cuepoint.old-1")).unwrap() == original);

    let restored = Server::start_in(Arc::clone(&target.folder), "127.0.0.1:0");
    assert_furnished(&restored).await;
    assert!(epoch(&restored).await > epoch(&source).await);
}

#[tokio::test]
async fn restored_backup_sends_its_pending_prefetches_again() {
    let (source, mut target) = (Server::with_video().await, Server::start(DURABLE));
    let mut watch = source.watch().await;
    source.decisions().serve(seek("a", 0.0)).await.unwrap();
    source
        .admin()
        .replan(pb::ReplanRequest::default())
        .await
        .unwrap();
    let pending = next_commands(&mut watch, 2).await;
    let file = source.folder.path().join("backup");
    source.cli(&["backup", file.to_str().unwrap()]).succeeds();

    target.stop("TERM").await;
    let mut restore = cuepoint();
    restore
        .arg("restore")
        .arg(&file)
        .args(["--force", "--data-dir"]);
    restore.arg(target.folder.path().join("data")).succeeds();
    let restored = Server::start_in(Arc::clone(&target.folder), "127.0.0.1:0");
    assert_eq!(next_commands(&mut restored.watch().await, 2).await, pending);
}

/// Each release's files must open in every later one. `NEW_FIXTURE=DIR` writes the present format's.
#[tokio::test]
async fn fixtures_of_every_format_open_whole() {
    if let Some(new) = env::var_os("NEW_FIXTURE") {
        let (mut server, new) = (Server::start(DURABLE), Path::new(&new));
        furnish(&server).await;
        server
            .cli(&["backup", new.join("backup").to_str().unwrap()])
            .succeeds();
        server.stop("TERM").await;
        let packed = fs::File::create(new.join("cuepoint.redb.gz")).unwrap();
        let mut packed = flate2::write::GzEncoder::new(packed, flate2::Compression::best());
        std::io::copy(
            &mut fs::File::open(server.folder.path().join("data/cuepoint.redb")).unwrap(),
            &mut packed,
        )
        .unwrap();
    }
    for (fixture, from_backup) in fixtures()
        .iter()
        .flat_map(|fixture| [(fixture, false), (fixture, true)])
    {
        let folder = Arc::new(tempfile::tempdir().unwrap());
        let data = folder.path().join("data");
        fs::write(folder.path().join("cuepoint.toml"), DURABLE).unwrap();
        fs::create_dir(&data).unwrap();
        if from_backup {
            cuepoint()
                .arg("restore")
                .arg(fixture.join("backup"))
                .arg("--data-dir")
                .arg(data)
                .succeeds();
        } else {
            let mut packed = flate2::read::GzDecoder::new(
                fs::File::open(fixture.join("cuepoint.redb.gz")).unwrap(),
            );
            std::io::copy(
                &mut packed,
                &mut fs::File::create(data.join("cuepoint.redb")).unwrap(),
            )
            .unwrap();
        }
        assert_furnished(&Server::start_in(folder, "127.0.0.1:0")).await;
    }
}

/// A limit on the size of files fails writes as a full disk does, and needs no root.
#[tokio::test]
#[ignore = "needs prlimit"]
async fn full_disk_refuses_writes_keeps_deciding_and_recovers() {
    let mut first = Server::start(&format!("checkpoint_interval = '20ms'\n{DURABLE}"));
    first.put(video("a", 100)).await;
    first.stop("TERM").await;
    let ignoring_the_signal = tool(
        "sh",
        [
            "-c".as_ref(),
            "trap '' XFSZ; exec \"$0\" \"$@\"".as_ref(),
            cuepoint().get_program(),
        ],
    );
    let mut server = Server::spawn(
        ignoring_the_signal,
        Arc::clone(&first.folder),
        "127.0.0.1:0",
    );
    let limit = |bytes| {
        tool(
            "prlimit",
            [
                format!("--pid={}", server.id()),
                format!("--fsize={bytes}:"),
            ],
        )
        .succeeds()
    };
    let is_failing =
        async |value| (server.metrics().sum("store_failing", &[]) == value).then_some(());

    limit("1");
    let put = server
        .catalog()
        .put_video(pb::PutVideoRequest {
            video: Some(video("b", 1)),
        })
        .await;
    assert_refused(put, Code::Unavailable, "cannot write to the store");
    assert_eq!(server.store(0..11).await, ["/a/0"]);
    eventually("the metric", async || is_failing(1.0).await).await;
    eventually("the log", async || {
        server.log().contains("decisions go on").then_some(())
    })
    .await;

    limit("unlimited");
    eventually("recovery", async || is_failing(0.0).await).await;
    server.restart("KILL").await;
    assert_eq!(server.stats("").await.occupancy.unwrap().objects, 10);
    assert_eq!(server.metrics().sum("catalog_videos", &[]), 1.0);
}

/// A folder for each version of the format.
pub fn fixtures() -> Vec<PathBuf> {
    let folders = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    let folders: Vec<_> = folders.map(|entry| entry.unwrap().path()).collect();
    assert!(!folders.is_empty());
    folders
}

#[tokio::test]
async fn cache_that_is_saved_piece_by_piece_comes_back_whole() {
    const OBJECTS: u64 = 60_000;
    let mut server = Server::start("data_dir = 'data'");
    server.put(video("a", 100)).await;
    server.decisions().serve(seek("a", 7.0)).await.unwrap();
    let client = Client::builder(server.url()).build().unwrap();
    let held = |number| cuepoint::HeldObject::new(Key::new(format!("/b/{number}")), 0, number + 1);
    client.reconcile((0..OBJECTS).map(held)).await.unwrap();
    drop(client);

    server.stop("TERM").await;
    let server = Server::start_in(Arc::clone(&server.folder), "127.0.0.1:0");
    let stats = server.stats("").await;
    let occupancy = stats.occupancy.unwrap();
    assert_eq!(
        (occupancy.objects, occupancy.l1_bytes),
        (OBJECTS, (1..=OBJECTS).sum())
    );
    assert_eq!(stats.top_videos[0].video, "a");
}
