mod columns;
mod files;
mod history;
mod names;

use fastrand::Rng;

use self::history::{ENVELOPES, FORMATS, History, Hit, SCHEMES, TITLES};
use super::*;
use crate::{
    engine::Overrides,
    policy::Policy,
    sim::{
        logs::Workload,
        replay::{Figures, Local, replay},
    },
};

fn read(log: &str) -> Result<AccessLog, String> {
    read_with(log, Options::default())
}

fn read_with(log: &str, options: Options) -> Result<AccessLog, String> {
    AccessLog::parse(&[log.as_bytes()], options).map_err(|error| format!("{error:#}"))
}

/// Starts, requests, videos and renditions.
fn counts(log: &str) -> [u64; 4] {
    counts_of(&read(log).unwrap())
}

fn counts_of(AccessLog { summary, .. }: &AccessLog) -> [u64; 4] {
    let counts = &summary.counts;
    [
        counts.starts,
        counts.requests,
        summary.videos as u64,
        summary.renditions as u64,
    ]
}

fn refusal(log: &str) -> String {
    read(log).err().expect("it is refused")
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in {text:?}");
}

/// Each request is `VIEWER SECOND URL [STATUS [SIZE [RANGE]]]`.
fn log<T: AsRef<str>>(requests: impl IntoIterator<Item = T>) -> String {
    let line = |request: T| {
        let mut words = request.as_ref().split(' ');
        let [viewer, second, url, status, size, range] =
            ["", "", "", "200", "500000", "-"].map(|it| words.next().unwrap_or(it));
        let time =
            chrono::DateTime::from_timestamp(1_797_760_800 + second.parse::<i64>().unwrap(), 0)
                .unwrap();
        let time = time.format("%d/%b/%Y:%H:%M:%S +0000");
        format!(
            "192.0.2.{viewer} - - [{time}] \"GET {url} HTTP/1.1\" {status} {size} \"-\" \"Player/1\" \"{range}\"\n"
        )
    };
    requests.into_iter().map(line).collect()
}

fn write(history: &History, scheme: usize, format: usize, envelope: usize) -> String {
    let (_, header, line) = FORMATS[format];
    let line = |hit: &Hit| {
        ENVELOPES[envelope](hit, &line(hit, &SCHEMES[scheme](hit, TITLES[hit.title]))) + "\n"
    };
    let header = header
        .lines()
        .map(|line| ENVELOPES[envelope](&history.hits[0], line) + "\n");
    header.chain(history.hits.iter().map(line)).collect()
}

fn figures(log: AccessLog) -> Figures {
    let workload = Workload::of_log(log);
    let overrides = Overrides {
        policy: Some(Policy::Balanced),
        capacity: Some(workload.catalog_bytes / 5),
        ..Overrides::default()
    };
    let settings = overrides.resolve().unwrap();
    replay(
        &workload,
        settings.rules,
        &mut Local::new(settings),
        &mut |_| {},
    )
    .unwrap()
}

#[test]
fn one_history_gives_the_same_figures_in_any_format_and_naming() {
    let random = &mut Rng::with_seed(0);
    let history = History::random(random);
    let plain = read(&write(&history, 0, 0, 0)).unwrap();
    let expected = [history.starts, history.hits.len() as u64, 5, 15];
    assert_eq!(counts_of(&plain), expected);
    let expected_figures = figures(plain);

    let mut formats = Vec::from_iter(0..FORMATS.len());
    random.shuffle(&mut formats);
    let turns = FORMATS.len().max(SCHEMES.len());
    for (turn, format) in formats.into_iter().cycle().take(turns).enumerate() {
        let (scheme, envelope) = (turn % SCHEMES.len(), random.usize(..ENVELOPES.len()));
        let text = write(&history, scheme, format, envelope);
        let case = format!(
            "scheme {scheme}, format {format}: {}",
            text.lines().last().unwrap()
        );
        let log = read(&text).unwrap_or_else(|error| panic!("{case}: {error}"));
        let summary = &log.summary;
        assert_eq!(counts_of(&log), expected, "{case}\n{:?}", summary.facts());
        assert_eq!(
            (
                summary.sounds,
                summary.counts.viewers,
                summary.skipped.lines()
            ),
            (5, 24, 0),
            "{case}"
        );
        assert_eq!(
            summary.segment_length.duration(),
            Duration::from_secs(6),
            "{case}"
        );
        assert_has(&summary.formats[0], FORMATS[format].0);
        assert_eq!(figures(log), expected_figures, "{case}");
    }
}

