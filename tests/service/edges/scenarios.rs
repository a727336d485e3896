//! The sidecar keeps the ledger true to the edge, and the edge serves whatever else fails.

use std::{fs, time::Duration};

use serde_json::{Value, json};

use super::library::{HOST, Library, Segment, all_keys};
use crate::{other_tools::assert_promtool_accepts, pb, support::*};

const SIGNED: &str = "--edge-checks-signatures";

pub async fn bodies_are_right_and_the_ledger_matches_through_restarts(kind: EdgeKind) {
    const CAPACITY: u64 = 2_000_000;
    let library = Library::encode();
    let cache = format!(
        "capacity = {CAPACITY}\nreplan_interval = '500ms'\nhalf_life = '5s'\nl1_share = '20%'"
    );
    let mut flags = vec![SIGNED];
    if kind == EdgeKind::Nginx {
        flags.extend(["--slice-size", "64KiB"]);
    }
    let mut rig = Rig::start(kind, library.origin(), &cache, &flags).await;
    let mut renditions = library.register(&rig).await;
    // Only the complete site stores slices. The others would store files as large as this cache.
    renditions.retain(|segments| kind == EdgeKind::Nginx || segments[0].range.is_none());
    let keys = all_keys(&renditions);
    let largest = renditions
        .iter()
        .map(|rendition| library.fetch(&rig.viewer, &rendition[1], "").body.len())
        .max()
        .unwrap();
    // Four viewers and four prefetches, of objects that differ a little in size.
    let allowed = CAPACITY + 8 * (largest as u64 * 5 / 4);

    for (seed, restarted) in (0..).zip(["nothing", "the edge", "the sidecar", "the service"]) {
        let (viewer, reconciles) = (rig.viewer.clone(), rig.reconciles());
        match restarted {
            "the edge" => {
                rig.edge.take().unwrap().stop("TERM").await;
                rig.start_edge();
            }
            "the sidecar" => {
                rig.sidecar.take().unwrap().stop("TERM").await;
                library.watch(&viewer, &renditions, seed + 10, 3, || ());
                rig.start_sidecar().await;
            }
            "the service" => {
                rig.server.stop("KILL").await;
                library.watch(&viewer, &renditions, seed + 10, 3, || ());
                rig.start_server();
                eventually("a reconcile", async || {
                    (rig.reconciles() > reconciles).then_some(())
                })
                .await;
            }
            _ => {}
        }
        rig.assert_agree(&keys, &format!("just after restarting {restarted}"))
            .await;

        let mut peak = 0;
        let bytes = library.watch(&viewer, &renditions, seed, 25, || {
            peak = rig.held(&keys).values().sum::<u64>().max(peak)
        });
        let held = rig
            .assert_agree(
                &keys,
                &format!("after a run that followed restarting {restarted}"),
            )
            .await;
        println!(
            "{kind:?}, {restarted} restarted: served {bytes}, held {held}, at most {peak}, capacity {CAPACITY}"
        );
        assert!(
            bytes as u64 > 4 * CAPACITY
                && (CAPACITY * 3 / 4..=CAPACITY).contains(&held)
                && peak <= allowed
        );
    }

    // A fast machine gets here before the restarted service has planned twice, so viewers go on.
    let (service, sidecar) = eventually("plans that fill L2", async || {
        let (service, sidecar) = (rig.server.metrics(), rig.metrics());
        let has_planned = service.sum("plans_total", &[("outcome", "applied")]) > 1.0
            && service.sum("held_bytes", &[("level", "l2")]) > 0.0
            && sidecar.sum("edge_prefetches_total", &[("outcome", "ok")]) > 0.0;
        if !has_planned {
            library.watch(&rig.viewer, &renditions, 0, 3, || ());
        }
        has_planned.then_some((service, sidecar))
    })
    .await;
    for done in ["edge_evictions_total", "edge_prefetches_total"] {
        assert!(
            sidecar.sum(done, &[("outcome", "ok")]) > 0.0
                && sidecar.sum(done, &[("outcome", "failed")]) == 0.0,
            "{done}: {}",
            rig.sidecar_log()
        );
    }
    let (rate, latency) = (
        service.sum("origin_bytes_per_second", &[]),
        service.sum("origin_latency_seconds", &[]),
    );
    println!(
        "{kind:?} learned {rate} bytes a second and {latency} s, of an origin with 2e6 and 0.005"
    );
    assert!(rate != 2.5e6 && rate < 4e6 && latency >= 0.004);
    assert!(
        rig.origin
            .requests()
            .iter()
            .any(|request| request.ends_with("s with the secret"))
    );
    assert_promtool_accepts(&sidecar);
}

