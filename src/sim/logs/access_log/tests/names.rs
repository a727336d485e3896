use super::*;
use crate::sim::logs::workload::{Run, video_spec};

fn played(viewer: u8, urls: &[&str]) -> Vec<String> {
    (0..)
        .zip(urls)
        .map(|(n, url)| format!("{viewer} {} {url}", 4 * n))
        .collect()
}

#[test]
fn short_logs_give_their_starts_and_renditions() {
    for (urls, expected) in [
        (
            &[
                "/b/s-7-v1-a1.ts",
                "/b/s-8-v1-a1.ts",
                "/b/s-30-v1-a1.ts",
                "/b/s-31-v1-a1.ts",
            ][..],
            [2, 4, 1, 1],
        ),
        (
            &["/b/initiation_3.m4s", "/b/initiation_4.m4s", "/b/init_0.ts"],
            [2, 3, 2, 2],
        ),
        (
            &["/b/x_98.ts", "/b/x_99.ts", "/b/x_100.ts", "/b/x_101.ts"],
            [1, 4, 1, 1],
        ),
        (
            &["/b/x_7208.ts", "/b/x_7209.ts", "/b/x_72010.ts"],
            [1, 3, 1, 1],
        ),
        (
            &["/b/1.ts 206", "/b/2.ts 206 500000 bytes=0-", "/b/3.ts 206"],
            [1, 3, 1, 1],
        ),
        (
            &[
                "/b/1.ts",
                "/b/2.ts 304 0",
                "/b/3.ts 304 -",
                "/b/4.ts 304 0",
                "/b/5.ts",
            ],
            [1, 2, 1, 1],
        ),
        (
            &[
                "/b/0-1.m4s",
                "/b/1-1.m4s",
                "/b/1-2.m4s",
                "/b/2-3.m4s",
                "/b/1.mp4 304 0",
                "/b/2.mp4 304 0",
            ],
            [1, 4, 1, 3],
        ),
        (&["/b/1.ts 304 0", "/b/2.ts", "/b/3.ts"], [1, 2, 1, 1]),
        (
            &[
                "/b/x/0.ts",
                "/b/y/1.ts",
                "/b/y/2.ts",
                "/c/y/0.ts",
                "/c/y/1.ts",
            ],
            [2, 5, 2, 3],
        ),
        (
            &[
                "/b/t90000.m4s",
                "/b/t180000.m4s",
                "/b/t270000.m4s",
                "/b/t900000.m4s",
                "/b/t990000.m4s",
            ],
            [2, 5, 1, 1],
        ),
    ] {
        assert_eq!(counts(&log(played(1, urls))), expected, "{urls:?}");
    }
}

#[test]
fn missing_segments_get_the_mean_size_and_a_cut_reply_is_not_the_size() {
    let requests = [
        "1 0 /a/1.ts 200 9000",
        "1 4 /a/2.ts 200 3000",
        "2 5 /a/1.ts 200 10",
        "1 9 /a/9.ts 200 6000",
    ];
    assert_eq!(
        Workload::of_log(read(&log(requests)).unwrap()).catalog_bytes,
        9 * 6000
    );
}

#[test]
fn viewer_who_comes_back_a_day_later_starts_again() {
    assert_eq!(
        counts(&log(["1 86400 /a/2.ts", "1 0 /a/0.ts", "1 4 /a/1.ts"]))[0],
        2
    );
}

#[test]
fn titles_that_each_have_one_viewer_are_no_sessions() {
    let viewer = |n: u8| played(n, &[&format!("/v/100{n}/0.ts"), &format!("/v/100{n}/1.ts")]);
    let log = read(&log((0..3).flat_map(viewer))).unwrap();
    assert_eq!(counts_of(&log), [3, 6, 3, 3]);
    assert_has(
        &log.summary.warnings().concat(),
        "no two viewers share a URL",
    );
}

#[test]
fn hosts_are_one_site_only_if_their_sizes_agree() {
    let sites = |other_size: u64| {
        let request = |n: u64| {
            format!(
                "{} {n} http://h{}.example/a/{}.ts 200 {}",
                n % 2,
                n % 2,
                n / 2,
                90_000 + n / 2 * 5000 + n % 2 * other_size
            )
        };
        counts(&log((0..12).map(request)))[3]
    };
    assert_eq!([sites(0), sites(70_000)], [1, 2]);
}

