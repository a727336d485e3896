use std::collections::BTreeMap;

use super::*;
use crate::model::{ByteRange, Bytes, MediaKind, RenditionSpec, Size};

/// Files by their path on `http://origin.test`.
struct Files(BTreeMap<&'static str, Vec<u8>>);

impl Source for Files {
    fn read(&self, url: &Url, range: Option<ByteRange>) -> anyhow::Result<Document> {
        let file = self.0.get(url.path()).context("not found")?;
        Ok(Document::cut_from(file, url, range))
    }

    fn sizes(&self, urls: &[&Url]) -> Vec<Option<Bytes>> {
        urls.iter()
            .map(|url| Some(self.0.get(url.path())?.len() as Bytes))
            .collect()
    }
}

/// Imports the first file.
fn import(files: &[(&'static str, &[u8])]) -> Result<VideoSpec, String> {
    let importer = Importer {
        source: &Files(
            files
                .iter()
                .map(|(path, bytes)| (*path, bytes.to_vec()))
                .collect(),
        ),
        site: &Site {
            root: "file:///".parse().unwrap(),
            key_prefix: String::new(),
            keys_have_host: false,
        },
        default_rate_bps: None,
        slice_size: None,
    };
    let url = format!("http://origin.test{}", files[0].0).parse().unwrap();
    importer
        .import_any(&url, None)
        .map_err(|error| format!("{error:#}"))
}

fn hls(body: &str) -> Result<VideoSpec, String> {
    import(&[("/v/a.m3u8", format!("#EXTM3U\n{body}").as_bytes())])
}

fn mpd(attributes: &str, periods: &str) -> String {
    format!("<?xml version='1.0'?><MPD {attributes}>{periods}</MPD>")
}

fn period(attributes: &str, id: &str, segments: &str) -> String {
    format!(
        "<Period {attributes}><AdaptationSet mimeType='video/mp4'>\
         <Representation id='{id}' bandwidth='8000'>{segments}</Representation>\
         </AdaptationSet></Period>"
    )
}

fn dash(seconds: u32, segments: &str) -> Result<VideoSpec, String> {
    let text = mpd(
        &format!("mediaPresentationDuration='PT{seconds}S'"),
        &period("", "r", segments),
    );
    import(&[("/v/a.mpd", text.as_bytes())])
}

fn gops(rendition: &RenditionSpec) -> Vec<String> {
    let describe = |gop: &crate::model::GopSpec| format!("{} {:?}", gop.key, gop.duration);
    rendition.gops.iter().map(describe).collect()
}

fn inits(rendition: &RenditionSpec) -> Vec<(String, u32)> {
    rendition
        .inits
        .iter()
        .map(|init| (init.key.to_string(), init.first_gop))
        .collect()
}

#[test]
fn master_playlist_gives_variants_and_alternate_audio_once_each() {
    let master = b"#EXTM3U\n\
        #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"en\",URI=\"en/p.m3u8\"\nen/p.m3u8\n\
        #EXT-X-STREAM-INF:BANDWIDTH=9000,AVERAGE-BANDWIDTH=8000,AUDIO=\"a\"\nlow/p.m3u8\n\
        #EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=\"bad\",URI=\"i.m3u8\"\n\
        #EXT-X-STREAM-INF:BANDWIDTH=9000\nlow/p.m3u8\n";
    let media = b"#EXTM3U\n#EXTINF:2.002,One, two\n0.ts\n#EXTINF:4\n/x/1.ts?v=2\n#EXT-X-ENDLIST";
    let files = [
        ("/v/master.m3u8", &master[..]),
        ("/v/low/p.m3u8", media),
        ("/v/en/p.m3u8", media),
        ("/v/low/0.ts", &[0; 77]),
    ];
    let video = import(&files).unwrap();
    let [picture, sound] = &video.renditions[..] else {
        panic!("{video:?}")
    };
    assert_eq!((&*video.id, video.live), ("v/master", false));
    assert_eq!(
        (&*picture.id, &*sound.id, sound.kind),
        ("low/p", "en/p", MediaKind::Audio)
    );
    assert_eq!(gops(picture), ["/v/low/0.ts 2.002s", "/x/1.ts?v=2 4s"]);
    assert_eq!(
        [picture.gops[0].size, picture.gops[1].size],
        [Size::Exact(77), Size::Estimated(4000)]
    );

    assert_eq!(
        import(&files[..2]).unwrap_err(),
        "media playlist \"en/p.m3u8\": not found"
    );
}

#[test]
fn byte_ranges_follow_on_and_each_map_is_an_init_object() {
    let video = hls("#EXT-X-MAP:URI=\"m.mp4\",BYTERANGE=\"10@0\"\n\
        #EXTINF:1,\n#EXT-X-BYTERANGE:20@10\nm.mp4\n#EXTINF:1,\n#EXT-X-BYTERANGE:5\nm.mp4\n\
        #EXT-X-DISCONTINUITY\n#EXT-X-MAP:URI=\"ad.mp4\"\n#EXTINF:1,\nad.m4s\n")
    .unwrap();
    let rendition = &video.renditions[0];
    assert!(video.live);
    assert_eq!(
        gops(rendition)[..2],
        [
            "/v/m.mp4 (20 bytes at 10) 1s",
            "/v/m.mp4 (5 bytes at 30) 1s"
        ]
    );
    assert_eq!(
        inits(rendition),
        [
            ("/v/m.mp4 (10 bytes at 0)".into(), 0),
            ("/v/ad.mp4".into(), 2)
        ]
    );
}

#[test]
fn playlist_saved_by_notepad_gives_the_same_video() {
    let saved = "\u{feff}\r\n #EXTM3U \r\n\r\n#EXTINF: 2.5 , \r\n\t0.ts \r\n#EXT-X-ENDLIST ";
    let utf16: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let clean = hls("#EXTINF:2.5,\n0.ts\n#EXT-X-ENDLIST\n").unwrap();
    assert_eq!(import(&[("/v/a.m3u8", &utf16)]).unwrap(), clean);
}

#[test]
fn broken_playlists_name_their_cause() {
    for (body, cause) in [
        ("#EXTINF:soon,\n0.ts", "line 2: \"soon\" is not a duration"),
        ("#EXTINF:1,\n0.ts\n1.ts", "line 4: \"1.ts\" has no #EXTINF"),
        ("#EXTINF:1,\n0.ts\n#EXTINF:1,", "line 4: no URI follows"),
        (
            "#EXTINF:1,\n#EXT-X-BYTERANGE:x\n0.ts",
            "line 3: #EXT-X-BYTERANGE has \"x\"",
        ),
        ("#EXTINF:1,\n#EXT-X-BYTERANGE:9\n0.ts", "has no offset"),
        (
            "#EXT-X-STREAM-INF:BANDWIDTH=x\nb.m3u8",
            "line 2: #EXT-X-STREAM-INF has BANDWIDTH=x",
        ),
        ("#EXT-X-MAP:BYTERANGE=\"9@0\"", "#EXT-X-MAP has no URI"),
        ("#EXTINF:1,\n{$a}.ts", "line 3: no EXT-X-DEFINE gives {$a}"),
        ("#EXT-X-DEFINE:IMPORT=\"a\"", "needs a master playlist"),
        (
            "#EXT-X-STREAM-INF:BANDWIDTH=1\na.m3u8",
            "is a master playlist itself",
        ),
        (
            "#EXT-X-STREAM-INF:BANDWIDTH=1\nfile:///b.m3u8",
            "is not an HTTP URL",
        ),
        ("#EXT-X-ENDLIST", "is not live and has no segments"),
    ] {
        let error = hls(body).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn numbered_template_fills_the_period() {
    let template = "<SegmentTemplate media='$RepresentationID$/$Number%03d$$$.m4s' startNumber='7' \
        initialization='$Bandwidth$.mp4' duration='40' timescale='10'/>";
    let rendition = dash(10, template).unwrap().renditions.remove(0);
    assert_eq!(
        gops(&rendition),
        ["/v/r/007$.m4s 4s", "/v/r/008$.m4s 4s", "/v/r/009$.m4s 2s"]
    );
    assert_eq!(inits(&rendition), [("/v/8000.mp4".into(), 0)]);
    assert_eq!(rendition.gops[2].size, Size::Estimated(2000));
}

#[test]
fn timeline_repeats_by_count_or_to_the_end() {
    let template = "<SegmentTemplate media='$Time$' presentationTimeOffset='100'><SegmentTimeline>\
        <S t='100' d='1' r='1'/><S d='3' r='-1'/></SegmentTimeline></SegmentTemplate>";
    let video = dash(8, template).unwrap();
    assert_eq!(
        gops(&video.renditions[0]),
        ["/v/100 1s", "/v/101 1s", "/v/102 3s", "/v/105 3s"]
    );
}

#[test]
fn list_takes_ranges_of_its_base_url() {
    let list = "<BaseURL>m.mp4</BaseURL><SegmentList duration='2'><Initialization range='0-9'/>\
        <SegmentURL mediaRange='10-29'/><SegmentURL media='n.m4s'/></SegmentList>";
    let rendition = dash(3, list).unwrap().renditions.remove(0);
    assert_eq!(
        gops(&rendition),
        ["/v/m.mp4 (20 bytes at 10) 2s", "/v/n.m4s 1s"]
    );
    assert_eq!(inits(&rendition), [("/v/m.mp4 (10 bytes at 0)".into(), 0)]);
}

fn sidx(references: &[(u32, u32)]) -> Vec<u8> {
    let count = references.len() as u32;
    let header = [
        32 + 12 * count,
        u32::from_be_bytes(*b"sidx"),
        0,
        1,
        1000,
        0,
        0,
        count,
    ];
    let references = references
        .iter()
        .flat_map(|&(size, ticks)| [size, ticks, 0]);
    header
        .into_iter()
        .chain(references)
        .flat_map(u32::to_be_bytes)
        .collect()
}

#[test]
fn segment_base_is_read_through_its_nested_index() {
    let inner = sidx(&[(100, 2000), (50, 1500)]);
    let outer = sidx(&[((1 << 31) + inner.len() as u32 + 150, 3500), (70, 500)]);
    let file = [b"\0\0\0\x0aftyp..", &outer[..], &inner].concat();
    for base in ["<SegmentBase indexRange='10-65'/>", "<SegmentBase/>"] {
        let text = mpd("", &period("", "r", &format!("<BaseURL>m</BaseURL>{base}")));
        let rendition = import(&[("/a.mpd", text.as_bytes()), ("/m", &file)])
            .unwrap()
            .renditions
            .remove(0);
        let expected = [
            "/m (100 bytes at 122) 2s",
            "/m (50 bytes at 222) 1.5s",
            "/m (70 bytes at 272) 500ms",
        ];
        assert_eq!(gops(&rendition), expected);
        assert_eq!(inits(&rendition), [("/m (10 bytes at 0)".into(), 0)]);
    }
}

#[test]
fn webm_in_dash_has_a_gop_for_each_cue() {
    let text = mpd("", &period("", "r", "<BaseURL>m</BaseURL><SegmentBase/>"));
    let files = [("/a.mpd", text.as_bytes()), ("/m", &file::samples::webm())];
    let rendition = import(&files).unwrap().renditions.remove(0);
    let expected = ["/m (100 bytes at 93) 2.5s", "/m (100 bytes at 193) 1.5s"];
    assert_eq!(gops(&rendition), expected);
    assert_eq!(inits(&rendition), [("/m (93 bytes at 0)".into(), 0)]);
}

#[test]
fn media_file_is_listed_by_slice_whatever_it_is_called() {
    let file = file::samples::mp4(&[1 << 19, 1 << 20, 99], 2000);
    for path in ["/a.mp4", "/a"] {
        let rendition = import(&[(path, &file)]).unwrap().renditions.remove(0);
        let slice = |offset| format!("{path} (1048576 bytes at {offset})");
        let expected = [slice(0) + " 4s", slice(1 << 20) + " 2s"];
        assert_eq!(gops(&rendition), expected);
        assert_eq!(inits(&rendition), [(slice(0), 0)]);
    }
    let error = import(&[("/a.mp4", b"<html>")]).unwrap_err();
    assert_eq!(error, "this is neither MP4 nor WebM");
}

#[test]
fn periods_continue_a_rendition_with_the_same_id_and_begin_others() {
    let part = |id, name| {
        let template = format!(
            "<SegmentTemplate media='{name}$Number$' initialization='{name}' duration='5'/>"
        );
        period("duration='PT5S'", id, &template)
    };
    let text = mpd(
        "",
        &[
            part("r", "a"),
            part("r", "b"),
            part("ad", "c"),
            part("r", "d"),
        ]
        .concat(),
    );
    let video = import(&[("/a.mpd", text.as_bytes())]).unwrap();
    let outline =
        |r: &RenditionSpec| (r.id.clone(), r.start.as_secs(), r.gops.len(), r.inits.len());
    assert_eq!(
        video.renditions.iter().map(outline).collect::<Vec<_>>(),
        [
            ("r".into(), 0, 2, 2),
            ("ad".into(), 10, 1, 1),
            ("r#2".into(), 15, 1, 1)
        ]
    );
}

#[test]
fn dynamic_manifest_is_live() {
    let template = "<SegmentTemplate media='$Number$' duration='2'/>";
    let text = mpd("type='dynamic'", &period("", "r", template));
    let video = import(&[("/a.mpd", text.as_bytes())]).unwrap();
    assert!(video.live && video.renditions[0].gops.is_empty());
}

#[test]
fn broken_mpds_name_their_cause() {
    for (segments, cause) in [
        ("", "no SegmentTemplate, SegmentList"),
        (
            "<SegmentTemplate media='$Nummer$' duration='1'/>",
            "$Nummer$ in a template",
        ),
        (
            "<SegmentTemplate media='a' duration='0'/>",
            "segment duration is 0",
        ),
        (
            "<SegmentTemplate media='a' duration='1' timescale='0'/>",
            "timescale is 0",
        ),
        (
            "<SegmentTemplate media='a' duration='1' timescale='99999'/>",
            "over 500000 segments",
        ),
        (
            "<BaseURL>m</BaseURL><SegmentBase indexRange='9-1'/>",
            "is not a byte range",
        ),
        (
            "<BaseURL>m</BaseURL><SegmentBase/>",
            "index of http://origin.test/v/m: not found",
        ),
    ] {
        let error = dash(10, segments).unwrap_err();
        assert!(
            error.starts_with("period 1: representation \"r\": ") && error.contains(cause),
            "{error}"
        );
    }
}

#[test]
fn variables_are_filled_in_and_harmless_off_spec_attributes_are_read() {
    let master = "#EXTM3U\n#EXT-X-DEFINE:NAME=\"dir\",VALUE=\"hd\"\n\
        #EXT-X-MEDIA:TYPE=audio,FORCED=NO,DEFAULT=\"YES\",URI={$dir}/p.m3u8?k=a%2Fb\n\
        #EXT-X-STREAM-INF:BANDWIDTH=\"8000.0\", RESOLUTION=\"2x2\",FRAME-RATE=x\n{$dir}/p.m3u8?k=v\n";
    let media = "#EXTM3U\n#EXT-X-DEFINE:IMPORT=\"dir\"\n#EXT-X-DEFINE:QUERYPARAM=\"k\"\n\
        #EXT-X-MAP:URI=\"{$k}.mp4\"\n#EXTINF:1,\n{$k}/{$dir}-1.m4s\n#EXT-X-ENDLIST";
    let video = import(&[
        ("/a.m3u8", master.as_bytes()),
        ("/hd/p.m3u8", media.as_bytes()),
    ])
    .unwrap();
    let [picture, sound] = &video.renditions[..] else {
        panic!("{video:?}")
    };
    assert_eq!(
        (picture.bandwidth_bps, sound.kind),
        (8000, MediaKind::Audio)
    );
    assert_eq!(
        [gops(picture), gops(sound)],
        [["/hd/v/hd-1.m4s 1s"], ["/hd/a/b/hd-1.m4s 1s"]]
    );
    assert_eq!(inits(picture), [("/hd/v.mp4".into(), 0)]);
}

#[test]
fn gap_is_no_object_and_a_bit_rate_holds_until_the_next() {
    let tags = [
        "#EXT-X-GAP",
        "#EXT-X-BITRATE:8",
        "#EXT-X-GAP",
        "",
        "#EXT-X-BITRATE:80",
    ];
    let body = (0..)
        .zip(tags)
        .map(|(n, tag)| format!("#EXTINF:2,\n{tag}\n{n}.ts\n"));
    let rendition = hls(&(body.collect::<String>() + "#EXT-X-ENDLIST"))
        .unwrap()
        .renditions
        .remove(0);
    assert_eq!(gops(&rendition), ["/v/1.ts 4s", "/v/3.ts 2s", "/v/4.ts 2s"]);
    assert_eq!(rendition.start.as_secs(), 2);
    assert_eq!(
        Vec::from_iter(rendition.gops.iter().map(|gop| gop.size.bytes())),
        [2000, 2000, 20_000]
    );
}

#[test]
fn timeline_is_cut_to_its_period_and_numbered_as_it_says() {
    let keys = |offset: u32, runs: &str| {
        let template = format!(
            "<SegmentTemplate media='$Number$' presentationTimeOffset='{offset}'><SegmentTimeline>{runs}</SegmentTimeline></SegmentTemplate>"
        );
        gops(&dash(6, &template).unwrap().renditions[0])
            .join(" ")
            .replace("/v/", "")
    };
    assert_eq!(keys(0, "<S d='3' r='99'/>"), "1 3s 2 3s");
    assert_eq!(keys(7, "<S d='3' r='99'/>"), "3 3s 4 3s 5 3s");
    assert_eq!(
        keys(0, "<S n='4' d='1' r='1'/><S n='9' d='2'/><S d='2'/>"),
        "4 1s 5 1s 9 2s 10 2s"
    );
    assert_eq!(keys(0, "<S t='900' d='3' r='1'/>"), "1 3s 2 3s");
}

#[test]
fn periods_share_an_indexed_file_and_a_file_of_subtitles() {
    let file = sidx(&[(100, 3000); 5]);
    let stretch = |offset: u32, seconds: u32| {
        let base = format!("<SegmentBase timescale='10' presentationTimeOffset='{offset}0'/>");
        let subtitles = format!(
            "<AdaptationSet mimeType='text/vtt'><Representation id='s'><BaseURL>s.vtt</BaseURL>{base}</Representation></AdaptationSet></Period>"
        );
        period(
            &format!("duration='PT{seconds}S'"),
            "r",
            &format!("<BaseURL>m</BaseURL>{base}"),
        )
        .replace("</Period>", &subtitles)
    };
    let text = mpd("", &(stretch(3, 4) + &stretch(7, 5)));
    let video = import(&[("/a.mpd", text.as_bytes()), ("/m", &file)]).unwrap();
    let offsets = video.renditions[0]
        .gops
        .iter()
        .map(|gop| gop.key.range().unwrap().0 - file.len() as u64);
    assert_eq!(Vec::from_iter(offsets), [100, 200, 300]);
    assert_eq!(gops(&video.renditions[1]), ["/s.vtt 9s"]);
}

#[test]
fn duration_that_would_overflow_is_refused() {
    let text = mpd("mediaPresentationDuration='PT1H307445734561825861M'", "");
    let error = import(&[("/v/a.mpd", text.as_bytes())]).unwrap_err();
    assert!(
        error.contains("the duration PT1H307445734561825861M is too long"),
        "{error}"
    );
}