#[test]
fn every_format_is_read_in_every_envelope() {
    let mut history = History::random(&mut Rng::with_seed(3));
    history.hits.retain(|hit| hit.viewer < 4 && hit.segment < 4);
    let expected = counts(&write(&history, 0, 0, 0));
    for format in 0..FORMATS.len() {
        for envelope in 0..ENVELOPES.len() {
            let text = write(&history, 0, format, envelope);
            let found = read(&text).map(|log| (counts_of(&log), log.summary.counts.viewers));
            assert_eq!(found, Ok((expected, 4)), "{}", text.lines().last().unwrap());
        }
    }
}

#[test]
fn byte_ranges_of_one_file_are_its_segments() {
    let history = History::random(&mut Rng::with_seed(4));
    let log = read(&history::ranged_log(&history)).unwrap();
    assert_eq!(
        counts_of(&log),
        [
            history.starts + 10,
            history.hits.len() as u64 + 15 * 70,
            5,
            15
        ]
    );
}

#[test]
fn given_format_reads_what_detection_cannot() {
    let line = |n: u64| {
        format!(
            "<viewer{}>~17977608{n:02}~/a/{}.ts~n={}~{}\n",
            n % 2,
            n / 2,
            9_000_000 + n,
            5000 + n / 2
        )
    };
    let log: String = (0..8).map(line).collect();
    assert_has(&refusal(&log), "--log-format");
    let format = "log_format odd '<$remote_addr>~$msec~$uri$is_args$args~'\n  'n=$connection~${body_bytes_sent}';";
    let options = Options {
        format: Some(format.parse().unwrap()),
        ..Options::default()
    };
    let summary = read_with(&log, options).unwrap().summary;
    assert_eq!([summary.counts.starts, summary.counts.bytes], [2, 40_012]);
    assert_has(&"%h %t %r".parse::<Template>().unwrap_err(), "$time_local");
}

#[test]
fn format_may_change_within_a_file() {
    let history = History::random(&mut Rng::with_seed(5));
    let [old, new] = [0, 7].map(|format| write(&history, 0, format, 0));
    let half = history.hits.len() / 2;
    let lines = old
        .lines()
        .take(half)
        .chain(["2026/12/20 10:00:00 [warn] 7#7: reload"])
        .chain(new.lines().skip(half));
    let summary = read(&Vec::from_iter(lines).join("\n")).unwrap().summary;
    assert_eq!(summary.counts.requests, history.hits.len() as u64);
    assert_has(
        &summary.skipped.get(Skip::Unreadable).sample,
        &format!("log0:{}: 2026/12/20", half + 1),
    );
}

#[test]
fn viewers_behind_one_address_are_refused_unless_forced() {
    let mut history = History::random(&mut Rng::with_seed(6));
    for hit in &mut history.hits {
        (hit.viewer, hit.second) = (1, 1_797_760_800 + (hit.second - 1_797_760_800) % 400);
    }
    let log = write(&history, 0, 0, 0);
    assert_has(&refusal(&log), "$http_x_forwarded_for");
    let forced = read_with(
        &log,
        Options {
            is_forced: true,
            ..Options::default()
        },
    );
    assert_has(&forced.unwrap().summary.warnings()[0], "taken for one");
}

#[test]
fn session_of_cmcd_is_the_viewer() {
    let request = |n: u64| {
        format!(
            "1 {n} /a/{}.ts?CMCD=bl%3D{n}%2Csid%3D%22s{}%22",
            n / 2 + n % 2 * 50,
            n % 2
        )
    };
    assert_eq!(counts(&log((0..8).map(request))), [2, 8, 1, 1]);
}

#[test]
fn log_without_the_replys_size_is_refused() {
    assert_has(
        &refusal(&log((0..6).map(|n| format!("1 {n} /a/{n}.ts 200 412")))),
        "$body_bytes_sent",
    );
}

#[test]
fn skipped_lines_are_counted_with_a_sample_that_has_no_query() {
    let others = [
        "1 9 /a/p.m3u8?token=secret",
        "1 9 /a/9.ts?token=secret 404",
        "1 9 /a/init.mp4 200 900",
    ];
    let summary = read(&log(["1 0 /a/0.ts", "1 4 /a/1.ts"]
        .into_iter()
        .chain(others)))
    .unwrap()
    .summary;
    let reasons = Vec::from_iter(
        summary
            .skipped
            .0
            .iter()
            .map(|(reason, it)| (*reason, it.lines)),
    );
    assert_eq!(
        reasons,
        [(Skip::NotServed, 1), (Skip::NotMedia, 1), (Skip::Init, 1)]
    );
    let facts = format!("{:?}", summary.facts());
    assert!(
        facts.contains("/a/9.ts HTTP") && !facts.contains("secret"),
        "{facts}"
    );
}