pub async fn restart_of_the_sidecar_costs_no_object(kind: EdgeKind) {
    let folder = numbered_files(2, 100);
    let mut rig = Rig::start(kind, Origin::serve(folder.path()), "", &[]).await;
    rig.viewer.get("/0.ts", &[]);
    rig.wait_until_held(1).await;
    rig.sidecar.take().unwrap().stop("TERM").await;
    rig.viewer.get("/1.ts", &[]);
    rig.start_sidecar().await;

    let keys = [0, 1].map(|number| format!("{HOST}/{number}.ts"));
    rig.assert_agree(&keys, "after the restart").await;
    assert!(rig.ledger().await.keys().eq(&keys));
}

pub async fn viewers_are_served_while_the_service_or_the_sidecar_is_away(kind: EdgeKind) {
    let folder = numbered_files(200, 1000);
    let mut rig = Rig::start(kind, Origin::serve(folder.path()), "", &[]).await;
    let (viewer, mut unseen) = (rig.viewer.clone(), 0..200);
    // The median time of 21 misses, and of hits on the same files.
    let mut measure = |state: &str| {
        let numbers: Vec<u8> = unseen.by_ref().take(21).collect();
        let [miss, hit] = [false, true].map(|is_hit| {
            let mut times = Vec::new();
            for &number in &numbers {
                let reply = viewer.get(&format!("/{number}.ts"), &[]);
                assert!(
                    reply.status == 200 && reply.body == [number; 1000] && reply.is_hit() == is_hit,
                    "{state}"
                );
                times.push(reply.took);
            }
            times.sort();
            times[10]
        });
        println!("{kind:?}, {state}: a miss takes {miss:?} and a hit {hit:?}");
        (miss, hit)
    };
    let (usual_miss, usual_hit) = measure("all up");
    let mut check = |state| {
        let (miss, hit) = measure(state);
        // A hit that asked would take 40 ms or more.
        assert!(
            miss <= usual_miss + Duration::from_millis(60)
                && hit <= usual_hit + Duration::from_millis(5),
            "{state}"
        );
    };

    rig.server.signal("STOP");
    check("service frozen");
    rig.server.stop("KILL").await;
    check("service stopped");
    let counted = async || {
        (rig.metrics()
            .sum("edge_misses_total", &[("verdict", "undecided")])
            >= 42.0)
            .then_some(())
    };
    eventually("the undecided misses are counted", counted).await;

    rig.start_server();
    rig.sidecar.as_ref().unwrap().signal("STOP");
    check("sidecar frozen");
    rig.sidecar = None;
    check("sidecar stopped");
}

pub async fn ten_viewers_share_one_fill_and_do_not_queue_for_a_pass(kind: EdgeKind) {
    let (folder, fetch_time) = (numbered_files(2, 100), Duration::from_secs(1));
    // A slice of the second file is known to be larger than the cache before it is fetched.
    fs::write(folder.path().join("1.ts"), vec![1; 1_000_000]).unwrap();
    let rig = Rig::start(
        kind,
        Origin::throttled(folder.path(), fetch_time, f64::INFINITY),
        "capacity = '500kB'",
        &[],
    )
    .await;
    let ten_at_once = |path: &str, headers: &[(&str, &str)]| {
        let replies = rig.viewer.crowd(10, path, headers);
        for reply in &replies {
            assert!(
                reply.status < 300 && reply.body == replies[0].body,
                "{path}"
            );
        }
        let slowest = replies.iter().map(|reply| reply.took).max().unwrap();
        (rig.origin.count(path), slowest)
    };
    assert_eq!(ten_at_once("/0.ts", &[]).0, 1);
    let (fetches, slowest) = ten_at_once("/1.ts", &[("range", "bytes=0-599999")]);
    println!("{kind:?}: ten passed viewers of a {fetch_time:?} fetch waited at most {slowest:?}");
    // An edge that does not ask stores the file, and the sidecar evicts it.
    assert!(kind != EdgeKind::Nginx || fetches >= 10 && slowest < fetch_time * 2);

    let keys = [0, 1].map(|number| format!("{HOST}/{number}.ts"));
    assert_eq!(rig.assert_agree(&keys, "after both crowds").await, 100);
}

