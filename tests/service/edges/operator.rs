//! The operator's commands through a real edge.

use serde_json::Value;

use super::{library::HOST, title::Files};
use crate::support::*;

pub async fn commands_take_effect_on_the_edge(kind: EdgeKind) {
    let files = Files::default();
    for title in ["/a", "/b"] {
        files.publish(title, "old", "max-age=600");
    }
    // With no budget, neither a guess nor the plan fetches anything behind the test's back.
    let rig = Rig::start(
        kind,
        files.origin(),
        "capacity = 3000\nprefetch_budget = 0",
        &[],
    )
    .await;
    let cli = |words: &str| rig.server.cli(&words.split(' ').collect::<Vec<_>>());
    let json = |words: &str| -> Value { cli(words).arg("--json").json_lines().remove(0) };
    let keys = |title: &str| Vec::from_iter((0..6).map(|n| format!("{HOST}/{title}/{n}.ts")));
    let held_of = |title: &str| {
        let held = rig.held(&keys(title));
        Vec::from_iter((0..6).filter(|&n| held.contains_key(&keys(title)[n])))
    };
    // An nginx site of the operator's own shows the form of its keys with its first segment.
    rig.viewer.get("/b/0.ts", &[]);
    rig.open("/a/master.m3u8", &[], 1).await;
    rig.open("/b/master.m3u8", &[], 2).await;
    let [a, b] = ["a", "b"].map(|title| format!("{HOST}/{title}/master.m3u8"));

    cli(&format!("warm {a} --first 4s")).succeeds();
    assert_eq!(held_of("a"), [0, 1]);
    assert!(rig.viewer.get("/a/1.ts", &[]).is_hit());
    eventually("the hit is listed", async || {
        let video = &json("list --cache default")["videos"][0];
        (video["video"] == *a && video["hits"] == 1 && video["held_bytes"] == 600).then_some(())
    })
    .await;

    cli(&format!("pin {b}")).succeeds();
    rig.wait_until_held(8).await;
    cli(&format!("unpin {a}")).succeeds();
    cli("set capacity=1800").succeeds();
    rig.assert_agree(&[keys("a"), keys("b")].concat(), "after set")
        .await;
    assert_eq!((held_of("a").len(), held_of("b").len()), (0, 6));
    assert_has(&cli(&format!("pin {a}")).fails(), "other pins have");
    cli(&format!("unpin {b}")).succeeds();

    // The edge has evicted by the time that each purge returns.
    let began = std::time::Instant::now();
    let purged = json(&format!(
        "purge --timeout 30s --url http://{}/b/2.ts",
        rig.viewer.address
    ));
    println!("{kind:?}: a purge took {:?}", began.elapsed());
    assert_eq!(purged["caches"][0]["objects"], 1);
    assert_eq!(held_of("b"), [0, 1, 3, 4, 5]);
    rig.viewer.get("/a/5.ts", &[]);
    rig.wait_until_held(6).await;
    cli(&format!("purge --timeout 30s {b}")).succeeds();
    assert_eq!((held_of("a"), held_of("b")), (vec![5], vec![]));
    cli("purge --timeout 30s --prefix /a/").succeeds();
    assert!(held_of("a").is_empty());
    let fetched = rig.origin.count("/a/5.ts");
    rig.viewer.get("/a/5.ts", &[]);
    assert_eq!(rig.origin.count("/a/5.ts"), fetched + 1);
}
