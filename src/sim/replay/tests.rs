use std::time::Duration;

use super::*;
use crate::{
    engine::Overrides,
    model::Speculation,
    policy::Policy,
    sim::logs::{Recipe, Workload, generate, workload},
};

const CATALOG: &str = "video,gops,duration_s,bytes\na,3,2,1000\nb,2,1.5,500\na,7,2,1000\n";
const HEADER: &str = "time_s,session,video,start_s,watched_s\n";

/// Each request as `seconds:video/gop`.
fn requests(catalog: impl AsRef<[u8]>, plays: impl AsRef<[u8]>) -> Result<String, String> {
    let workload = Workload::parse(catalog.as_ref(), plays.as_ref()).map_err(|e| e.to_string())?;
    Ok(describe(&workload).replace('!', ""))
}

/// A start has `!` after it.
fn describe(workload: &Workload) -> String {
    let mut all = Vec::new();
    let mut add = |request: workload::Request| {
        let (seconds, mark) = (
            request.time.since(Time::ZERO).as_secs_f64(),
            if request.is_start { "!" } else { "" },
        );
        all.push(format!(
            "{seconds}:{}/{}{mark}",
            request.gop.rendition.video, request.gop.index
        ));
        Ok(())
    };
    workload.for_each_request(&mut add).unwrap();
    all.join(" ")
}

#[test]
fn play_covers_its_gops_one_duration_apart() {
    let covered = |play: &str| requests(CATALOG, format!("{HEADER}0,s,{play}")).unwrap();
    assert_eq!(covered("a,3,3"), "0:a/1 2:a/2");
    assert_eq!(covered("a,3,3.01"), "0:a/1 2:a/2 4:a/3");
    assert_eq!(covered("a,4,0"), "0:a/2");
    assert_eq!(covered("b,0,999"), "0:b/0 1.5:b/1");
    assert_eq!(covered("b,999,1"), "0:b/1");
}

#[test]
fn equal_times_keep_file_order_in_an_unsorted_file() {
    let plays = format!("{HEADER}12,s,b,0,1\n10,t,a,0,4\n12,u,b,2,1\n");
    assert_eq!(requests(CATALOG, plays).unwrap(), "0:a/0 2:b/0 2:a/1 2:b/1");
}

#[test]
fn files_as_people_save_them_give_the_clean_result() {
    let clean = requests(CATALOG, format!("{HEADER}0,s,a,2.5,2\n86401.25,t,b,0,2\n")).unwrap();
    let catalog = "Our videos\r\n\r\n Bytes ;Note;VIDEO;Duration s;GOPs\r\n1 000;x; a ;2,0;10\r\n;;;;\r\n500;;b;1,500;2\r\n";
    let utf16: Vec<u8> = format!("\u{feff}{catalog}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for (first, second) in [
        ("1.000,5", "87.401,75"),
        ("2024-03-12T10:00:00Z", "2024-03-13T11:00:01.25+01:00"),
        ("2024-03-12 10:00", "2024/03/13 10:00:01,25"),
        ("12/03/2024 10:00:00", "13/03/2024 10:00:01.25"),
        ("3/12/24 10:00 AM", "3/13/24 10:00:01.25 AM"),
        ("12.03.2024 10:00:00", "13.03.2024 10:00:01,25"),
    ] {
        let plays = format!(
            "sep=;\nvideo;session;time_s;start_s;watched_s\nb;t;{second};0;0:00:02\na;s;{first};2,5;2\n"
        );
        assert_eq!(requests(&utf16, plays), Ok(clean.clone()), "{first}");
    }
}

#[test]
fn total_row_is_no_video_and_accents_match_however_they_are_spelled() {
    let catalog = "video,gops,duration_s,bytes\ne\u{301},1,1,10\nb,2,1,10\nTotal,3,2,20\n";
    let workload = Workload::parse(catalog.as_bytes(), format!("{HEADER}0,s,é,0,1").as_bytes());
    assert_eq!(workload.unwrap().catalog_bytes, 30);
}

