//! What is meant for one viewer reaches no other, and no log.

use axum::response::IntoResponse;
use http::StatusCode;

use super::title::{Files, header, playlist, reply};
use crate::{pb, support::*};

/// Whether the second viewer got the reply that was made for the first.
fn is_shared(
    rig: &Rig,
    files: &Files,
    path: &str,
    name: &'static str,
    headers: &'static [(&str, &str)],
) -> bool {
    files.script(path, move |request| reply(headers, header(request, name)));
    rig.viewer.get(path, &[(name, "ann")]);
    rig.viewer.get(path, &[(name, "bob")]).text() != "bob"
}

pub async fn private_media_is_not_shared(kind: EdgeKind) {
    for cache in ["", "shadow = true"] {
        let files = Files::default();
        let rig = Rig::start(kind, files.origin(), cache, &[]).await;
        let cases: [(_, &[_]); 6] = [
            (
                "cookie",
                &[("vary", "Cookie"), ("cache-control", "max-age=60")],
            ),
            ("x-tier", &[("vary", "X-Tier")]),
            ("x-tier", &[("vary", "*")]),
            ("x-tier", &[("cache-control", "private")]),
            ("x-tier", &[("set-cookie", "a=1")]),
            ("authorization", &[("cache-control", "max-age=60")]),
        ];
        for (number, (name, headers)) in cases.into_iter().enumerate() {
            for extension in ["ts", "m3u8"] {
                let path = format!("/{number}.{extension}");
                assert!(
                    !is_shared(&rig, &files, &path, name, headers),
                    "{path} {cache}"
                );
            }
        }
        assert!(is_shared(&rig, &files, "/public.ts", "x-tier", &[]));
    }
}

pub async fn what_is_not_media_is_left_alone(kind: EdgeKind) {
    const JSON: &[(&str, &str)] = &[("content-type", "application/json")];
    let files = Files::default();
    let rig = Rig::start(kind, files.origin(), "", &[]).await;
    for path in ["/api/me", "/api/me.ts", "/api/playlist"] {
        for name in ["cookie", "authorization"] {
            assert!(!is_shared(&rig, &files, path, name, JSON), "{path} {name}");
        }
    }
    let two_lines = &[("vary", "Cookie"), ("vary", "Accept-Encoding")];
    assert!(!is_shared(
        &rig,
        &files,
        "/personal.ts",
        "cookie",
        two_lines
    ));
    files.script("/upload.ts", |request| {
        reply(&[], request.method().as_str())
    });
    assert_eq!(
        rig.viewer.send("DELETE", "/upload.ts", &[]).text(),
        "DELETE"
    );

    files.set("/page", &[("cache-control", "max-age=60")], "page");
    files.set("/last.ts", &[], "media");
    for path in ["/page", "/page", "/last.ts"] {
        rig.viewer.get(path, &[]);
    }
    // The complete site passes it. In Varnish, the operator's VCL stores it.
    assert_eq!(
        rig.origin.count("/page"),
        if kind == EdgeKind::Nginx { 2 } else { 1 }
    );
    rig.wait_until_held(1).await;
    assert!(rig.ledger().await.keys().eq(["127.0.0.1/last.ts"]));
}

pub async fn key_is_never_stored_whatever_it_is_called(kind: EdgeKind) {
    const LICENCE: &str = "a licence of another size";
    let files = Files::default();
    for (path, content_type, key) in [
        ("/early.ts", "", "0123456789abcdef"),
        ("/key.php", "text/html", "0123456789abcdef"),
        ("/licence.mp4", "", LICENCE),
        ("/licence", "application/json", LICENCE),
    ] {
        let headers = [
            ("cache-control", "public, max-age=600"),
            ("content-type", content_type),
        ];
        files.script(path, move |request| match header(request, "x-paid") {
            "yes" => reply(&headers, key),
            _ => StatusCode::FORBIDDEN.into_response(),
        });
    }
    let tags = ["licence.mp4", "licence?id=1"]
        .map(|uri| format!("#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"{uri}\"\n"));
    files.set("/a.m3u8", &[], playlist(0..3, &tags.concat(), false));
    files.set("/0.ts", &[], "segment");
    let rig = Rig::start(kind, files.origin(), "", &[]).await;
    let status = |path, paid| rig.viewer.get(path, &[("x-paid", paid)]).status;
    let becomes_forbidden = async |path| {
        eventually(path, async || (status(path, "no") == 403).then_some(())).await;
    };

    // An AES key is known by its size, before any manifest has named it.
    for path in ["/early.ts", "/key.php"] {
        assert_eq!(
            [status(path, "yes"), status(path, "no")],
            [200, 403],
            "{path}"
        );
    }
    status("/0.ts", "no");
    rig.wait_until_held(1).await;
    assert_eq!(status("/licence?id=1&device=early", "yes"), 200);
    rig.open("/a.m3u8", &[], 1).await;
    becomes_forbidden("/licence?id=1&device=early").await;

    for path in ["/licence.mp4", "/licence?id=1", "/licence?id=1&device=tv"] {
        assert_eq!(status(path, "yes"), 200);
        // An edge that does not ask stores what it was not told of, and the sidecar evicts that.
        if kind == EdgeKind::NginxGuest || kind == EdgeKind::Varnish && path.ends_with("tv") {
            becomes_forbidden(path).await;
        }
        assert_eq!(status(path, "no"), 403, "{path}");
    }
    rig.assert_agree(&["127.0.0.1/0.ts".into()], "after the requests")
        .await;
}

