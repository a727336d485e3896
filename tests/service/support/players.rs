//! Unchanged players in headless Chromium, and titles for them on a distant origin.

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use serde_json::Value;
use tempfile::TempDir;

use super::{Origin, Run, Viewer, tool};

/// Each player, its script in `node_modules`, and the manifest that it plays.
pub const PLAYERS: [(&str, &str, &str); 3] = [
    ("hls.js", "hls.js/dist/hls.min.js", "master.m3u8"),
    ("dash.js", "dashjs/dist/modern/umd/dash.all.min.js", "a.mpd"),
    (
        "Shaka",
        "shaka-player/dist/shaka-player.compiled.js",
        "a.mpd",
    ),
];

/// Two minutes in segments of two seconds: two qualities of picture and separate sound, as HLS and
/// as DASH.
pub struct Titles {
    folder: TempDir,
    pages: Origin,
}

impl Titles {
    pub fn without_streams() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let pages = Origin::serve(folder.path());
        Self { folder, pages }
    }

    /// Five minutes in one file, with a keyframe every two seconds and its index at the end.
    pub fn encode_file(&self, name: &str) -> PathBuf {
        let arguments = "-v error -f lavfi -i testsrc2=size=160x90:rate=25 -f lavfi -i sine -t 300 \
            -c:v libx264 -preset ultrafast -g 50 -pix_fmt yuv420p -b:v 600k -minrate 600k \
            -maxrate 600k -bufsize 300k -x264-params nal-hrd=cbr -c:a aac -b:a 32k -ar 16000";
        let path = self.folder.path().join(name);
        tool("ffmpeg", arguments.split_whitespace())
            .arg(&path)
            .succeeds();
        path
    }

    pub fn encode() -> Self {
        let titles = Self::without_streams();
        let folder = &titles.folder;
        let arguments = "-v error -f lavfi -i testsrc2=size=320x180:rate=25 -f lavfi -i sine -t 120 \
            -map 0 -map 0 -map 1 -c:v libx264 -preset ultrafast -g 50 -pix_fmt yuv420p \
            -b:v:0 200k -s:v:0 256x144 -b:v:1 300k -c:a aac -b:a 32k -f dash -seg_duration 2 \
            -hls_playlist 1 -init_seg_name $RepresentationID$.mp4 \
            -media_seg_name $RepresentationID$-$Number$.m4s";
        tool("ffmpeg", arguments.split_whitespace())
            .args(["-adaptation_sets", "id=0,streams=v id=1,streams=a", "a.mpd"])
            .current_dir(folder.path())
            .succeeds();
        let modules = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/browser/node_modules");
        for (player, script, _) in PLAYERS {
            symlink(
                modules.join(script),
                folder.path().join(format!("{player}.js")),
            )
            .unwrap();
        }
        titles
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// It is 300 ms away, and the better picture's segments take a further second each.
    pub fn origin(&self) -> Origin {
        let size = fs::metadata(self.folder.path().join("1-10.m4s"))
            .unwrap()
            .len();
        self.origin_with(Duration::from_millis(300), size as f64)
    }

    pub fn origin_with(&self, latency: Duration, bytes_per_second: f64) -> Origin {
        Origin::throttled(self.folder.path(), latency, bytes_per_second)
    }

    /// Publishes the files under one more name.
    pub fn add(&self, title: &str) {
        symlink(".", self.folder.path().join(title)).unwrap();
    }

    /// Earlier viewers have played the first six seconds, and those from 60 s on, in each rendition.
    pub fn make_popular(&self, edge: &Viewer, title: &str, manifest: &str) {
        edge.get(&format!("/{title}/{manifest}"), &[]);
        thread::scope(|scope| {
            for rendition in 0..3 {
                scope.spawn(move || {
                    let segments = [1, 2, 3, 31, 32, 33].map(|number| format!("-{number}.m4s"));
                    for file in [".mp4".into()].iter().chain(&segments) {
                        let agent = [("user-agent", &*format!("earlier {rendition}"))];
                        let path = format!("/{title}/{rendition}{file}");
                        assert_eq!(edge.get(&path, &agent).status, 200);
                    }
                });
            }
        });
    }

    /// Plays `manifest_url` on a page with this `body`. Returns the start's figures, then each seek's.
    pub fn play(&self, player: &str, body: &str, manifest_url: &str, seeks: &[&str]) -> Vec<Value> {
        let page = format!("<!doctype html><script src={player}.js></script><body>{body}");
        fs::write(self.folder.path().join("page.html"), page).unwrap();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/browser/players.mjs");
        let page_url = format!("{}/page.html", self.pages.url);
        let arguments = [script, &page_url, player, manifest_url];
        tool("node", arguments).args(seeks).json_lines()
    }
}

pub const VIDEO: &str = "<video muted autoplay></video>";

pub fn snap_script(edge: &Viewer, attributes: &str) -> String {
    let address = &edge.address;
    format!("<script async src=http://{address}/cuepoint/snap.js {attributes}></script>")
}
