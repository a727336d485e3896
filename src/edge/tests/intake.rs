use super::*;
use crate::edge::{nginx::line::SyslogLine, varnish::transaction::Transaction, worker::Task};

#[tokio::test]
async fn miss_does_not_overtake_its_viewers_earlier_hits() {
    let scene = Scene::start("").await;
    scene.register("", END).await;
    for number in 1..8 {
        scene.edge.store(&Locator::new(format!("h/{number}.ts")));
    }
    scene.miss("h/0.ts").await;
    let hits = (1..8).map(|n| entry(&format!("h/{n}.ts"), Demand::Hit, Storing::No));
    scene.edge.unread_log.lock().extend(hits);
    scene.miss("h/8.ts").await;

    let request = pb::GetPopularityRequest {
        video: "h/a.m3u8".into(),
        ..Default::default()
    };
    let mut admin = scene.sidecar.client.connection().admin();
    let mut pages = admin.get_popularity(request).await.unwrap().into_inner();
    let gops = pages.renditions.remove(0).gops;
    let starts = (0..).zip(&gops).filter(|(_, gop)| gop.starts > 0.0);
    assert_eq!(starts.map(|(index, _)| index).collect::<Vec<_>>(), [0]);
}

#[tokio::test]
async fn edge_that_stores_unasked_keeps_only_what_the_service_admits() {
    let scene = Scene::start("capacity = 1000").await;
    scene.edge.publish("h/large.ts", "", [0; 1001]);
    for (url, size) in [("h/0.ts", 100), ("h/large.ts", 1001)] {
        scene.edge.store(&Locator::new(url));
        scene.log(LogEntry {
            size,
            ..entry(url, Demand::Miss, FETCHED)
        });
    }
    scene.settles_on(&["h/0.ts"]).await;
}

#[tokio::test]
async fn hit_adopts_a_copy_that_is_there_and_revives_none_that_is_gone() {
    let scene = Scene::start("").await;
    scene.miss("h/0.ts").await;
    scene
        .sidecar
        .submit(Task::Discard(vec![crate::Key::new("h/0.ts")]));
    scene.settles_on(&[]).await;

    scene.edge.store(&Locator::new("h/2.ts"));
    for url in ["h/0.ts", "h/1.ts", "h/2.ts"] {
        scene.log(entry(url, Demand::Hit, Storing::No));
    }
    scene.settles_on(&["h/2.ts"]).await;
}

#[tokio::test]
async fn pages_and_manifests_stay_out_of_the_ledger() {
    let scene = Scene::start("").await;
    for url in ["h/page", "h/b.m3u8", "h/0.ts"] {
        scene.edge.publish(url, "", [0; 100]);
        scene.edge.store(&Locator::new(url));
        scene.log(entry(url, Demand::Miss, FETCHED));
        scene.log(entry(url, Demand::Hit, Storing::No));
    }
    let has_segment = async || scene.stats().await.occupancy.unwrap().objects > 0;
    eventually("the segment", has_segment).await;
    assert!(scene.ledger().await.keys().eq(["h/0.ts"]));
}

#[test]
fn nginx_line_says_who_knows_of_the_miss_and_whether_a_body_came() {
    for (verdict, cache, status, demand, storing) in [
        ("", "HIT", 200, Demand::Hit, Storing::No),
        ("", "MISS", 200, Demand::Miss, FETCHED),
        ("", "MISS", 404, Demand::Nothing, Storing::No),
        ("", "REVALIDATED", 200, Demand::Miss, Storing::WithoutFetch),
        ("", "", 200, Demand::Nothing, Storing::No),
        (
            "store",
            "MISS",
            404,
            Demand::Asked(Decision::Store),
            FETCHED,
        ),
        (
            "store",
            "HIT",
            200,
            Demand::Asked(Decision::Store),
            Storing::WithoutFetch,
        ),
        ("pass", "", 200, Demand::Asked(Decision::Pass), Storing::No),
    ] {
        let message = format!(
            r#"<190>Dec 21 nginx: {{"setup":"site","kind":"media","verdict":"{verdict}","cache":"{cache}",
            "status":"{status}","key":"h/a.ts .","host":"h","http_host":"H:81",
            "first_byte":"0.000 : 0.001","fetch":"0.000 : 0.002"}}"#
        );
        let line = SyslogLine::parse(message.as_bytes()).unwrap();
        let key = line.logged_key();
        let entry = line.into_entry(key, Undecided::Store);
        assert_eq!(
            (entry.demand, entry.storing),
            (demand, storing),
            "{message}"
        );
        assert_eq!(
            (entry.edge_key.unwrap(), entry.request.host),
            ("h/a.ts".into(), "h:81".into())
        );
    }
    let cut_short = SyslogLine::parse(br#"{"key":"h/a."}"#).unwrap();
    assert!(cut_short.logged_key().is_none() && SyslogLine::parse(b"{\xff").is_none());
}

#[test]
fn varnish_fetch_describes_its_copy_unless_it_was_not_stored() {
    let read = |more: &str| {
        let log = format!(
            "*   << BeReq    >> 32771\n-   BereqURL       /a.ts\n-   BereqHeader    Host: h\n\
             -   Timestamp      Beresp: 1000.1 0.001000 0.001\n\
             -   TTL            RFC 120 10 0 1000 1000 1000 0 0 cacheable\n\
             -   TTL            VCL 60 0 0 1000 cacheable\n\
             -   VCL_Log        cuepoint_key:h/a.ts .\n-   VCL_Log        cuepoint_kind:media\n\
             -   Timestamp      BerespBody: 1000.2 0.002000 0.001\n-   Length         7\n{more}\n"
        );
        let mut open = Transaction::default();
        let ended = log.lines().find_map(|line| open.take_line(line));
        ended.unwrap().into_entry(Undecided::Store).unwrap()
    };
    let stored = read("");
    assert_eq!((stored.demand, stored.storing), (Demand::Miss, FETCHED));
    let (copy, expiry) = (stored.copy.unwrap(), Duration::from_secs(1060));
    assert_eq!(
        (copy.id, copy.size, copy.expires),
        (Some(32771), 7, Some(std::time::UNIX_EPOCH + expiry))
    );
    for record in [
        "-   FetchError     timeout\n",
        "-   TTL            VCL 60 0 0 1000 uncacheable\n",
    ] {
        assert_eq!(read(record).storing, Storing::No, "{record}");
    }
    let background = read("-   VCL_Log        cuepoint_background:true\n");
    assert_eq!(background.demand, Demand::Nothing);
}
