//! Fleets on a server, and in a replay.

use serde_json::Value;

use crate::{pb, support::*};

#[tokio::test]
async fn cache_that_joins_after_a_restart_starts_warm() {
    let mut server = Server::start("data_dir = 'data'\n[caches.busy]\nfleet = 'eu'");
    server.put(video("a", 100)).await;
    for _ in 0..5 {
        let request = pb::ServeRequest {
            cache: "busy".into(),
            ..seek("a", 40.0)
        };
        server.decisions().serve(request).await.unwrap();
    }
    server.restart("TERM").await;

    let settings = pb::CacheSettings {
        fleet: Some("eu".into()),
        ..Default::default()
    };
    let request = put_cache("default", settings);
    server.admin().put_cache(request).await.unwrap();
    let commands = next_commands(&mut server.watch().await, 2).await;
    assert_eq!(paths(&commands), ["/a/40", "/a/41"]);
    let status = server.cli(&["status"]).succeeds();
    assert_has(&status, "eu: 2 caches, trusted 50%, 200 B prefetched");
}

#[test]
fn fleet_helps_edges_of_one_taste_and_spares_those_of_different_tastes() {
    // For each edge, its loss and its origin bytes in a fleet over those alone.
    let ratios = |own_taste: &str| {
        let folder = tempfile::tempdir().unwrap();
        let recipe = "--edges 4 --videos 80 --viewers 1600 --length 4m --own-taste";
        let mut generate = cuepoint();
        generate.arg("generate").arg(folder.path());
        generate.args(recipe.split(' ')).arg(own_taste).succeeds();
        let [alone, together] = ["off", "on"].map(|fleet| {
            let flags =
                "--json --edges 4 --capacity 4% --early-start off --policy balanced --fleet";
            let mut replay = cuepoint();
            replay.arg("replay").arg(folder.path());
            replay
                .args(flags.split(' '))
                .arg(fleet)
                .json_lines()
                .remove(0)
        });
        let figure = |run: &Value, edge: usize, key| run["edges"][edge][key].as_f64().unwrap();
        [0, 1, 2, 3].map(|edge| {
            ["loss", "origin_bytes"]
                .map(|key| figure(&together, edge, key) / figure(&alone, edge, key))
        })
    };
    let (same, different) = (ratios("0%"), ratios("100%"));
    assert!(same.iter().all(|[loss, _]| *loss < 0.95), "{same:?}");
    assert!(
        different.as_flattened().iter().all(|&ratio| ratio <= 1.02),
        "{different:?}"
    );
}
