//! Small valid inputs that cover every part of each format.

use std::time::Duration;

use prost::Message;

use super::SEPARATOR;
use crate::{
    engine::{Access, Cache, Event, Overrides, PlanJob, Seek, Session, StoredCopy, Target},
    model::{GopSpec, InitSpec, Key, Object, Part, RenditionSpec, Size, Time, Video, VideoSpec},
    store::{Kind, Record},
};

pub fn video() -> VideoSpec {
    let gop = |index| GopSpec {
        key: Key::new(format!("/a/{index}")),
        duration: Duration::from_secs(1),
        size: Size::Estimated(100),
        is_continuation: false,
    };
    let init = InitSpec {
        key: Key::new("/a/init").with_range(0, 9),
        first_gop: 0,
        size: Size::Exact(9),
    };
    let rendition = RenditionSpec {
        id: "main".into(),
        gops: (0..8).map(gop).collect(),
        inits: vec![init],
        ..Default::default()
    };
    VideoSpec {
        id: "a".into(),
        renditions: vec![rendition],
        ..Default::default()
    }
}

/// A store whose one cache has both levels, a plain object, fills, commands, a plan and a viewer.
pub fn records() -> Vec<Record> {
    let video = Video::new(&video()).expect("the video is sound");
    let overrides = Overrides {
        capacity: Some(1000),
        ..Overrides::default()
    };
    let now = Time::ZERO + Duration::from_mins(9);
    let mut cache = Cache::new(overrides.resolve().expect("the settings are sound"), 7, now);

    let (gop, session) = (
        |index| Part::new(&video.renditions[0], index),
        Session::named("ann"),
    );
    cache.serve(now, &Seek::new(gop(0), session));
    let objects = [6, 0, 5].map(|index| Object::Listed(gop(index)));
    for object in objects
        .into_iter()
        .chain([Object::unlisted(Key::new("/plain"))])
    {
        cache.admit(
            now,
            Access {
                object: object.clone(),
                size: Some(100),
                session,
                player: Default::default(),
            },
        );
        let copy = StoredCopy {
            object,
            generation: 0,
            size: Some(90),
        };
        cache.report(
            now,
            cache.revision(),
            &mut vec![Event::Filled {
                copy,
                fetched: true,
            }],
        );
    }
    cache.evict(now, Target::Bytes(1));
    let plan = PlanJob::to_apply(&mut cache, now)
        .expect("DECA plans")
        .run();
    plan.apply(&mut cache, now);
    cache.set_watched(now + Duration::from_secs(1), true);
    vec![
        Record::meta(true, 7),
        Record::video(video.to_spec()),
        Record::settings(Kind::Cache, "default", &overrides),
        Record::checkpoint("default", &mut cache),
    ]
}

pub fn stores() -> Vec<Vec<u8>> {
    vec![
        records()
            .iter()
            .flat_map(Message::encode_length_delimited_to_vec)
            .collect(),
    ]
}

fn joined(first: &str, second: &[u8]) -> Vec<u8> {
    [first.as_bytes(), SEPARATOR, second].concat()
}

pub fn manifests() -> Vec<Vec<u8>> {
    let master = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"n\",URI=\"a\"\n\
                  #EXT-X-STREAM-INF:BANDWIDTH=9,CODECS=\"avc1\",RESOLUTION=1x1\nv\n";
    let media = b"#EXTM3U\n#EXT-X-MAP:URI=\"i\",BYTERANGE=\"9@0\"\n#EXTINF:2.5,t\n\
                  #EXT-X-BYTERANGE:9@9\nf\n#EXTINF:1,\n#EXT-X-BYTERANGE:9\nf\n\
                  #EXT-X-DEFINE:NAME=\"n\",VALUE=\"v\"\n#EXT-X-BITRATE:8\n#EXT-X-GAP\n#EXTINF:1,\n{$n}\n#EXT-X-ENDLIST\n";
    let mpd = |segments: &str| {
        format!(
            "<MPD type='static' mediaPresentationDuration='PT9S'><Period start='PT1S'>\
             <AdaptationSet mimeType='video/mp4'><Representation id='r' bandwidth='9'>\
             <BaseURL>m</BaseURL>{segments}</Representation></AdaptationSet></Period></MPD>"
        )
    };
    let timeline = "<SegmentTemplate media='$Time$$Number%02d$' initialization='$RepresentationID$' \
                    timescale='2' startNumber='3' presentationTimeOffset='1'><SegmentTimeline>\
                    <S t='1' d='2' r='1'/><S n='9' d='4' r='-1'/></SegmentTimeline></SegmentTemplate>";
    let list = "<SegmentList duration='4'><Initialization range='0-8'/><SegmentURL mediaRange='9-19'/></SegmentList>";
    let sidx = [
        44,
        u32::from_be_bytes(*b"sidx"),
        0,
        1,
        1000,
        0,
        0,
        1,
        99,
        2000,
        0,
    ]
    .map(u32::to_be_bytes)
    .concat();
    vec![
        joined(master, media),
        joined(&mpd(timeline), b""),
        joined(
            &mpd("<SegmentTemplate media='$Number$' duration='2' endNumber='9'/>"),
            b"",
        ),
        joined(&mpd(list), b""),
        joined(&mpd("<SegmentBase indexRange='0-43'/>"), &sidx),
    ]
}

pub fn files() -> Vec<Vec<u8>> {
    use crate::manifest::file::samples;
    vec![samples::mp4(&[900, 20, 300], 2000), samples::webm()]
}

pub fn workloads() -> Vec<Vec<u8>> {
    vec![
        joined(
            "video,gops,duration_s,bytes\na,9,2.5,1000\nb,2,1,\"1,000\"\n",
            b"time_s,session,video,start_s,watched_s\n0,s,a,3,9\n4000,t,b,0,0:00:01\n",
        ),
        joined(
            "Title\nBytes;Video;GOPs;Duration s\n1.000;a;9;2,5\n",
            b"time_s;session;video;start_s;watched_s\n13/02/2024 10:00;s;a;3,5;9\n2024-02-14T10:00:00Z;;a;0;1\n",
        ),
    ]
}

pub fn logs() -> Vec<Vec<u8>> {
    let lines = |line: fn(u32) -> String| (8..12).map(|n| line(n) + "\n").collect::<String>();
    let combined = lines(|n| {
        format!(
            "Dec 20 10:00:00 e nginx: 10.0.0.1 - - [20/Dec/2026:10:00:{n:02} +0000] \"GET /a/w100/s_1{n}.ts?q={} \
             HTTP/1.1\" 200 5000{n} \"-\" \"P/1\" \"192.0.2.1\"",
            n / 10
        )
    });
    let json = lines(|n| {
        let range = format!("bytes={}-{}", n * 9000, n * 9000 + 8999);
        format!(
            r#"{{"ts":17977608{n:02}.5,"request":{{"uri":"/a.mp4","headers":{{"Range":["{range}"]}}}},"size":9000,"status":206}}"#
        )
    });
    let w3c = lines(|n| format!("2026-12-20\t10:00:{n:02}\t/a/v-{}.m4s\t7000", n * 90_000));
    vec![
        ruzstd::encoding::compress_to_vec(
            json.as_bytes(),
            ruzstd::encoding::CompressionLevel::Fastest,
        ),
        combined.into(),
        json.into(),
        format!("#Fields: date time cs-uri-stem sc-bytes\n{w3c}").into(),
        joined(
            &lines(|n| format!("17977608{n:02}~/{n}/a.ts~4000")),
            b"$msec~$uri~$bytes_sent",
        ),
    ]
}
