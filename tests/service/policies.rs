//! Each published method, through a real server.

use std::{fs, time::Duration};

use cuepoint::{Client, Key, Seek, ServeMode};
use tonic::Code;

use crate::{
    commands::write_workload,
    pb::{self, event::Kind},
    support::*,
};

const POLICIES: &str =
    "lrlfu,lru-i,lazy,uniform,exponential,layered,dynsimple,cont-coop,domical,papa,wgop";

fn client(server: &Server, cache: &str) -> Client {
    Client::builder(server.url())
        .cache(cache)
        .deadline(Duration::from_secs(30))
        .build()
        .unwrap()
}

fn start(session: &str) -> Seek {
    Seek::new("a", Duration::ZERO).session(session)
}

fn left(session: &str) -> Kind {
    Kind::ViewerLeft(pb::ViewerLeft {
        session: session.into(),
    })
}

#[test]
fn every_policy_gives_a_server_the_figures_that_it_gives_in_process() {
    let server = Server::start("clock = 'requests'");
    write_workload(server.folder.path(), 100);
    let replay = |flags: &str| {
        let folder = server.folder.path().to_str().unwrap();
        let arguments: Vec<_> = ["replay", folder, "--json", "--capacity", "40%"]
            .into_iter()
            .chain(flags.split(' '))
            .collect();
        let local = cuepoint().args(&arguments).json_lines();
        assert_eq!(server.cli(&arguments).json_lines(), local, "{flags}");
        local
    };
    for line in replay(&format!("--policy {POLICIES}")) {
        assert!(line["origin_byte_ratio"].as_f64() != Some(1.0), "{line}");
    }
    for line in replay("--policy dynsimple,cont-coop,domical --group 3") {
        assert!(line["peer_bytes"].as_u64() > Some(0), "{line}");
    }
    let queueing = &replay("--policy layered --origin-capacity 4Mbit/s --queue-limit 5")[0];
    assert!(queueing["queued_starts"].as_u64() > Some(0), "{queueing}");
}

#[tokio::test]
async fn lrlfu_goes_on_adding_a_segment_a_request_after_a_restart() {
    let mut server =
        Server::start("data_dir = 'data'\n[caches.default]\npolicy = 'lrlfu'\ncapacity = 10000");
    server.put(video("a", 20)).await;
    let mut edge = ModelEdge::default();
    for expected in [2, 4, 8] {
        let client = client(&server, "");
        for gop in 0..20 {
            edge.request(&client, Key::new(format!("/a/{gop}")))
                .await
                .unwrap();
        }
        assert_eq!(edge.disk.len(), expected);
        server.restart("TERM").await;
    }
    let refusal = server.decisions().admit(miss("/a/19")).await.unwrap();
    assert_eq!(refusal.get_ref().reason(), pb::AdmitReason::NotWanted);
}

#[tokio::test]
async fn active_prefetching_tells_the_times_and_orders_what_is_due() {
    // A GOP of one second takes two to fetch.
    let slow_link = Server::SMALL.replace("800bit/s", "400bit/s");
    let server = Server::start(&format!("{slow_link}prefetch_ahead = '3s'"));
    server.put(video("a", 100)).await;
    server.store(0..2).await;
    let answer = client(&server, "").serve(start("ann")).await;
    let at = |gop, seconds| (Key::new(format!("/a/{gop}")), Duration::from_secs(seconds));
    assert_eq!(
        (answer.ahead, answer.buffer_bytes),
        (vec![at(2, 0), at(3, 2)], 100)
    );

    let mut watch = server.watch().await;
    let hit = Kind::Hit(pb::Hit {
        object: named("/a/0"),
        session: "ann".into(),
        size_bytes: 100,
        player: None,
    });
    server.decisions().report(report([hit])).await.unwrap();
    let commands = next_commands(&mut watch, 2).await;
    assert_eq!(paths(&commands), ["/a/2", "/a/3"]);
    assert_eq!(commands[0].action(), pb::Action::Prefetch);
}

