//! The operator's commands, with no real edge. `edges/operator.rs` has them with one.

use serde_json::json;
use tonic::Code;

use crate::{pb, support::*};

const FLEET: &str = "
    data_dir = 'data'
    [caches.default]
    capacity = 1000
    fleet = 'eu'
    [caches.small]
    capacity = 300
    fleet = 'eu'
    [caches.alone]";

fn cli(server: &Server, words: &str) -> std::process::Command {
    server.cli(&words.split(' ').collect::<Vec<_>>())
}

#[tokio::test]
async fn set_changes_what_it_names_and_leaves_the_rest() {
    let server = Server::start(FLEET);
    server.put(video("a", 100)).await;
    server.store(0..5).await;
    cli(&server, "set policy=lru prefix_gops=3 max_shift=5s").succeeds();
    let reply = &cli(&server, "set --json max_shift=").json_lines()[0];
    let expected = json!({"capacity_bytes": 1000, "fleet": "eu", "policy": "lru", "prefix_gops": 3, "peers": []});
    assert_eq!(reply["cache"]["settings"], expected);
    assert_eq!(server.stats("").await.occupancy.unwrap().objects, 5);

    cli(&server, "set --fleet eu policy=balanced").succeeds();
    let listed = &cli(&server, "list --json").json_lines()[0]["caches"];
    let policies = [0, 1, 2].map(|index| listed[index]["cache"]["effective"]["policy"].clone());
    assert_eq!(policies, ["deca", "balanced", "balanced"]);
    let in_fleet = cli(&server, "list --fleet eu").succeeds();
    assert!(in_fleet.contains("small") && !in_fleet.contains("alone"));

    for (words, error) in [
        ("set polcy=lru", "polcy: unknown field"),
        ("set capacity=lots", "capacity: "),
        ("set capacity", "is not NAME=VALUE"),
        ("set prefix_gops=0", "settings.prefix_gops: must be from 1"),
        (
            "set --cache typo policy=lru",
            "there is none called \"typo\"",
        ),
        (
            "set --fleet us policy=lru",
            "no cache is in one called \"us\"",
        ),
    ] {
        assert_has(&cli(&server, words).fails(), error);
    }
}

#[tokio::test]
async fn mask_must_name_settings_and_a_fleet_needs_one() {
    let server = Server::start(FLEET);
    let put = async |fleet: &str, paths: Option<&str>| {
        let request = pb::PutCacheRequest {
            fleet: fleet.into(),
            update_mask: paths.map(|path| prost_types::FieldMask {
                paths: vec![path.into()],
            }),
            ..Default::default()
        };
        server.admin().put_cache(request).await
    };
    assert_refused(
        put("", Some("capacity")).await,
        Code::InvalidArgument,
        "update_mask",
    );
    assert_refused(put("eu", None).await, Code::InvalidArgument, "update_mask");
    put("", Some("settings.policy")).await.unwrap();
    assert_eq!(
        server.stats("").await.occupancy.unwrap().capacity_bytes,
        1000
    );
}

#[tokio::test]
async fn pin_survives_a_kill_and_new_settings_and_is_refused_where_it_cannot_fit() {
    let mut server = Server::start(FLEET);
    server.put(video("a", 5)).await;
    let error = cli(&server, "pin a --fleet eu --for 2h").fails();
    assert_has(&error, "small: video: needs 500 B");
    server.restart("KILL").await;
    let settings = put_cache("default", Default::default());
    server.admin().put_cache(settings).await.unwrap();

    let pins =
        |server: &Server| cli(server, "list --videos --json").json_lines()[0]["videos"].clone();
    let listed = pins(&server);
    assert_eq!(listed.as_array().unwrap().len(), 1);
    let pin = &listed[0]["pins"][0];
    assert_eq!(
        (&pin["cache"], &pin["size_bytes"]),
        (&json!("default"), &json!(500))
    );
    assert!((7000.0..=7200.0).contains(&pin["ends_in_s"].as_f64().unwrap()));

    cli(&server, "unpin a").succeeds();
    server.restart("KILL").await;
    assert_eq!(pins(&server), json!([]));

    cli(&server, "pin a --cache small --first 3s").succeeds();
    let request = pb::DeleteVideoRequest { video: "a".into() };
    server.catalog().delete_video(request).await.unwrap();
    server.put(video("a", 5)).await;
    assert_eq!(pins(&server), json!([]));
}

#[tokio::test]
async fn purge_and_warm_name_the_edge_that_does_not_answer() {
    let mut server = Server::start(FLEET);
    server.put(video("a", 5)).await;
    server.store(0..2).await;
    let error = cli(&server, "purge --prefix /a/ --fleet eu --timeout 100ms").fails();
    assert_has(&error, "not confirmed by default;");
    server.restart("KILL").await;
    let occupancy = server.stats("").await.occupancy.unwrap();
    assert_eq!((occupancy.objects, occupancy.backlog), (0, 2));
    let error = cli(&server, "purge --prefix /b/ --timeout 100ms").fails();
    assert_has(&error, "default may hold more");
    let error = cli(&server, "warm a --timeout 100ms").fails();
    assert_has(&error, "nothing has arrived at default");

    cli(&server, "set shadow=true").succeeds();
    assert_has(&cli(&server, "purge a").fails(), "shadow mode");
    assert_has(&cli(&server, "warm a").fails(), "shadow mode");
    assert_has(&cli(&server, "purge b").fails(), "not in the catalogue");
    assert_has(&cli(&server, "pin a --rendition x").fails(), "rendition");
}

#[tokio::test]
async fn status_and_inspect_print_json_and_say_why_room_is_unused() {
    let server = Server::with_video().await;
    server.store(0..2).await;
    let status = cli(&server, "status").succeeds();
    assert_has(&status, "unused    viewers have not asked for enough");
    assert_has(&status, "origin 0 B less (0.0%)");
    let stats = &cli(&server, "status --json").json_lines()[0]["stats"];
    assert_eq!(stats["gain"]["plain_origin_bytes"], 200);
    assert_eq!(
        stats["occupancy"]["unused_room"],
        "UNUSED_ROOM_LITTLE_TRAFFIC"
    );
    let video = &cli(&server, "inspect a --json").json_lines()[0];
    assert_eq!(video["renditions"][0]["gops"][0]["cue_point"], true);
}