pub async fn keys_drop_signatures_when_told_and_keep_versions_and_hosts(kind: EdgeKind) {
    let folder = numbered_files(1, 10);
    fs::write(folder.path().join("0.ts?v=2"), "second").unwrap();
    let flags = [SIGNED, "--drop-param", "auth"];
    let rig = Rig::start(kind, Origin::serve(folder.path()), "", &flags).await;
    let get = |host, query: &str| rig.viewer.get(&format!("/0.ts{query}"), &[("host", host)]);

    assert!(!get("one.test", "?token=a&Expires=1").is_hit());
    assert_eq!(rig.origin.count("/0.ts?token=a&Expires=1"), 1);
    for query in [
        "",
        "?auth",
        "?X-Amz-Date=1&CMCD=sid%3D%22s%22&X-Amz-Signature=b",
    ] {
        assert!(get("One.Test", query).is_hit(), "{query}");
    }
    assert_eq!(get("one.test", "?v=2").body, b"second");
    assert_eq!(get("one.test", "?token=b&v=2&sig=c").body, b"second");
    assert!(!get("two.test", "").is_hit() && !get("one.test", "?version=&&v").is_hit());

    // A viewer can neither give the sidecar's orders nor choose what a key is filled with.
    let forged = [
        ("host", "three.test"),
        ("x-cuepoint-key", "one.test/0.ts?v=2"),
        ("x-cuepoint-url", "/0.ts?v=2"),
        ("x-cuepoint-order", "evict"),
        ("x-cuepoint-host", "one.test"),
        ("x-cuepoint-path", "/0.ts?v=2"),
    ];
    assert_eq!(rig.viewer.get("/0.ts", &forged).body, [0; 10]);
    assert_eq!(rig.viewer.get("/.cuepoint/evict", &forged).status, 404);
    assert!(get("one.test", "?v=2").is_hit());

    rig.wait_until_held(5).await;
    let ledger = rig.ledger().await;
    for key in ["one.test/0.ts", "one.test/0.ts?v=2", "two.test/0.ts"] {
        assert!(ledger.contains_key(key), "{ledger:?}");
    }
}

const MASTER: &str = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=4000\nlow.m3u8\n";

fn playlist(segments: u8) -> String {
    let segments: String = (0..segments)
        .map(|number| format!("#EXTINF:2,\n{number}.ts?token=s&v=1\n"))
        .collect();
    format!("#EXTM3U\n{segments}#EXT-X-ENDLIST\n")
}

/// A rig whose sidecar has registered a master playlist, with segments 4 and 5 held.
async fn rig_with_a_video(
    kind: EdgeKind,
    cache: &str,
    origin_latency: Duration,
) -> (Rig, tempfile::TempDir) {
    let folder = numbered_files(20, 1000);
    fs::write(folder.path().join("a.m3u8"), MASTER).unwrap();
    fs::write(folder.path().join("low.m3u8"), playlist(20)).unwrap();
    let origin = Origin::throttled(folder.path(), origin_latency, f64::INFINITY);
    let rig = Rig::start(kind, origin, cache, &[SIGNED, "--no-speculation"]).await;
    rig.viewer.get("/a.m3u8?token=x", &[]);
    rig.viewer.get("/low.m3u8", &[]);
    eventually("the video", async || {
        (rig.server.metrics().sum("catalog_gops", &[]) == 20.0).then_some(())
    })
    .await;
    for number in [4, 5] {
        rig.viewer.get(
            &format!("/{number}.ts?v=1&token=other"),
            &[("user-agent", "ann")],
        );
    }
    rig.wait_until_held(2).await;
    (rig, folder)
}

