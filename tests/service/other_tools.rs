//! Cuepoint beside other people's programs. `.ci/run` installs them and runs these.

use std::{collections::BTreeSet, fs, path::Path};

use crate::{pb, support::*};

/// Picture and sound, with a key frame every two seconds. `~` is a space in an argument.
pub fn encode(folder: &Path, seconds: u32, packaging: &str) {
    let input = format!(
        "-y -v error -f lavfi -i testsrc2=size=160x90:rate=25 -f lavfi -i sine -t {seconds} \
         -map 0 -map 1 -c:v libx264 -preset ultrafast -g 50 -pix_fmt yuv420p -c:a aac"
    );
    let arguments = input.split_whitespace().chain(packaging.split_whitespace());
    tool(
        "ffmpeg",
        arguments.map(|argument| argument.replace('~', " ")),
    )
    .current_dir(folder)
    .succeeds();
}

/// Every media file must be listed whole, or be tiled by ranges up to its end.
fn assert_sizes_are_exact(video: &pb::Video, folder: &Path, may_skip_an_index: bool) {
    let mut parts = BTreeSet::new();
    for rendition in &video.renditions {
        let seconds: f64 = rendition.gops.iter().map(|gop| gop.duration_s).sum();
        assert!((8.9..10.1).contains(&seconds), "{rendition:?}");
        let gops = rendition
            .gops
            .iter()
            .map(|gop| (&gop.key, gop.size_bytes, gop.size_estimated));
        let inits = rendition
            .inits
            .iter()
            .map(|init| (&init.key, init.size_bytes, init.size_estimated));
        for (key, size, is_estimated) in gops.chain(inits) {
            let key = key.clone().unwrap();
            assert!(!is_estimated, "{key:?}");
            parts.insert((key.path, key.range.map_or(0, |range| range.offset), size));
        }
    }
    for file in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let path = format!("/{}", file.file_name().display());
        if !path.ends_with(".m3u8") && !path.ends_with(".mpd") {
            let (mut end, mut gaps) = (0, 0);
            for (_, offset, size) in parts.iter().filter(|part| part.0 == path) {
                gaps += usize::from(*offset != end);
                end = offset + size;
            }
            assert!(gaps <= usize::from(may_skip_an_index), "{path}: {parts:?}");
            assert_eq!(end, file.metadata().unwrap().len(), "{path}: {parts:?}");
        }
    }
}

async fn assert_imports_exactly(folder: &Path, manifest: &str, may_skip_an_index: bool) {
    let (server, origin) = (Server::start(""), Origin::serve(folder));
    for location in [manifest, &format!("{}/{manifest}", origin.url)] {
        server
            .cli(&["import", location, "--video", "v"])
            .current_dir(folder)
            .succeeds();
        assert_sizes_are_exact(&server.get("v").await, folder, may_skip_an_index);
    }
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn ffmpeg_output_imports_with_exact_sizes() {
    let hls = "-f hls -hls_time 2 -hls_playlist_type vod";
    let alternate_audio =
        "-master_pl_name a.m3u8 -var_stream_map v:0,agroup:s~a:0,agroup:s v%v.m3u8";
    let dash = "-f dash -seg_duration 2";
    for packaging in [
        format!("{hls} a.m3u8"),
        format!("{hls} -hls_segment_type fmp4 a.m3u8"),
        format!("{hls} -hls_flags single_file a.m3u8"),
        format!("{hls} -hls_segment_type fmp4 -hls_flags single_file a.m3u8"),
        format!("{hls} -hls_segment_type fmp4 {alternate_audio}"),
        format!("{dash} a.mpd"),
        format!("{dash} -media_seg_name $RepresentationID$-$Time$.m4s -an a.mpd"),
        format!("{dash} -use_timeline 0 a.mpd"),
        format!("{dash} -use_template 0 a.mpd"),
        format!("{dash} -single_file 1 a.mpd"),
    ] {
        println!("{packaging}");
        let folder = tempfile::tempdir().unwrap();
        encode(folder.path(), 9, &packaging);
        let manifest = if packaging.ends_with("mpd") {
            "a.mpd"
        } else {
            "a.m3u8"
        };
        assert_imports_exactly(folder.path(), manifest, false).await;
    }
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn index_of_an_ffmpeg_file_imports_with_exact_sizes() {
    let folder = tempfile::tempdir().unwrap();
    encode(
        folder.path(),
        9,
        "-an -movflags frag_keyframe+dash+global_sidx+skip_trailer a.mp4",
    );
    let manifest = "<MPD type='static'><Period><AdaptationSet><Representation id='v'>\
                    <BaseURL>a.mp4</BaseURL><SegmentBase/></Representation></AdaptationSet></Period></MPD>";
    fs::write(folder.path().join("a.mpd"), manifest).unwrap();
    assert_imports_exactly(folder.path(), "a.mpd", true).await;
}

pub fn assert_promtool_accepts(metrics: &Metrics) {
    let page = tempfile::NamedTempFile::new().unwrap();
    fs::write(&page, &metrics.0).unwrap();
    tool("promtool", ["check", "metrics"])
        .stdin(page.reopen().unwrap())
        .succeeds();
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn metrics_pass_promtool() {
    let server = Server::start("");
    server.put(video(r#"a"\"#, 1)).await;
    server.decisions().serve(seek(r#"a"\"#, 0.0)).await.unwrap();
    server
        .admin()
        .replan(pb::ReplanRequest::default())
        .await
        .unwrap();
    assert_promtool_accepts(&server.metrics());
    let brief = crate::metrics::busy_server("cache_metrics = 'brief'").await;
    assert_promtool_accepts(&brief.metrics());
}
