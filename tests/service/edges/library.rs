//! Four ffmpeg-made videos, and viewers who watch them through an edge.

use std::{fs, thread, time::Duration};

use tempfile::TempDir;

use crate::{other_tools::encode, pb, support::*};

const HLS: &str = "-f hls -hls_time 2 -hls_playlist_type vod";
pub const HOST: &str = "127.0.0.1";
pub const MANIFESTS: [&str; 4] = [
    "/ts/a.m3u8",
    "/ranges/a.m3u8",
    "/dash/a.mpd",
    "/single/a.mpd",
];

pub struct Library {
    pub folder: TempDir,
}

/// What a player asks for.
#[derive(Debug, Clone)]
pub struct Segment {
    pub path: String,
    pub range: Option<(u64, u64)>,
}

impl Segment {
    fn range_header(&self) -> Option<String> {
        self.range
            .map(|(first, last)| format!("bytes={first}-{last}"))
    }

    pub fn key(&self) -> String {
        let range = self.range_header().map(|range| format!(" {range}"));
        format!("{HOST}{}{}", self.path, range.unwrap_or_default())
    }
}

impl Library {
    /// HLS and DASH, each as whole files and as byte ranges.
    pub fn encode() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, packaging) in [
            ("ts", format!("{HLS} -master_pl_name a.m3u8 v.m3u8")),
            (
                "ranges",
                format!("{HLS} -hls_segment_type fmp4 -hls_flags single_file a.m3u8"),
            ),
            ("dash", "-f dash -seg_duration 2 a.mpd".into()),
            (
                "single",
                "-f dash -seg_duration 2 -single_file 1 a.mpd".into(),
            ),
        ] {
            fs::create_dir(folder.path().join(name)).unwrap();
            encode(&folder.path().join(name), 40, &packaging);
        }
        Self { folder }
    }

    /// 5 ms and 16 Mbit/s.
    pub fn origin(&self) -> Origin {
        Origin::throttled(self.folder.path(), Duration::from_millis(5), 2e6)
    }

    /// Fetches the manifests, and returns the segments of each rendition that the sidecar registers.
    pub async fn register(&self, rig: &Rig) -> Vec<Vec<Segment>> {
        let mut renditions = Vec::new();
        for manifest in MANIFESTS {
            let id = format!("{HOST}{manifest}");
            let registered = async || {
                assert_eq!(rig.viewer.get(manifest, &[]).status, 200);
                rig.server
                    .catalog()
                    .get_video(pb::GetVideoRequest {
                        video: id.clone(),
                        ..Default::default()
                    })
                    .await
                    .ok()?
                    .into_inner()
                    .video
            };
            for rendition in eventually("the video is registered", registered)
                .await
                .renditions
            {
                let inits = rendition.inits.into_iter().map(|init| init.key);
                let segment = |key: pb::Key| Segment {
                    path: key.path.strip_prefix(HOST).unwrap().into(),
                    range: key
                        .range
                        .map(|range| (range.offset, range.offset + range.length - 1)),
                };
                renditions.push(
                    inits
                        .chain(rendition.gops.into_iter().map(|gop| gop.key))
                        .flatten()
                        .map(segment)
                        .collect(),
                );
            }
        }
        renditions
    }

    /// Fetches a segment under a signature of the session's own, and checks every byte.
    pub fn fetch(&self, viewer: &Viewer, segment: &Segment, session: &str) -> Reply {
        let (range, cmcd) = (segment.range_header(), format!("sid=\"{session}\""));
        let headers: Vec<_> = range
            .iter()
            .map(|range| ("range", &**range))
            .chain([("cmcd-session", &*cmcd)])
            .collect();
        let reply = viewer.get(&format!("{}?token={session}", segment.path), &headers);
        let file = fs::read(self.folder.path().join(&segment.path[1..])).unwrap();
        if let Some((first, last)) = segment.range {
            // A file's last slice has a key of full length.
            let last = last.min(file.len() as u64 - 1);
            assert_eq!(reply.status, 206, "{segment:?}");
            assert_eq!(
                reply.headers["content-range"],
                format!("bytes {first}-{last}/{}", file.len())
            );
            assert!(
                reply.body == file[first as usize..=last as usize],
                "{segment:?}"
            );
        } else {
            assert!(
                reply.status == 200 && reply.body == file,
                "{segment:?}: {}",
                reply.status
            );
        }
        reply
    }

    /// Four viewers at once, each with `plays` short plays. `meanwhile` is called until they are done.
    /// Returns the bytes that they got.
    pub fn watch(
        &self,
        viewer: &Viewer,
        renditions: &[Vec<Segment>],
        seed: u64,
        plays: usize,
        mut meanwhile: impl FnMut(),
    ) -> usize {
        let watch = |seed| {
            let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), 0);
            for play in 0..plays {
                let rendition = &renditions[random.usize(..renditions.len())];
                let first = [0, 0, 7, random.usize(..15)][random.usize(..4)];
                let first = first.min(rendition.len() - 5);
                for segment in &rendition[first..first + random.usize(2..6)] {
                    bytes += self
                        .fetch(viewer, segment, &format!("{seed}-{play}"))
                        .body
                        .len();
                }
                self.fetch_odd_range(viewer, &rendition[first], &mut random);
            }
            bytes
        };
        thread::scope(|scope| {
            let viewers: Vec<_> = (seed * 4..seed * 4 + 4)
                .map(|seed| scope.spawn(move || watch(seed)))
                .collect();
            while !viewers.iter().all(|viewer| viewer.is_finished()) {
                meanwhile();
                thread::sleep(Duration::from_millis(20));
            }
            viewers
                .into_iter()
                .map(|viewer| viewer.join().unwrap())
                .sum()
        })
    }

    /// Ranges that no manifest lists, as some players and all downloaders send.
    fn fetch_odd_range(&self, viewer: &Viewer, segment: &Segment, random: &mut fastrand::Rng) {
        let file = fs::read(self.folder.path().join(&segment.path[1..])).unwrap();
        let (range, expected) = match random.u8(..3) {
            0 => ("bytes=10-99".into(), &file[10..100]),
            1 if segment.range.is_none() => ("bytes=0-".into(), &file[..]),
            _ => (
                format!("bytes={}-", file.len() - 50),
                &file[file.len() - 50..],
            ),
        };
        let reply = viewer.get(&segment.path, &[("range", &range)]);
        assert!(
            reply.body == expected,
            "{range} of {segment:?}: {} with {} bytes",
            reply.status,
            reply.body.len()
        );
    }
}

/// The key of everything that [`Library::watch`] can make an edge store.
pub fn all_keys(renditions: &[Vec<Segment>]) -> Vec<String> {
    let with_odd_range = |segment: &Segment| {
        [segment.range, Some((10, 99)), None].map(|range| {
            let path = segment.path.clone();
            Segment { path, range }.key()
        })
    };
    let mut keys: Vec<_> = renditions
        .iter()
        .flatten()
        .flat_map(with_odd_range)
        .collect();
    keys.sort();
    keys.dedup();
    keys
}