pub async fn manifests_register_videos_and_a_change_evicts(kind: EdgeKind) {
    let (rig, folder) = rig_with_a_video(kind, "", Duration::ZERO).await;
    let gops = rig
        .server
        .popularity(&format!("{HOST}/a.m3u8"))
        .await
        .renditions
        .remove(0)
        .gops;
    assert_eq!(
        [4, 5].map(|gop| (gops[gop].level(), gops[gop].starts.round())),
        [(pb::Level::L1, 1.0), (pb::Level::L1, 0.0)]
    );

    fs::write(folder.path().join("low.m3u8"), playlist(19)).unwrap();
    fs::write(folder.path().join("4.ts"), "new").unwrap();
    let replaced = async || {
        rig.viewer.get("/low.m3u8", &[]);
        (rig.viewer.get("/4.ts?v=1", &[]).body == b"new").then_some(())
    };
    eventually("the new segment", replaced).await;
    let is_shorter = async || (rig.server.metrics().sum("catalog_gops", &[]) == 19.0).then_some(());
    eventually("the new playlist", is_shorter).await;
    assert_eq!(rig.server.metrics().sum("catalog_videos", &[]), 1.0);
}

pub async fn stopping_sidecar_finishes_its_prefetches(kind: EdgeKind) {
    let (mut rig, _folder) = rig_with_a_video(kind, "", Duration::from_millis(400)).await;
    let fetches = rig.origin.requests().len();
    rig.server
        .admin()
        .replan(pb::ReplanRequest::default())
        .await
        .unwrap();
    let has_begun = async || (rig.origin.requests().len() > fetches).then_some(());
    eventually("a prefetch", has_begun).await;
    rig.sidecar.take().unwrap().stop("TERM").await;

    let prefetches = rig.origin.requests().len() - fetches;
    let occupancy = rig.server.stats("").await.occupancy.unwrap();
    assert_eq!(occupancy.objects, 2 + prefetches as u64);

    // What it did not begin goes to the next one.
    rig.start_sidecar().await;
    let keys: Vec<_> = (0..20)
        .map(|number| format!("{HOST}/{number}.ts?v=1"))
        .collect();
    rig.assert_agree(&keys, "after the restart").await;
}

pub async fn player_routes_snap_a_seek_and_fail_open(kind: EdgeKind) {
    let (mut rig, _folder) =
        rig_with_a_video(kind, "origin_rate = '4kbit/s'", Duration::ZERO).await;
    let viewer = rig.viewer.clone();
    let ask = |route: &str, query: &str| {
        let reply = viewer.get(
            &format!("/cuepoint/{route}?manifest=/a.m3u8&playlist=low.m3u8{query}"),
            &[],
        );
        (
            reply.status,
            serde_json::from_slice::<Value>(&reply.body).unwrap(),
        )
    };
    let (status, listed) = ask("cue-points", "");
    let runs = json!([{ "start_s": 8.0, "last_start_s": 8.0, "end_s": 10.0 }]);
    assert_eq!(
        (status, &listed["runs"], &listed["end_s"]),
        (200, &runs, &json!(40.0))
    );
    // A wait of 4 s is as bad as a shift of 19 s.
    assert_eq!(listed["max_shift_s"].as_f64().unwrap().round(), 19.0);
    let by_paths = |query: &str| {
        let reply = viewer.get(&format!("/cuepoint/cue-points?{query}"), &[]);
        serde_json::from_slice::<Value>(&reply.body).unwrap()["runs"].take()
    };
    assert_eq!(by_paths("played=/api&played=/9.ts%3Fv=1%26token=x"), runs);
    assert_eq!(by_paths("played=/low.m3u8"), runs);
    assert_eq!(by_paths("played=/api"), json!([]));
    assert_eq!(
        ask("serve", "&position=12.5"),
        (
            200,
            json!({ "mode": "early_start", "position_s": 8.0, "wait_s": 0.0 })
        )
    );
    assert_eq!(ask("serve", "&position=12.5&max_shift=1").1["mode"], "wait");
    assert_eq!(ask("serve", "&position=-1").0, 400);

    rig.server.stop("KILL").await;
    assert_eq!(
        ask("serve", "&position=12.5"),
        (200, json!({ "mode": "undecided", "position_s": 12.5 }))
    );
}