#[test]
fn whole_films_are_refused_and_open_ranges_are_slices() {
    for status in [200, 206] {
        let films = [1, 2].map(|n| format!("1 {n} /f/moon_{n}.mp4 {status} 700000000"));
        assert_has(&refusal(&log(films)), "$http_range");
    }
    // A browser reads the head, the index at the tail, and plays. Then it seeks.
    let reads = [
        "0- 300000",
        "99900000- 100000",
        "300000- 5000000",
        "60000000- 2000000",
    ];
    let read = |text: &str| {
        text.split_once(' ')
            .map(|(range, size)| format!("/f.mp4 206 {size} bytes={range}"))
            .unwrap()
    };
    let reads = reads.map(read);
    assert_eq!(
        counts(&log(played(1, &reads.each_ref().map(String::as_str)))),
        [2, 1 + 1 + 6 + 3, 1, 1]
    );
}

#[test]
fn manifest_gives_the_order_of_names_that_have_none() {
    let names = ["c9f0", "45c4", "e4da", "1679", "8f14", "a87f", "eccb"]
        .map(|it| format!("/site/a/x{it}.ts"));
    let watched = [0, 1, 2, 5, 6].map(|index| format!("{}?token=1", names[index]));
    let log = log(played(1, &watched.each_ref().map(String::as_str)));
    assert_has(&refusal(&log), "--manifest");

    let with_keys = |folder: &str| {
        let run = Run {
            count: 7,
            duration: Duration::from_secs(2),
            size: 1234,
        };
        let mut video = video_spec("a".into(), [(String::new(), vec![run])]);
        for (gop, name) in video.renditions[0].gops.iter_mut().zip(&names) {
            gop.key = crate::Key::new(name.replace("/site/a/x", folder));
        }
        read_with(
            &log,
            Options {
                manifests: vec![video],
                ..Options::default()
            },
        )
    };
    let found = with_keys("/home/me/a/x").unwrap();
    assert_eq!(
        (counts_of(&found), found.summary.counts.bytes),
        ([2, 5, 1, 1], 5 * 1234)
    );
    assert_has(&with_keys("/a/y").err().unwrap(), "no request in the log");
}

#[test]
fn titles_keep_their_own_segment_lengths() {
    let title = |viewer: i64, seconds: i64, count: i64| {
        (0..count).map(move |n| {
            format!(
                "{viewer} {} /t{viewer}/{n}.ts 200 {}",
                (n - 5).max(0) * seconds,
                90_000 * viewer
            )
        })
    };
    let log = read(&log(title(1, 2, 300).chain(title(2, 10, 130)))).unwrap();
    let lengths = log
        .catalog
        .videos_after("")
        .map(|video| video.renditions[0].duration_of(0).as_secs());
    assert_eq!(Vec::from_iter(lengths), [2, 10]);
}

/// Each of three viewers plays twelve segments of the title with its own number, and then of the
/// next. `request` takes the viewer, the title, the segment and the second.
fn two_titles_each(request: impl Fn(u64, u64, u64, u64) -> Vec<String>) -> String {
    let requests = (0..72).flat_map(|n| {
        let (viewer, turn) = (n % 3, n / 3);
        let (title, second) = ((viewer + turn / 12) % 3, turn * 4);
        let requests = request(viewer, title, turn % 12, second).into_iter();
        requests.map(move |it| format!("{viewer} {second} {it}"))
    });
    log(requests)
}

fn size(title: u64, segment: u64) -> u64 {
    200_000 + title * 50_000 + segment * 7 % 12 * 2000
}

#[test]
fn cache_buster_is_not_the_counter() {
    let ranged = two_titles_each(|viewer, title, segment, second| {
        let (first, buster) = (
            segment * 300_000,
            1_797_760_800_000 + second * 1000 + viewer,
        );
        let range = format!("bytes={first}-{}", first + 299_999);
        vec![format!("/t{title}/v.mp4?_={buster} 206 300000 {range}")]
    });
    assert_eq!(counts(&ranged), [6, 72, 3, 3]);

    let hashed = two_titles_each(|viewer, title, segment, second| {
        let name =
            String::from_iter([title, segment * 5 % 12].map(|it| char::from(b'a' + it as u8)));
        vec![format!("/t/{name}.ts?_={}", second * 10 + viewer)]
    });
    assert_has(&refusal(&hashed), "--manifest");
}

#[test]
fn title_in_the_query_is_found_although_its_sound_has_one_size() {
    let log = two_titles_each(|_, title, segment, _| {
        vec![
            format!(
                "/play/video/{segment}.m4s?id={title} 200 {}",
                size(title, segment)
            ),
            format!("/play/audio/{segment}.m4s?id={title} 200 64000"),
        ]
    });
    assert_eq!(counts(&log), [6, 144, 3, 6]);
}