#[test]
fn mistakes_and_doubts_name_file_line_and_cause() {
    for (rows, expected) in [
        (
            "0,s,a,0,1\n\n\n1,s,a7,0,1",
            "plays.csv:5: video \"a7\" is not in catalog.csv",
        ),
        ("0,s,a,-1,1", "plays.csv:2: start_s: must be from 0"),
        (
            "0,s,a,NaN,1",
            "plays.csv:2: start_s \"NaN\" is not a number",
        ),
        ("0,s,a,0", "plays.csv:2: watched_s is empty"),
        (
            "0,s,a,0,1,5",
            "plays.csv:2: the row has 6 cells and the header 5",
        ),
        (
            "0,s,a,\"1,234\",1",
            "plays.csv:2: start_s \"1,234\" may mean 1234 or 1.234",
        ),
        (
            "01/02/2024 10:00,s,a,0,1",
            "plays.csv:2: time_s \"01/02/2024 10:00\" may have the day or",
        ),
        (
            "5,s,a,0,1\n2024-01-02 10:00,s,a,0,1",
            "plays.csv:3: time_s mixes dates and seconds",
        ),
        ("", "plays.csv:1: no rows follow the header"),
    ] {
        let error = requests(CATALOG, format!("{HEADER}{rows}")).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
    for (catalog, expected) in [
        (
            "title\nvideo,gops,bytes\n",
            "catalog.csv:2: the header lacks duration_s;",
        ),
        (
            "video,gops,duration_s,bytes\na,0,1,1",
            "catalog.csv:2: gops must be a whole number",
        ),
        (
            "video,gops,duration_s,bytes\na,1,0,1",
            "catalog.csv:2: duration_s must be above 0",
        ),
    ] {
        let error = requests(catalog, HEADER).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

fn run(plays: &str, policy: Policy, max_shift: Duration) -> Figures {
    let workload =
        Workload::parse(CATALOG.as_bytes(), format!("{HEADER}{plays}").as_bytes()).unwrap();
    let overrides = Overrides {
        policy: Some(policy),
        capacity: Some(5000),
        l1_share: Some(0.2),
        origin_rate: Some(8000),
        max_shift: Some(max_shift),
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
fn early_start_scores_better_and_its_extras_cost_origin_bytes() {
    // The second viewer wants GOP 3. GOPs 0 and 1 are held, and a window takes 2 s to fetch.
    let plays = "0,s,a,0,4\n10,t,a,6,1\n";
    let waiting = run(plays, Policy::Lru, Duration::ZERO);
    let shifting = run(plays, Policy::Lru, Duration::from_mins(1));
    assert_eq!(
        (
            waiting.requests,
            waiting.origin_bytes,
            waiting.delayed_start_ratio
        ),
        (3, 3000, 1.0)
    );
    assert_eq!(
        (
            shifting.requests,
            shifting.origin_bytes,
            shifting.delayed_start_ratio
        ),
        (3, 4000, 0.5)
    );
    assert!((waiting.loss - 0.653 * 2.0).abs() < 1e-9);
    assert!((shifting.loss - (0.653 * 2.0 + 0.137 * 6.0) / 2.0).abs() < 1e-9);
}

#[test]
fn deca_keeps_the_start_that_lru_loses_and_pays_for_the_prefetch() {
    // Each viewer watches all ten GOPs, twice the cache. The plan comes at the second's request.
    let plays = "0,s,a,0,20\n3700,t,b,0,1\n7000,u,a,0,20\n";
    let lru = run(plays, Policy::Lru, Duration::ZERO);
    let deca = run(plays, Policy::Deca, Duration::ZERO);
    assert_eq!((lru.delayed_start_ratio, lru.origin_bytes), (1.0, 20_500));
    assert_eq!(
        (deca.delayed_start_ratio, deca.origin_bytes),
        (2.0 / 3.0, 20_500)
    );
}

#[test]
fn belady_evicts_what_is_needed_last() {
    let plays = [0, 1, 2, 0, 1, 2]
        .iter()
        .enumerate()
        .map(|(time, gop)| format!("{time},s,a,{},1\n", gop * 2));
    let workload = Workload::parse(
        CATALOG.as_bytes(),
        format!("{HEADER}{}", plays.collect::<String>()).as_bytes(),
    )
    .unwrap();
    let rules = Overrides {
        max_shift: Some(Duration::ZERO),
        ..Overrides::default()
    }
    .resolve()
    .unwrap()
    .rules;
    let figures = replay(
        &workload,
        rules,
        &mut Belady::new(&workload, rules, 2000).unwrap(),
        &mut |_| {},
    );
    assert_eq!(figures.unwrap().origin_bytes, 4000);
}

/// The link takes 3 s for a GOP of `a`, which plays for 2.
fn run_timed(plays: &str, ahead_s: u64) -> (Figures, figures::TimedFigures) {
    let catalog = "video,gops,duration_s,bytes\na,20,2,3000\n";
    let workload =
        Workload::parse(catalog.as_bytes(), format!("{HEADER}{plays}").as_bytes()).unwrap();
    let overrides = Overrides {
        policy: Some(Policy::Lru),
        origin_rate: Some(8000),
        prefetch_ahead: Some(Duration::from_secs(ahead_s)),
        ..Overrides::default()
    };
    let figures = timed_figures(&workload, &overrides);
    (figures.clone(), figures.timed.unwrap())
}

fn timed_figures(workload: &Workload, overrides: &Overrides) -> Figures {
    let settings = overrides.resolve().unwrap();
    let mut service = Local::new(settings.clone());
    replay_timed(workload, &settings, false, vec![&mut service], &mut |_| {}).unwrap()
}

#[test]
fn slow_link_stalls_a_player_once_its_window_is_used_up() {
    // It begins at 6 s. GOPs 2 and 3 arrive just in time, and each of the other six is 1 s late.
    let (figures, timed) = run_timed("0,s,a,0,20", 0);
    assert_eq!(
        (timed.stalls, timed.stall_s, figures.origin_bytes),
        (6, 6.0, 30_000)
    );
    assert!((figures.loss - 0.653 * 6.0).abs() < 1e-9);
}

#[test]
fn prefetching_ahead_uses_the_held_stretch_and_wastes_what_a_leaver_was_to_see() {
    let stalls = |ahead_s| run_timed("0,s,a,0,20\n1000,t,a,0,40", ahead_s).1.stalls;
    assert_eq!([stalls(0), stalls(60)], [6 + 8, 6]);

    let wasted = |ahead_s| run_timed("0,s,a,0,20", ahead_s).1.wasted_bytes;
    assert_eq!([wasted(0), wasted(60)], [0, 3000]);
}

#[test]
fn catalogue_may_have_layers_and_revenues() {
    let catalog = "video,rendition,gops,duration_s,bytes,Depends on,Revenue\na,lo,2,1,10,,\na,hi,2,1,30,lo,2.5\n";
    let plays = "time_s,session,video,rendition,start_s,watched_s\n0,s,a,hi,0,2";
    let workload = Workload::parse(catalog.as_bytes(), plays.as_bytes()).unwrap();
    let figures = timed_figures(&workload, &Overrides::default());
    assert_eq!(
        (figures.requested_bytes, figures.timed.unwrap().revenue),
        (80, 2.5)
    );

    let error = requests(catalog.replace(",lo,2.5", ",mid,2.5"), plays).unwrap_err();
    assert_eq!(error, "catalog.csv: video \"a\"");
}

/// Forty viewers, two seconds apart, each in a title of its own with a ladder and separate sound.
/// Each watches 20 s, seeks, and watches 20 s more. A fetch of the better picture takes 1.3 s.
fn unchanged_players(speculation: Speculation, origin: Origin) -> figures::TimedFigures {
    let mut catalog = String::from("video,rendition,gops,duration_s,bytes\n");
    let mut plays = String::from("time_s,session,video,rendition,start_s,watched_s\n");
    for n in 0..40 {
        catalog += &format!("v{n},low,100,2,50000\nv{n},high,100,2,100000\n");
        plays += &format!(
            "{},{n},v{n},high,0,20\n{},{n},v{n},high,120,20\n",
            2 * n,
            2 * n + 20
        );
    }
    let workload = Workload::parse(catalog.as_ref(), plays.as_ref()).unwrap();
    let workload = workload.with_sound(40_000).unwrap();
    let overrides = Overrides {
        policy: Some(Policy::Lru),
        origin_rate: Some(800_000),
        origin_latency: Some(Duration::from_millis(300)),
        ..Overrides::default()
    };
    let settings = overrides.resolve().unwrap();
    let mut service = Local::new(settings.clone());
    service.set_speculation(speculation);
    let figures = replay_audience(&workload, &settings, origin, &mut service, &mut |_| {});
    let figures = figures.unwrap();
    assert_eq!(figures.starts, 80);
    figures.timed.unwrap()
}

#[test]
fn unchanged_player_waits_for_one_object_after_another_unless_the_edge_speculates() {
    let plain = unchanged_players(Speculation::Off, Origin::default());
    // Two playlists and two segments at a start, and two segments after a seek.
    assert!(
        (plain.mean_wait_s - (3.2 + 2.6) / 2.0).abs() < 0.001,
        "{plain:?}"
    );
    assert_eq!((plain.stalls, plain.wasted_bytes), (0, 0));

    let guessing = unchanged_players(Speculation::On, Origin::default());
    assert!(
        guessing.mean_wait_s < 0.55 * plain.mean_wait_s,
        "{guessing:?}"
    );
    // Until its first viewers show otherwise, the cache takes the first rendition for the usual one.
    assert!(
        guessing.stalls == 0 && guessing.wasted_bytes <= 300_000,
        "{guessing:?}"
    );
}

#[test]
fn hints_waste_at_most_one_gop_of_each_track_for_each_play() {
    let origin = Origin {
        sends_hints: true,
        ..Origin::default()
    };
    let [without, with] =
        [Origin::default(), origin].map(|it| unchanged_players(Speculation::On, it));
    let (extra, gop_and_sound) = (with.wasted_bytes - without.wasted_bytes, 110_000);
    assert!((1..=80 * gop_and_sound).contains(&extra), "{with:?}");
}

#[test]
fn guessing_does_no_harm_on_a_link_that_is_full() {
    let full = Origin {
        shared_bps: Some(4_000_000),
        ..Origin::default()
    };
    let [plain, guessing] =
        [Speculation::Off, Speculation::On].map(|mode| unchanged_players(mode, full));
    assert!(plain.stall_s > 100.0, "{plain:?}");
    assert!(
        guessing.mean_wait_s <= plain.mean_wait_s,
        "{guessing:?} {plain:?}"
    );
    assert!(
        guessing.stall_s <= plain.stall_s * 1.01,
        "{guessing:?} {plain:?}"
    );
    assert!(guessing.wasted_bytes <= 300_000, "{guessing:?}");
}

#[test]
fn live_gain_is_within_three_points_of_the_replays() {
    let recipe = Recipe {
        seed: 1,
        videos: 300,
        viewers: 1500,
        hours: 48,
        mean_length_s: 1200.0,
        renditions: 1,
        zipf: 0.8,
        hot_spots: 5,
        seek_share: 0.5,
        watched_share: 0.1,
        new_share: 0.1,
        drift: 0.2,
        flash_crowds: 0,
        edges: 1,
        own_taste: 0.0,
    };
    let (mut catalog, mut plays) = (Vec::new(), Vec::new());
    generate(&recipe, &mut catalog, &mut plays).unwrap();
    let workload = Workload::parse(&catalog, &plays).unwrap();
    let run = |policy| {
        // More objects than the baseline keeps, so that it samples.
        let overrides = Overrides {
            policy: Some(policy),
            capacity: Some(workload.catalog_bytes / 15),
            max_shift: Some(Duration::ZERO),
            ..Overrides::default()
        };
        let mut settings = overrides.resolve().unwrap();
        settings.bounds.baseline_objects = 4096;
        let mut local = Local::new(settings.clone());
        let figures = replay(&workload, settings.rules, &mut local, &mut |_| {}).unwrap();
        let cache = local.local_cache().unwrap();
        assert!(cache.occupancy().objects > 4096);
        (figures, cache.stats().gain)
    };
    let ((plain, _), (own, live)) = (run(Policy::Lru), run(Policy::Balanced));
    let bytes = own.origin_bytes as f64 / plain.origin_bytes as f64;
    assert!(bytes < 0.96 && own.loss < 0.8 * plain.loss);
    assert!((live.origin_bytes.own / live.origin_bytes.plain - bytes).abs() < 0.03);
    assert!((live.wait_s.own / live.wait_s.plain - own.loss / plain.loss).abs() < 0.03);
}