#[tokio::test]
async fn layered_offers_a_lower_layer_a_place_or_a_refusal_and_keeps_them_over_a_restart() {
    let settings = "policy = 'layered'\norigin_capacity = '2400bit/s'\nqueue_limit = 1\ncapacity = 1000\nl1_share = '0%'";
    let mut server = Server::start(&format!("data_dir = 'data'\n[caches.default]\n{settings}"));
    let (mut layers, top) = (video("a", 10), video("top", 10).renditions.remove(0));
    layers.renditions.push(pb::Rendition {
        id: "top".into(),
        depends_on: "main".into(),
        revenue: Some(4.0),
        ..top
    });
    server.put(layers.clone()).await;

    let ask = async |server: &Server, session| {
        client(server, "")
            .serve(start(session).rendition("top").allow_lower_quality())
            .await
    };
    assert_eq!(ask(&server, "ann").await.lower_rendition, None);
    assert_eq!(ask(&server, "bob").await.lower_rendition.unwrap(), "main");
    assert_eq!(ask(&server, "cy").await.queue_place, Some(1));
    server.restart("TERM").await;
    assert_eq!(server.get("a").await, layers);
    assert_eq!(ask(&server, "di").await.mode, ServeMode::Refused);
    let metrics = server.metrics();
    assert_eq!(
        [
            metrics.sum("reserved_bytes_per_second", &[]),
            metrics.sum("queued_viewers", &[])
        ],
        [300.0, 1.0]
    );
    server
        .decisions()
        .report(report([left("ann")]))
        .await
        .unwrap();
    assert_eq!(ask(&server, "cy").await.mode, ServeMode::Wait);

    server
        .admin()
        .replan(pb::ReplanRequest::default())
        .await
        .unwrap();
    let plan = server
        .admin()
        .get_plan(pb::GetPlanRequest::default())
        .await
        .unwrap()
        .into_inner();
    assert!(
        plan.objects.len() == 10 && plan.objects.iter().all(|object| object.rendition == "main")
    );
}

#[tokio::test]
async fn group_names_a_peer_over_a_restart_and_until_it_is_deleted() {
    let member =
        |name, more| format!("[caches.{name}]\npolicy = 'domical'\ngroup = 'home'\n{more}\n");
    let caches = member("default", "")
        + &member(
            "tv",
            "origin_capacity = '1bit/s'\npeers = { default = '800bit/s' }",
        );
    let mut server = Server::start(&format!("data_dir = 'data'\n{caches}"));
    server.put(video("a", 10)).await;
    server.store(0..10).await;
    assert_eq!(
        client(&server, "tv")
            .serve(start("ann"))
            .await
            .peer
            .unwrap(),
        "default"
    );
    server.restart("TERM").await;

    let tv = client(&server, "tv");
    assert_eq!(tv.serve(start("bob")).await.mode, ServeMode::Refused);
    assert_eq!(
        tv.admit(&Key::new("/a/3"), "ann").await.peer.unwrap(),
        "default"
    );
    server
        .admin()
        .delete_cache(pb::DeleteCacheRequest {
            cache: "default".into(),
        })
        .await
        .unwrap();
    assert_eq!(tv.admit(&Key::new("/a/4"), "ann").await.peer, None);

    let peers = vec![pb::PeerLink {
        cache: "tv".into(),
        rate_bps: 1,
    }];
    let lonely = put_cache(
        "pc",
        pb::CacheSettings {
            peers,
            ..Default::default()
        },
    );
    assert_refused(
        server.admin().put_cache(lonely).await,
        Code::InvalidArgument,
        "settings.peers",
    );
}

#[test]
fn size_gives_erlang_b_for_one_kind_of_stream() {
    let folder = tempfile::tempdir().unwrap();
    let catalog = "video,gops,duration_s,bytes,revenue\na,1,3600,450000,5\n";
    fs::write(folder.path().join("catalog.csv"), catalog).unwrap();
    // Two streams of an hour in each hour, at 1 kbit/s.
    fs::write(
        folder.path().join("plays.csv"),
        "time_s,session,video,start_s,watched_s\n0,s,a,0,3600\n3600,t,a,0,3600\n",
    )
    .unwrap();
    let mut size = cuepoint();
    size.arg("size").arg(folder.path()).args([
        "--capacity",
        "0%,100%",
        "--origin-capacity",
        "2kbit/s",
    ]);
    assert_has(&size.succeeds(), "40.00%");
    let figures = size
        .arg("--json")
        .json_lines()
        .into_iter()
        .map(|line| line["revenue_per_hour"].as_f64().unwrap());
    assert_eq!(figures.collect::<Vec<_>>(), [6.0, 10.0]);
}

#[test]
#[ignore = "needs an optimised build"]
fn deca_is_the_best_of_its_paper_and_cooperation_halves_the_latency() {
    let lines = cuepoint()
        .args(["reproduce", "--json", "domical", "deca"])
        .json_lines();
    let ours = |line: &serde_json::Value| -> Vec<f64> {
        serde_json::from_value(line["ours"].clone()).unwrap()
    };
    let measures = |part: &'static str| {
        lines
            .iter()
            .filter(move |line| line["measure"].as_str().unwrap().contains(part))
            .map(ours)
    };

    let schemes: Vec<_> = measures("satisfaction").collect();
    assert_eq!(schemes.len(), 6);
    assert!(
        schemes[1..]
            .iter()
            .all(|other| (1..7).all(|capacity| other[capacity] < schemes[0][capacity]))
    );
    let latencies: Vec<_> = measures("slow: startup latency").collect();
    assert!(
        latencies.len() == 2
            && latencies
                .iter()
                .all(|row| row[1].max(row[2]) < row[0] / 2.0),
        "{latencies:?}"
    );
}