#[test]
fn titles_stay_apart_where_picture_counts_in_far_smaller_steps_than_sound() {
    let log = two_titles_each(|_, title, segment, _| {
        let name = format!("/{0}.ism/dash/{0}", ["elm", "oak", "yew"][title as usize]);
        vec![
            format!(
                "{name}-video=900000-{}.dash 200 {}",
                segment * 2400,
                size(title, segment)
            ),
            format!("{name}-audio=128000-{}.dash 200 64000", segment * 192_000),
        ]
    });
    assert_eq!(counts(&log), [6, 144, 3, 6]);
}

#[test]
fn live_channels_that_are_numbered_by_the_clock_stay_apart() {
    let log = two_titles_each(|_, title, _, second| {
        let number = 449_440_200 + second / 4;
        vec![format!(
            "/ch{title}/720p/{number}.ts 200 {}",
            size(title, number)
        )]
    });
    assert_eq!(counts(&log), [6, 72, 3, 3]);
}

#[test]
fn picture_of_a_low_bit_rate_is_not_taken_for_sound() {
    for name in ["film_Avc_Aac_640x360p_", "the-sound-of-rain/"] {
        let log = two_titles_each(|_, title, segment, _| {
            let name = if title == 0 { name } else { "other/" };
            vec![format!(
                "/t{title}/{name}{segment}.ts 200 {}",
                size(title, segment)
            )]
        });
        assert_eq!(counts(&log), [6, 72, 3, 3], "{name}");
    }
}

#[test]
fn date_and_time_in_several_parts_is_one_counter() {
    for layout in ["s-%Y-%m-%d-%H-%M-%S", "%Y/%m/%d/%H/%M/%S", "%Y%m%dT%H%M%S"] {
        let log = two_titles_each(|_, title, segment, _| {
            let time = chrono::DateTime::from_timestamp(1_797_760_780 + segment as i64 * 4, 0);
            let name = time.unwrap().format(layout);
            vec![format!("/t{title}/{name}.ts 200 {}", size(title, segment))]
        });
        assert_eq!(counts(&log), [6, 72, 3, 3], "{layout}");
    }
}

#[test]
fn byte_range_may_stand_in_the_url() {
    for url in [
        "/a.mp4/range/FIRST-LAST",
        "/a.mp4?bytestart=FIRST&byteend=LAST",
    ] {
        let request = |segment: u64| {
            let [first, end] =
                [segment, segment + 1].map(|n| (0..n).map(|it| size(0, it)).sum::<u64>());
            let url = url
                .replace("FIRST", &first.to_string())
                .replace("LAST", &(end - 1).to_string());
            format!("1 {} {url} 200 {}", segment * 4, end - first)
        };
        let log = read(&log((0..10).chain(40..50).map(request))).unwrap();
        assert_eq!(counts_of(&log), [2, 20, 1, 1], "{url}");
        assert_eq!(log.summary.example, "/a.mp4");
    }
}

#[test]
fn ranges_of_one_file_that_the_log_does_not_give_are_refused() {
    let log = two_titles_each(|_, title, segment, _| {
        vec![format!("/t{title}/v_720.cmfv 206 {}", size(title, segment))]
    });
    assert_has(&refusal(&log), "$http_range");
}

#[test]
fn init_object_is_told_from_a_small_segment() {
    let urls = [
        "/a/720pinit.m4s 200 9000",
        "/a/1.m4s",
        "/a/2.m4s",
        "/a/3.m4s 200 1500",
        "/a/4.m4s",
    ];
    assert_eq!(counts(&log(played(1, &urls))), [1, 4, 1, 1]);
}

#[test]
fn manifests_that_the_urls_cannot_tell_apart_are_refused() {
    let manifest = |title: &str| {
        let run = Run {
            count: 2,
            duration: Duration::from_secs(2),
            size: 1234,
        };
        let mut video = video_spec(title.into(), [(String::new(), vec![run])]);
        for (number, gop) in video.renditions[0].gops.iter_mut().enumerate() {
            gop.key = crate::Key::new(format!("/{title}/hd/{number}.ts"));
        }
        video
    };
    let options = Options {
        manifests: vec![manifest("a"), manifest("b")],
        ..Options::default()
    };
    let log = log(played(1, &["/a/token/hd/0.ts", "/a/token/hd/1.ts"]));
    assert_has(
        &read_with(&log, options).err().unwrap(),
        "/a/hd/0.ts from /b/hd/0.ts",
    );
}
