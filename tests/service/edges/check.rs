//! `--check URL` names what is wrong with a set-up.

use super::title::Files;
use crate::support::*;

/// What the check printed, and whether it passed.
fn check(rig: &Rig, path: &str) -> (String, bool) {
    let url = format!("http://{}{path}", rig.viewer.address);
    let output = rig
        .sidecar_command()
        .args(["--check", &url])
        .output()
        .unwrap();
    (
        String::from_utf8(output.stdout).unwrap(),
        output.status.success(),
    )
}

#[track_caller]
fn assert_finds(rig: &Rig, path: &str, problem: &str) {
    let (printed, has_passed) = check(rig, path);
    assert_has(&printed, problem);
    assert!(!has_passed && !printed.contains("SECRET"), "{printed}");
}

async fn start(kind: EdgeKind, setup: Setup<'_>) -> Rig {
    let files = Files::default();
    for folder in [
        "",
        "/bypassed",
        "/unbuffered",
        "/unlogged",
        "/uncached",
        "/guarded",
    ] {
        files.publish(folder, "one", "");
    }
    files.publish("/private", "one", "private");
    files.set("/page", &[], "a page");
    Rig::start_with(kind, files.origin(), setup).await
}

/// Spoils `--cache-dir` or `--instance`, so this sidecar never reconciles.
async fn restart_with_misspelled_folder(rig: &mut Rig) -> Daemon {
    rig.sidecar.take().unwrap().stop("TERM").await;
    rig.sidecar_flags[3] += "-misspelled";
    let mut sidecar = Daemon::spawn(&mut rig.sidecar_command(), "TERM");
    sidecar.listening();
    sidecar
}

pub async fn check_passes_a_sound_set_up_and_names_what_is_missing(kind: EdgeKind) {
    let mut rig = start(kind, Setup::default()).await;
    let (printed, has_passed) = check(&rig, "/master.m3u8");
    assert!(has_passed && printed.contains("can prefetch"), "{printed}");

    assert_finds(&rig, "/absent.ts?token=SECRET", "answered 404");
    assert_finds(&rig, "/page", "--media");
    assert_finds(&rig, "/private/0.ts", "Cache-Control: private");
    rig.sidecar.take().unwrap().stop("TERM").await;
    assert_finds(&rig, "/0.ts", "no sidecar answers");
    rig.sidecar_flags.push("--edge-checks-signatures".into());
    rig.start_sidecar().await;
    assert_finds(&rig, "/0.ts", "printed with other flags");
    rig.server.stop("KILL").await;
    assert_finds(&rig, "/0.ts", "cannot reach the service");
}

pub async fn check_finds_an_outdated_config(kind: EdgeKind) {
    let setup = Setup {
        is_outdated: true,
        ..Setup::default()
    };
    assert_finds(&start(kind, setup).await, "/0.ts", "earlier release");
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn check_names_the_faults_of_an_nginx_site() {
    const CONFIG: &str = "
        proxy_cache_path @FOLDER@/media keys_zone=video:1m;
        proxy_cache video;
        proxy_cache_valid 200 10m;
        @HTTP@
        server {
            listen @PUBLIC@;
            location / { @LOCATION@ proxy_pass @ORIGIN@; }
            location /bypassed/ { proxy_pass @ORIGIN@; }
            location /unbuffered/ { @LOCATION@ proxy_pass @ORIGIN@; proxy_buffering off; }
            location /unlogged/ { @LOCATION@ proxy_pass @ORIGIN@; access_log @FOLDER@/own.log; }
            location /uncached/ { @LOCATION@ proxy_pass @ORIGIN@; proxy_cache off; }
            location /guarded/ {
                @LOCATION@
                if ($http_user_agent ~ ^cuepoint/) { return 403; }
                proxy_pass @ORIGIN@;
            }
        }";
    let setup = Setup {
        own_config: Some(CONFIG),
        ..Setup::default()
    };
    let mut rig = start(EdgeKind::NginxGuest, setup).await;
    for (folder, problem) in [
        ("guarded", "locked out"),
        ("bypassed", "Cuepoint is bypassed"),
        ("unbuffered", "buffering is off"),
        ("unlogged", "--own-access-log"),
        ("uncached", "no proxy_cache"),
    ] {
        assert_finds(&rig, &format!("/{folder}/0.ts"), problem);
    }
    let _sidecar = restart_with_misspelled_folder(&mut rig).await;
    assert_finds(&rig, "/0.ts", "check --cache-dir");
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn check_finds_that_evictions_go_to_another_zone() {
    let config = NGINX_SITE
        .replace("keys_zone=video", "keys_zone=used")
        .replace("proxy_cache video", "proxy_cache used")
        + "proxy_cache_path @FOLDER@/other keys_zone=video:1m;";
    let setup = Setup {
        own_config: Some(&config),
        ..Setup::default()
    };
    assert_finds(
        &start(EdgeKind::NginxGuest, setup).await,
        "/0.ts",
        "--zone is not the zone",
    );
}

#[tokio::test]
#[ignore = "needs Varnish"]
async fn check_names_the_faults_of_a_vcl() {
    const VCL: &str = r#"
        sub vcl_recv { if (req.url !~ "\.ts$") { return (synth(403)); } }
        sub vcl_hash { if (req.url ~ "^/bypassed") { hash_data(req.url); return (lookup); } }
        @VCL@"#;
    let setup = Setup {
        own_config: Some(VCL),
        ..Setup::default()
    };
    let mut rig = start(EdgeKind::Varnish, setup).await;
    assert_finds(&rig, "/0.ts", "locked out");
    assert_finds(&rig, "/bypassed/0.ts", "Cuepoint is bypassed");

    let _sidecar = restart_with_misspelled_folder(&mut rig).await;
    assert_finds(&rig, "/0.ts", "log lines are not arriving");
}