pub async fn signatures_stay_in_keys_and_out_of_logs(kind: EdgeKind) {
    let files = Files::default();
    files.script("/0.ts", |request| match request.uri().query() {
        Some(query) if query.contains("token=SECRET") => reply(&[], "paid"),
        _ => StatusCode::FORBIDDEN.into_response(),
    });
    let index = playlist(0..3, "", false).replace(".ts", ".ts?api_key=SECRET");
    files.set("/a.m3u8", &[], index);
    let broken = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nabsent.m3u8?api_key=SECRET\n";
    files.set("/broken.m3u8", &[], broken);
    let rig = Rig::start(kind, files.origin(), "", &[]).await;

    rig.open("/a.m3u8?api_key=SECRET", &[], 1).await;
    rig.viewer.get("/broken.m3u8?token=SECRET", &[]);
    let status = |query: &str| rig.viewer.get(&format!("/0.ts{query}"), &[]).status;
    let queries = [
        "?token=SECRET1",
        "",
        "?token=wrong",
        "?token=SECRET2",
        "?token=SECRET3",
    ];
    assert_eq!(queries.map(status), [200, 403, 403, 200, 200]);
    // The header would have the origin hand out what has no signature in its key.
    assert_eq!(rig.origin.count("with the secret"), 0);

    let has_warned = async || {
        let log = rig.sidecar_log();
        (log.contains("defeating the cache") && log.contains("absent.m3u8")).then_some(log)
    };
    let log = eventually("both warnings", has_warned).await;
    assert_has(&log, "add --edge-checks-signatures");
    let videos = rig
        .server
        .catalog()
        .list_videos(pb::ListVideosRequest::default())
        .await;
    let id = videos.unwrap().into_inner().videos.remove(0).id;
    for shown in [
        log,
        rig.metrics().0,
        rig.server.metrics().0,
        rig.server.cli(&["status"]).succeeds(),
        format!("{:?} {:?}", rig.server.get(&id).await, rig.ledger().await),
    ] {
        assert!(!shown.contains("SECRET"), "{shown}");
    }
}

pub async fn prefetched_segments_are_hits_with_each_sites_cors_header(kind: EdgeKind) {
    const SITES: [&str; 2] = ["https://a.example", "https://b.example"];
    let files = Files::default();
    files.publish("", "one", "");
    for number in 0..6 {
        files.script(&format!("/{number}.ts"), |request| {
            let site = header(request, "origin");
            let headers = [
                ("vary", "Origin, Accept-Encoding"),
                ("access-control-allow-origin", site),
            ];
            reply(&headers, "segment")
        });
    }
    let rig = Rig::start(kind, files.origin(), "", &["--no-speculation"]).await;
    let get = |number: u8, site| {
        let headers = [("origin", site), ("accept-encoding", "gzip, br")];
        rig.viewer.get(&format!("/{number}.ts"), &headers)
    };
    rig.open(
        "/master.m3u8",
        &[("origin", SITES[0]), ("accept-encoding", "gzip, br")],
        1,
    )
    .await;
    for site in [SITES; 10].concat() {
        assert_eq!(get(0, site).header("access-control-allow-origin"), site);
    }

    rig.prefetch_until_held(2).await;
    let has_both = async || (rig.ledger().await.get("127.0.0.1/1.ts") == Some(&14)).then_some(());
    eventually("a copy for each site", has_both).await;
    for site in SITES {
        let reply = get(1, site);
        assert!(reply.is_hit(), "{site}");
        assert_eq!(reply.header("access-control-allow-origin"), site);
    }
    let third = "https://c.example";
    assert_eq!(get(1, third).header("access-control-allow-origin"), third);

    let evict = pb::EvictRequest {
        target: Some(pb::evict_request::Target::Video(
            "127.0.0.1/master.m3u8".into(),
        )),
        ..Default::default()
    };
    let has_third = async || (rig.ledger().await.get("127.0.0.1/1.ts") == Some(&21)).then_some(());
    eventually("the third copy is counted", has_third).await;
    files.fail();
    rig.server.decisions().evict(evict).await.unwrap();
    let is_gone = async || {
        SITES
            .iter()
            .all(|site| !get(1, site).is_hit())
            .then_some(())
    };
    eventually("every copy is evicted", is_gone).await;
    assert!(kind == EdgeKind::Varnish || rig.assert_agree(&[], "after the eviction").await == 0);
}
