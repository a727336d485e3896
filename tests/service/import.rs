use std::{fs, path::Path};

use serde_json::json;

use crate::support::*;

const PLAYLIST: &str = "#EXTM3U\n#EXTINF:2,\n0.ts\n#EXTINF:1.5,\n1.ts\n#EXT-X-ENDLIST\n";

fn write_video(root: &Path) {
    fs::create_dir(root.join("my film")).unwrap();
    for (name, bytes) in [
        ("index.m3u8", PLAYLIST.as_bytes()),
        ("0.ts", &[0; 700]),
        ("1.ts", &[0; 300]),
    ] {
        fs::write(root.join("my film").join(name), bytes).unwrap();
    }
}

#[tokio::test]
async fn files_and_urls_give_the_same_video() {
    let server = Server::start("");
    let root = server.folder.path();
    write_video(root);
    let lines = server
        .cli(&["import", "my film/index.m3u8", "--json"])
        .current_dir(root)
        .json_lines();
    let expected = json!({
        "video": "my film/index", "rendition": "index", "gops": 2, "duration_s": 3.5,
        "bytes": 1000, "init_bytes": 0, "estimated_gops": 0, "live": false,
    });
    assert_eq!(lines, [expected]);
    assert_eq!(
        server.get("my film/index").await.renditions[0].gops[1].key,
        key("/my%20film/1.ts")
    );

    fs::rename(root.join("my film"), root.join("my%20film")).unwrap();
    let origin = Origin::serve(root);
    let url = format!("{}/moved/my%20film/index.m3u8", origin.url);
    assert_has(
        &server
            .cli(&["import", &url, "--video", "my film/index"])
            .succeeds(),
        "my film/index: unchanged",
    );
    assert!(origin.requests().contains(&"HEAD /my%20film/0.ts".into()));
}

#[test]
fn dry_run_of_a_local_file_fetches_nothing_and_estimates() {
    let folder = tempfile::tempdir().unwrap();
    let (origin, path) = (
        Origin::serve(folder.path()),
        folder.path().join("live.m3u8"),
    );
    fs::write(&path, format!("#EXTM3U\n#EXTINF:2,\n{}/0.ts\n", origin.url)).unwrap();
    let import = || {
        let mut command = cuepoint();
        command
            .args(["import", "--dry-run", "--default-bitrate", "8kbit/s"])
            .arg(&path);
        command
    };
    assert_has(&import().succeeds(), "a live stream");
    assert_eq!(import().arg("--json").json_lines()[0]["bytes"], 2000);

    fs::write(
        &path,
        format!(
            "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n{}/a.m3u8\n",
            origin.url
        ),
    )
    .unwrap();
    assert_has(&import().fails(), "fetches nothing");
    assert!(origin.requests().is_empty());
}

#[tokio::test]
async fn bad_manifest_does_not_hold_up_the_others() {
    let server = Server::start("");
    write_video(server.folder.path());
    let arguments = [
        "import",
        "absent.m3u8",
        "my film/0.ts",
        "my film/index.m3u8",
        "--key-prefix",
        "/vod",
    ];
    let errors = server
        .cli(&arguments)
        .current_dir(server.folder.path())
        .fails();
    assert_has(&errors, "absent.m3u8 is missing");
    assert_has(&errors, "2 of 3 manifests were not imported");
    assert_eq!(
        server.get("vod/my film/index").await.renditions[0].gops[0].key,
        key("/vod/my%20film/0.ts")
    );
}
