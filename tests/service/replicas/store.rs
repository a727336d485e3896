//! NATS as a store.

use std::{env, fs, path::Path, process::Command, sync::Arc};

use base64::prelude::*;
use futures_util::{StreamExt, future::join_all};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::{
    durability::{assert_furnished, epoch, fixtures, furnish},
    pb,
    support::*,
};

/// These are about the embedded store's own files.
const EMBEDDED_ONLY: [&str; 4] = [
    "restored_backup_sends_its_pending_prefetches_again",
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

/// `NEW_FIXTURE=tests/fixtures/format-N` first writes what this version stores.
#[tokio::test]
#[ignore = "needs nats-server"]
async fn nats_fixtures_of_every_format_open_whole() {
    const ARCHIVE: &str = "nats.tar.gz";
    let large = video("large", 12_000);
    if let Some(new) = env::var_os("NEW_FIXTURE") {
        let mut nats = Nats::single("", &[]);
        let mut server = replica(&nats.url());
        server.wait_for_all_caches();
        furnish(&server).await;
        server.put(large.clone()).await;
        assert!(server.stop("TERM").await.success());
        let archive = std::path::absolute(Path::new(&new).join(ARCHIVE)).unwrap();
        nats.tar("--create", &archive).await;
    }
    for fixture in fixtures() {
        let mut nats = Nats::single("", &[]);
        nats.tar("--extract", &fixture.join(ARCHIVE)).await;
        let server = replica(&nats.url());
        server.wait_for_all_caches();
        assert_furnished(&server).await;
        assert_eq!(server.put(large.clone()).await, pb::PutOutcome::Unchanged);
    }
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

/// A NATS claim about `subject`, signed by `issuer`.
fn jwt(issuer: &KeyPair, subject: &KeyPair, nats: Value) -> String {
    let claims = json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "nats": nats });
    let parts = [json!({ "typ": "JWT", "alg": "ed25519-nkey" }), claims];
    let signed = parts
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    let signature = BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap());
    format!("{signed}.{signature}")
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn nats_is_entered_with_a_creds_file_that_has_only_the_documented_rights() {
    let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
    let (system, account) = (KeyPair::new_account(), KeyPair::new_account());
    let limits = json!({ "subs": -1, "conn": -1, "data": -1, "payload": -1, "disk_storage": -1, "streams": -1, "consumer": -1 });
    let nats = Nats::single(
        &format!(
            "operator: {}\nsystem_account: {system_key}\nresolver: MEMORY\n\
             resolver_preload {{ {system_key}: {:?}, {}: {:?} }}",
            jwt(
                &operator,
                &operator,
                json!({ "type": "operator", "version": 2 })
            ),
            jwt(
                &operator,
                &system,
                json!({ "type": "account", "version": 2 })
            ),
            account.public_key(),
            jwt(
                &operator,
                &account,
                json!({ "type": "account", "version": 2, "limits": limits })
            ),
            system_key = system.public_key(),
        ),
        &[],
    );
    let rights = json!({
        "type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1,
        "pub": { "allow": ["$JS.API.>", "$KV.cuepoint_records.>", "$KV.cuepoint_leases.>", "$O.cuepoint_blobs.>", "$JS.FC.>", "cuepoint.cuepoint.*", "_INBOX.>"] },
        "sub": { "allow": ["cuepoint.cuepoint.*", "_INBOX.>"] },
    });
    let creds = format!(
        "-----BEGIN NATS USER JWT-----\n{}\n------END NATS USER JWT------\n\n\
         -----BEGIN USER NKEY SEED-----\n{}\n------END USER NKEY SEED------\n",
        jwt(&account, &user, rights),
        user.seed().unwrap()
    );
    let config = format!(
        "store = {:?}\n[nats]\ncredentials_file = 'user.creds'",
        nats.url()
    );
    let start = || Server::with_files(&[("cuepoint.toml", &config), ("user.creds", &creds)]);
    let (writer, large) = (start(), video("large", 80_000));
    writer.put(large.clone()).await;
    assert_eq!(start().put(large).await, pb::PutOutcome::Unchanged);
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
