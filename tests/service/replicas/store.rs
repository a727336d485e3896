//! NATS as a store.

use std::{env, fs, process::Command, sync::Arc};

use futures_util::{StreamExt, future::join_all};

use crate::{
    durability::{assert_furnished, epoch, furnish},
    pb,
    support::*,
};

/// These are about the embedded store's own files.
const EMBEDDED_ONLY: [&str; 3] = [
    "folder_in_use_or_damaged_is_refused",
    "backup_of_a_running_server_is_restored_whole",
    "fixtures_of_every_format_open_whole",
];

fn replica(url: &str) -> Server {
    Server::start(&format!("store = {url:?}\n{}", Server::SMALL))
}

#[test]
#[ignore = "needs nats-server"]
fn whole_suite_passes_on_nats() {
    let nats = Nats::single("", &[]);
    let mut suite = Command::new(env::current_exe().unwrap());
    suite
        .env("TEST_STORE", nats.url())
        .arg("--quiet")
        .args(EMBEDDED_ONLY.iter().flat_map(|name| ["--skip", name]));
    let output = suite.output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{report}");
    println!("{}", report.trim_end().lines().last().unwrap());
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn backups_move_a_deployment_to_nats_and_back() {
    let (nats, embedded) = (Nats::single("", &[]), Server::start(Server::SMALL));
    furnish(&embedded).await;
    let file = embedded.folder.path().join("backup");
    let backup = |server: &Server| server.cli(&["backup", file.to_str().unwrap()]).succeeds();
    let restore = |flag: &str, place: &str| {
        let mut command = cuepoint();
        command.arg("restore").arg(&file).args([flag, place]);
        command
    };

    backup(&embedded);
    let whole = fs::read(&file).unwrap();
    fs::write(&file, &whole[..whole.len() - 1]).unwrap();
    assert_has(
        &restore("--store", &nats.url()).fails(),
        "damaged or cut short",
    );
    fs::write(&file, whole).unwrap();
    assert_has(
        &restore("--store", &nats.url()).succeeds(),
        "Restored 1 video and 2 caches",
    );
    assert_has(&restore("--store", &nats.url()).fails(), "exists already");
    let first = replica(&nats.url());
    first.wait_for_all_caches();
    assert_furnished(&first).await;
    assert!(epoch(&first).await > epoch(&embedded).await);

    let second = replica(&nats.url());
    assert_has(&backup(&second), "Saved 1 video and 2 caches");
    let folder = Arc::new(tempfile::tempdir().unwrap());
    fs::write(
        folder.path().join("cuepoint.toml"),
        format!("data_dir = 'data'\n{}", Server::SMALL),
    )
    .unwrap();
    restore("--data-dir", folder.path().join("data").to_str().unwrap()).succeeds();
    assert_furnished(&Server::start_in(folder, "127.0.0.1:0")).await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn any_id_and_any_size_fit_and_leave_nothing_behind() {
    let nats = Nats::single("", &[]);
    let writer = replica(&nats.url());
    let (odd, large) = (video("a b.*.>/é", 2), video(&"long".repeat(20), 40_000));
    for video in [&odd, &large] {
        writer.put(video.clone()).await;
    }
    let reader = replica(&nats.url());
    for video in [&odd, &large] {
        assert_eq!(reader.get(&video.id).await, writer.get(&video.id).await);
    }

    reader
        .catalog()
        .delete_video(pb::DeleteVideoRequest { video: large.id })
        .await
        .unwrap();
    reader
        .admin()
        .delete_cache(pb::DeleteCacheRequest {
            cache: "default".into(),
        })
        .await
        .unwrap();
    let jetstream = async_nats::jetstream::new(nats.client().await);
    let mut objects = jetstream.get_stream("OBJ_cuepoint_blobs").await.unwrap();
    eventually("no objects", async || {
        (objects.info().await.unwrap().state.messages == 0).then_some(())
    })
    .await;
    assert_eq!(jetstream.stream_names().count().await, 3);
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn of_puts_at_the_same_moment_one_creates_and_all_replicas_agree() {
    let nats = Nats::cluster();
    let replicas = [replica(&nats.url()), replica(&nats.url())];
    let puts = (1..=8).map(|gops| replicas[gops % 2].put(video("a", gops as u32)));
    let outcomes = join_all(puts).await;
    assert_eq!(
        outcomes
            .iter()
            .filter(|&&outcome| outcome == pb::PutOutcome::Created)
            .count(),
        1
    );
    assert_eq!(replicas[0].get("a").await, replicas[1].get("a").await);
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn nats_is_entered_with_a_password_over_mutual_tls() {
    let authority = Authority::new();
    let ((cert, key), ca) = (authority.issue(), authority.pem());
    let pems = [("cert.pem", &*cert), ("key.pem", &key), ("ca.pem", &ca)];
    let nats = Nats::single(
        "authorization { user: cuepoint, password: sesame }\n\
         tls { cert_file: cert.pem, key_file: key.pem, ca_file: ca.pem, verify: true }",
        &pems,
    );
    let config = format!(
        "store = {:?}\n[nats]\nuser = 'cuepoint'\npassword_file = 'password'\nca = 'ca.pem'\ncert = 'cert.pem'\nkey = 'key.pem'",
        nats.url()
    );
    let server = Server::with_files(
        &[
            &pems[..],
            &[("cuepoint.toml", &config), ("password", "sesame\n")],
        ]
        .concat(),
    );
    assert_eq!(server.put(video("a", 1)).await, pb::PutOutcome::Created);

    server.write("password", "barley");
    let mut refused = cuepoint();
    refused.args([
        "serve",
        "--config",
        "cuepoint.toml",
        "--listen",
        "127.0.0.1:0",
        "--metrics-listen",
        "127.0.0.1:0",
    ]);
    let error = refused.current_dir(server.folder.path()).fails();
    assert!(
        error.contains("authorization violation") && !error.contains("barley"),
        "{error}"
    );
}

#[test]
fn settings_that_cannot_work_are_refused() {
    for (flags, problem) in [
        ("--store redis://a", "not a URL such as nats://"),
        ("--store nats://a --data-dir data", "cannot be used with"),
        (
            "--store nats://a --listen 0.0.0.0:0 --allow-unauthenticated",
            "set --advertise",
        ),
        ("--store nats://a --advertise http://b/", "not a host"),
    ] {
        assert_has(
            &cuepoint()
                .args(["serve", "--check"])
                .args(flags.split(' '))
                .fails(),
            problem,
        );
    }
}