pub async fn object_that_the_edge_drops_by_itself_leaves_the_ledger(kind: EdgeKind) {
    let folder = numbered_files(90, 1_000_000);
    // Varnish's storage is 64 MB, and its log tells of each object that it drops. nginx is silent.
    let flags: &[&str] = if kind != EdgeKind::Varnish {
        &["--reconcile-interval", "1s"]
    } else {
        &[]
    };
    let rig = Rig::start(kind, Origin::serve(folder.path()), "", flags).await;
    let segments: Vec<_> = (0..90)
        .map(|number| Segment {
            path: format!("/{number}.ts"),
            range: None,
        })
        .collect();
    segments
        .iter()
        .for_each(|segment| assert_eq!(rig.viewer.get(&segment.path, &[]).status, 200));
    if kind != EdgeKind::Varnish {
        rig.wait_until_held(90).await;
        files_in(&rig.cache_folder())[..30]
            .iter()
            .for_each(|path| fs::remove_file(path).unwrap());
    }
    let keys: Vec<_> = segments.iter().map(Segment::key).collect();
    assert!(
        (50_000_000..70_000_000)
            .contains(&rig.assert_agree(&keys, "after the edge made room").await)
    );
}

pub async fn outdated_config_keeps_working_and_is_called_unsafe(kind: EdgeKind) {
    let folder = numbered_files(20, 1000);
    fs::write(folder.path().join("a.m3u8"), MASTER).unwrap();
    fs::write(folder.path().join("low.m3u8"), playlist(20)).unwrap();
    let setup = Setup {
        // With the share set, deca prefetches its whole plan.
        cache: "capacity = 5000\nl1_share = '20%'",
        is_outdated: true,
        ..Setup::default()
    };
    let rig = Rig::start_with(kind, Origin::serve(folder.path()), setup).await;
    assert_has(&rig.sidecar_log(), "is unsafe");

    rig.viewer.get("/a.m3u8", &[]);
    let is_registered =
        async || (rig.server.metrics().sum("catalog_gops", &[]) == 20.0).then_some(());
    eventually("the video", is_registered).await;
    for number in 0..8 {
        let get = |token| {
            rig.viewer
                .get(&format!("/{number}.ts?token={token}&v=1"), &[])
        };
        let hits = ["ann", "bob"].map(|token| get(token).is_hit());
        assert_eq!(hits, [false, true], "segment {number}");
        // If the edge's log lagged, unreported fills would reserve all room, and a miss be passed.
        let is_reported = async || {
            let occupancy = rig.server.stats("").await.occupancy.unwrap();
            (occupancy.reserved_bytes == 0).then_some(())
        };
        eventually("the fill is reported", is_reported).await;
    }
    let replan = pb::ReplanRequest::default();
    rig.server.admin().replan(replan).await.unwrap();
    let has_prefetched = async || {
        let done = rig
            .metrics()
            .sum("edge_prefetches_total", &[("outcome", "ok")]);
        (done > 0.0).then_some(())
    };
    eventually("a prefetch", has_prefetched).await;
    let keys: Vec<_> = (0..20).map(|n| format!("{HOST}/{n}.ts?v=1")).collect();
    assert!((1000..=5000).contains(&rig.assert_agree(&keys, "after evictions").await));
    let cue_points = rig.viewer.get("/cuepoint/cue-points?manifest=/a.m3u8", &[]);
    assert_has(&cue_points.text(), "start_s");
}
