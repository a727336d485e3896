//! Cuepoint is added to ordinary sites by includes alone. Each site runs twice, with and without.

use std::{collections::BTreeMap, fs};

use axum::response::IntoResponse;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::StatusCode;
use md5::{Digest, Md5};

use super::title::{Files, header, reply};
use crate::{pb, support::*};

type Request<'a> = (&'a str, &'a str, &'a [(&'a str, &'a str)]);

/// The site without Cuepoint, and with it.
async fn start_both(kind: EdgeKind, files: &Files, setup: Setup<'_>) -> [Rig; 2] {
    let plain = Setup {
        is_plain: true,
        ..setup
    };
    [
        Rig::start_with(kind, files.origin(), plain).await,
        Rig::start_with(kind, files.origin(), setup).await,
    ]
}

/// Each request is made twice, so that what is cached is compared too.
fn assert_same_replies(rigs: &[Rig; 2], requests: &[Request<'_>]) {
    for (method, path, headers) in requests.iter().flat_map(|request| [request; 2]) {
        let [plain, ours] = rigs.each_ref().map(|rig| {
            let reply = rig.viewer.send(method, path, headers);
            let is_lasting = |name: &&str| !["date", "age", "x-varnish"].contains(name);
            let names = reply
                .headers
                .keys()
                .map(|name| name.as_str())
                .filter(is_lasting);
            let headers: BTreeMap<_, _> = names
                .map(|name| (name.to_owned(), reply.header(name).to_owned()))
                .collect();
            // Varnish's error page has the request's number.
            let body = reply.text().split("XID").next().unwrap().to_owned();
            (
                reply.status,
                headers
                    .into_iter()
                    .filter(|(name, _)| name != "content-length")
                    .collect::<Vec<_>>(),
                body,
            )
        });
        assert_eq!(plain, ours, "{method} {path}");
    }
}

/// A page, and an API that repeats what the origin was sent.
fn application() -> Files {
    let files = Files::default();
    let page = [
        ("content-type", "text/html"),
        ("cache-control", "max-age=60"),
    ];
    files.set("/index.html", &page, "the front page");
    files.script("/login", |_| {
        reply(&[("set-cookie", "user=ann")], "welcome")
    });
    files.script("/api/me", |request| {
        let sent = ["cookie", "authorization", "x-forwarded-for", "x-secret"]
            .map(|name| header(request, name));
        let json = [
            ("content-type", "application/json"),
            ("cache-control", "private"),
        ];
        reply(
            &json,
            format!("{} {} {sent:?}", request.method(), request.uri()),
        )
    });
    files.script("/broken", |_| StatusCode::BAD_GATEWAY.into_response());
    files
}

const OTHER_THAN_MEDIA: [Request<'_>; 7] = [
    ("GET", "/index.html", &[]),
    ("GET", "/login", &[]),
    ("GET", "/api/me?token=1&x=%2F", &[("cookie", "user=ann")]),
    ("GET", "/api/me", &[("authorization", "bob")]),
    ("POST", "/api/me", &[]),
    ("GET", "/absent", &[]),
    ("GET", "/broken", &[]),
];

/// One viewer starts a title. Cuepoint then prefetches its next segment, which another viewer
/// hits, and evicts the title when told to. Returns that hit.
async fn assert_steered(
    rig: &Rig,
    urls: [&str; 3],
    headers: &[(&str, &str)],
    videos: u32,
) -> Reply {
    let [manifest, first, prefetched] = urls;
    rig.open(manifest, headers, videos).await;
    assert_eq!(rig.viewer.get(first, headers).status, 200);
    rig.prefetch_until_held(2).await;
    let hit = rig.viewer.get(prefetched, headers);
    assert!(hit.status == 200 && hit.is_hit(), "{prefetched}");

    let videos = rig
        .server
        .catalog()
        .list_videos(pb::ListVideosRequest::default())
        .await;
    for video in videos.unwrap().into_inner().videos {
        let request = pb::EvictRequest {
            target: Some(pb::evict_request::Target::Video(video.id)),
            ..Default::default()
        };
        rig.server.decisions().evict(request).await.unwrap();
    }
    let is_evicted = async || (!rig.viewer.get(prefetched, headers).is_hit()).then_some(());
    eventually("the eviction", is_evicted).await;
    hit
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_with_two_origins_one_over_verified_tls_with_a_secret_header() {
    // A second nginx gives one of the origins its TLS, and refuses whoever lacks the secret.
    let (folder, [tls_origin, tls_site]) = (tempfile::tempdir().unwrap(), free_addresses());
    let certificate = rcgen::generate_simple_self_signed(["store.test".into()]).unwrap();
    let (pem, key) = (
        folder.path().join("cert.pem"),
        folder.path().join("key.pem"),
    );
    fs::write(&pem, certificate.cert.pem()).unwrap();
    fs::write(&key, certificate.signing_key.serialize_pem()).unwrap();
    let tls = format!("ssl_certificate {pem:?}; ssl_certificate_key {key:?};");
    let (near, far) = (application(), Files::default());
    near.publish("/v", "one", "");
    far.publish("/bucket", "two", "");
    let store = far.origin();
    let front = format!(
        "access_log off; server {{ listen {tls_origin} ssl; {tls}
            location / {{ if ($http_x_secret != s3cret) {{ return 403; }} proxy_pass {}; }} }}",
        store.url
    );
    fs::write(folder.path().join("cuepoint.conf"), front).unwrap();
    let _tls_origin = start_nginx(folder.path(), &tls_origin);

    let config = |listen: &str| {
        format!(
            "proxy_cache_path @FOLDER@/media levels=2 keys_zone=video:1m;
            access_log @FOLDER@/access.log;
            add_header X-Cache $upstream_cache_status;
            add_header Access-Control-Allow-Origin *;
            proxy_set_header X-Forwarded-For $remote_addr;
            proxy_cache video;
            proxy_cache_valid 200 10m;
            @HTTP@
            server {{
                listen @PUBLIC@;
                @SERVER@
                location / {{ proxy_pass @ORIGIN@; }}
            }}
            server {{
                listen {listen} ssl; {tls}
                server_name films.test;
                location /films/ {{
                    @LOCATION@
                    proxy_pass https://{tls_origin}/bucket/;
                    proxy_set_header X-Secret s3cret;
                    proxy_ssl_verify on;
                    proxy_ssl_name store.test;
                    proxy_ssl_trusted_certificate {pem:?};
                }}
            }}"
        )
    };
    let start = async |listen: &str, is_plain| {
        let config = config(listen);
        let setup = Setup {
            own_config: Some(&config),
            is_plain,
            ..Setup::default()
        };
        Rig::start_with(EdgeKind::NginxGuest, near.origin(), setup).await
    };
    let [unused] = free_addresses();
    let rigs = [start(&unused, true).await, start(&tls_site, false).await];
    assert_same_replies(&rigs, &OTHER_THAN_MEDIA);

    let [_, mut rig] = rigs;
    let first_site = std::mem::replace(&mut rig.viewer, Viewer::new(&tls_site));
    rig.viewer.scheme = "https";
    let urls = ["/films/master.m3u8", "/films/0.ts", "/films/1.ts"];
    let hit = assert_steered(&rig, urls, &[("host", "films.test")], 1).await;
    assert_eq!(hit.header("access-control-allow-origin"), "*");
    assert!(hit.text().starts_with("two"));
    let log = fs::read_to_string(rig.server.folder.path().join("access.log")).unwrap();
    assert!(
        log.lines()
            .any(|line| line.contains("/films/1.ts") && line.contains("cuepoint/"))
    );

    rig.viewer = first_site;
    rig.open("/v/master.m3u8", &[], 2).await;
    rig.viewer.get("/v/0.ts", &[]);
    let next = format!("{}/v/1.ts", rig.origin.url.trim_start_matches("http://"));
    eventually("a prefetch from the other origin", async || {
        rig.prefetch_until_held(1).await;
        (rig.origin.count("/v/1.ts") > 0 && rig.ledger().await.contains_key(&next)).then_some(())
    })
    .await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_with_secure_link_and_a_token_in_the_path() {
    const CONFIG: &str = r#"
        proxy_cache_path @FOLDER@/media keys_zone=video:1m;
        access_log off;
        @HTTP@
        server {
            listen @PUBLIC@;
            access_log @FOLDER@/site.log;
            add_header X-Cache $upstream_cache_status;
            location / { proxy_pass @ORIGIN@; }
            location /v/ { return 403; }
            location ~ "^/t/(?<token>[\w-]+),(?<expires>\d+)(?<file>/v/.*)$" {
                @LOCATION@
                secure_link $token,$expires;
                secure_link_md5 "$secure_link_expires secret";
                if ($secure_link != 1) { return 403; }
                rewrite ^ $file break;
                proxy_pass @ORIGIN@;
                proxy_cache video;
                proxy_cache_valid 200 10m;
            }
        }"#;
    let token = |expires: u64| {
        let hash = BASE64_URL_SAFE_NO_PAD.encode(Md5::digest(format!("{expires} secret")));
        format!("{hash},{expires}")
    };
    let (files, ann, bob) = (application(), token(4_000_000_000), token(4_000_000_001));
    files.publish("/v", "one", "");
    let setup = Setup {
        flags: &["--own-access-log"],
        own_config: Some(CONFIG),
        ..Setup::default()
    };
    let rigs = start_both(EdgeKind::NginxGuest, &files, setup).await;
    assert_same_replies(&rigs, &OTHER_THAN_MEDIA);

    let urls = [(&ann, "master.m3u8"), (&ann, "0.ts"), (&bob, "1.ts")]
        .map(|(token, file)| format!("/t/{token}/v/{file}"));
    assert_steered(&rigs[1], urls.each_ref().map(String::as_str), &[], 1).await;
    let expired = format!("/t/{}/v/1.ts", token(1));
    for path in ["/v/1.ts", "/t/forged,4000000000/v/1.ts", &expired] {
        assert_eq!(rigs[1].viewer.get(path, &[]).status, 403, "{path}");
    }
    let shown = rigs[1].sidecar_log() + &format!("{:?}", rigs[1].ledger().await);
    assert!(
        !shown.contains(&ann[..22]) && !shown.contains(&bob[..22]),
        "{shown}"
    );
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_with_cookies_an_api_and_video_under_one_host() {
    const CONFIG: &str = "
        proxy_cache_path @FOLDER@/media levels=1:2 keys_zone=video:1m;
        @HTTP@
        server {
            listen @PUBLIC@;
            @SERVER@
            add_header X-Cache $upstream_cache_status;
            add_header Strict-Transport-Security max-age=60;
            proxy_set_header X-Forwarded-For $remote_addr;
            proxy_cache video;
            proxy_cache_key $scheme$host$request_uri;
            proxy_cache_bypass $cookie_preview;
            location / { proxy_pass @ORIGIN@; }
            location /api/ { proxy_pass @ORIGIN@; proxy_cache off; }
            location /v/ { proxy_pass @ORIGIN@; proxy_cache_valid 200 10m; }
        }";
    let files = application();
    files.publish("/v", "one", "");
    let setup = Setup {
        flags: &["--reconcile-interval", "1s"],
        own_config: Some(CONFIG),
        ..Setup::default()
    };
    let rigs = start_both(EdgeKind::NginxGuest, &files, setup).await;
    assert_same_replies(&rigs, &OTHER_THAN_MEDIA);

    let (rig, cookie) = (&rigs[1], [("cookie", "user=ann")]);
    let hit = assert_steered(rig, ["/v/master.m3u8", "/v/0.ts", "/v/1.ts"], &cookie, 1).await;
    assert_eq!(hit.header("strict-transport-security"), "max-age=60");
    let bypassed = rig.viewer.get("/v/1.ts", &[("cookie", "preview=1")]);
    assert_eq!(bypassed.header("x-cache"), "BYPASS");

    // The cached page shares the zone, and is neither counted nor evicted.
    let reconciles = rig.reconciles();
    let has_reconciled = async || (rig.reconciles() > reconciles).then_some(());
    eventually("a reconcile", has_reconciled).await;
    assert!(rig.ledger().await.keys().all(|key| key.ends_with(".ts")));
    assert_same_replies(&rigs, &OTHER_THAN_MEDIA);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn cmcd_disturbs_no_capture_try_files_or_rewrite() {
    let files = Files::default();
    files.script("/bucket/0.ts", |request| {
        reply(&[], request.uri().query().unwrap_or("none"))
    });
    for [server, location] in [["@SERVER@", ""], ["", "@LOCATION@"]] {
        let config = format!(
            r"proxy_cache_path @FOLDER@/media keys_zone=video:1m;
            @HTTP@
            server {{
                listen @PUBLIC@; {server}
                proxy_cache video; proxy_cache_valid 200 10m; proxy_cache_key $uri@QUERY@;
                location ~ ^/captured/(.*)$ {{ {location} proxy_pass @ORIGIN@/bucket/$1; }}
                location /bucket/ {{ {location} try_files $uri @origin; }}
                location @origin {{ proxy_pass @ORIGIN@; }}
                location /title/ {{
                    {location}
                    rewrite ^/title/(\w+)/(.*)$ /bucket/$2?title=$1 break;
                    proxy_pass @ORIGIN@;
                }}
            }}"
        );
        let setup = Setup {
            own_config: Some(&config),
            ..Setup::default()
        };
        let rig = Rig::start_with(EdgeKind::NginxGuest, files.origin(), setup).await;
        let get = |path| rig.viewer.get(&format!("{path}?CMCD=sid%3D%221%22"), &[]);
        assert_eq!(
            [get("/captured/0.ts").status, get("/bucket/0.ts").status],
            [200; 2]
        );
        assert_has(&get("/title/a/0.ts").text(), "title=a");
        assert_has(&get("/title/b/0.ts").text(), "title=b");
    }
}

#[tokio::test]
#[ignore = "needs Varnish"]
async fn varnish_with_a_rewrite_and_a_token_check() {
    const OWN: &str = r#"
        sub vcl_recv {
            if (req.url !~ "^/(index|login|api|absent|broken)") {
                if (req.url !~ "[?&]key=paid") { return (synth(403)); }
                set req.url = "/bucket" + regsub(req.url, "\?.*", "");
                return (hash);
            }
        }
        sub vcl_backend_response {
            if (bereq.url ~ "\.ts$") { set beresp.ttl = 1h; }
        }
        sub vcl_deliver { set resp.http.Access-Control-Allow-Origin = "*"; }"#;
    let files = application();
    files.publish("/bucket/v", "one", "");
    for vcl in [format!("@VCL@ {OWN}"), format!("{OWN} @VCL@")] {
        let setup = Setup {
            own_config: Some(&vcl),
            ..Setup::default()
        };
        let rigs = start_both(EdgeKind::Varnish, &files, setup).await;
        assert_same_replies(&rigs, &OTHER_THAN_MEDIA);

        let urls = [
            "/v/master.m3u8?key=paid1",
            "/v/0.ts?key=paid1",
            "/v/1.ts?key=paid2",
        ];
        let hit = assert_steered(&rigs[1], urls, &[], 1).await;
        assert_eq!(hit.header("access-control-allow-origin"), "*");
        assert_eq!(rigs[1].viewer.get("/v/1.ts", &[]).status, 403);
        assert_eq!(rigs[1].origin.count("/bucket/bucket"), 0);
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn two_complete_sites_share_one_nginx_and_an_origin_may_have_a_path() {
    let (files, folder) = (Files::default(), tempfile::tempdir().unwrap());
    files.set("/store/0.ts", &[], "from the second origin");
    let (origin, [public, control, listen]) = (files.origin(), free_addresses());
    let flags = format!(
        "edge nginx --print-config --edge-checks-signatures --cache Second-Edge --cache-dir {} \
         --origin {}/store/ --resolver {listen} --public-listen {public} --edge {control} --listen {listen}",
        folder.path().display(),
        origin.url,
    );
    let config = cuepoint().args(flags.split_whitespace()).succeeds() + "@HTTP@";
    let setup = Setup {
        own_config: Some(&config),
        ..Setup::default()
    };
    let rig = Rig::start_with(EdgeKind::Nginx, files.origin(), setup).await;
    assert_eq!(rig.viewer.get("/0.ts", &[]).status, 404);
    for is_hit in [false, true] {
        let reply = Viewer::new(&public).get("/0.ts", &[]);
        assert_eq!(
            (&*reply.text(), reply.is_hit()),
            ("from the second origin", is_hit)
        );
    }
}
