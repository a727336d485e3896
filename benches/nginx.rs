//! A scaled-down viewing log through plain nginx and through nginx with Cuepoint, side by side.
//!
//! `cargo bench --bench nginx -- WORKLOAD_DIR [PLAYS]`. `docs/nginx.md` has the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use std::{
    collections::BTreeMap,
    env, fs,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use common::{pb, support::*};

/// Sizes are divided by this, and the time of a fetch by [`FETCH_SPEEDUP`].
const SHRINK: u64 = 50;
const FETCH_SPEEDUP: f64 = 500.0;
const ORIGIN_BPS: f64 = 6e6;
const REQUESTS_PER_SECOND: f64 = 150.0;
const WINDOW: usize = 2;

/// Every GOP of the log is taken to be as long as its first.
struct Log {
    gop_seconds: f64,
    sizes: BTreeMap<String, Vec<u64>>,
    /// In the order of their times.
    requests: Vec<Request>,
}

struct Request {
    time_s: f64,
    play: usize,
    video: String,
    gop: usize,
    is_start: bool,
}

fn rows(path: &Path) -> impl Iterator<Item = csv::StringRecord> + use<> {
    csv::Reader::from_path(path)
        .unwrap()
        .into_records()
        .map(Result::unwrap)
}

impl Log {
    fn read(folder: &Path, plays: usize) -> Self {
        let (mut sizes, mut gop_seconds) = (BTreeMap::<String, Vec<u64>>::new(), None);
        for row in rows(&folder.join("catalog.csv")) {
            let size = row[3].parse::<u64>().unwrap() / SHRINK;
            sizes
                .entry(row[0].into())
                .or_default()
                .extend(vec![size; row[1].parse().unwrap()]);
            gop_seconds.get_or_insert(row[2].parse::<f64>().unwrap());
        }
        let (gop_seconds, mut requests) = (gop_seconds.unwrap(), Vec::new());
        for (play, row) in rows(&folder.join("plays.csv")).take(plays).enumerate() {
            let [time_s, start_s, watched_s] =
                [0, 3, 4].map(|column| row[column].parse::<f64>().unwrap());
            let count = sizes[&row[2]].len();
            let first = ((start_s / gop_seconds) as usize).min(count - 1);
            let end =
                (((start_s + watched_s) / gop_seconds).ceil() as usize).clamp(first + 1, count);
            requests.extend((first..end).map(|gop| Request {
                time_s: time_s + (gop - first) as f64 * gop_seconds,
                play,
                video: row[2].into(),
                gop,
                is_start: gop == first,
            }));
        }
        requests.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
        Self {
            gop_seconds,
            sizes,
            requests,
        }
    }

    fn write_hls(&self, folder: &Path) {
        for (video, sizes) in &self.sizes {
            let mut playlist = String::from("#EXTM3U\n");
            for (gop, &size) in sizes.iter().enumerate() {
                fs::File::create(folder.join(format!("{video}-{gop}.ts")))
                    .unwrap()
                    .set_len(size)
                    .unwrap();
                playlist += &format!("#EXTINF:{},\n{video}-{gop}.ts\n", self.gop_seconds);
            }
            fs::write(
                folder.join(format!("{video}-media.m3u8")),
                playlist + "#EXT-X-ENDLIST\n",
            )
            .unwrap();
            let bandwidth =
                sizes.iter().sum::<u64>() as f64 * 8.0 / (sizes.len() as f64 * self.gop_seconds);
            let master = format!(
                "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH={bandwidth:.0}\n{video}-media.m3u8\n"
            );
            fs::write(folder.join(format!("{video}.m3u8")), master).unwrap();
        }
    }

    /// Plays the requests at an even pace, and prints one row. A start fetches its window at once.
    fn play(&self, name: &str, viewer: &Viewer, origin: &Origin, objects: &Path, snaps: bool) {
        self.sizes
            .keys()
            .for_each(|video| _ = viewer.get(&format!("/{video}.m3u8"), &[]));
        thread::sleep(Duration::from_secs(3));
        let (mut delays, mut delayed, mut early, mut usage) = (Vec::new(), 0, 0, Vec::new());
        let (began, mut fetched_up_to) = (Instant::now(), BTreeMap::new());
        for (
            number,
            Request {
                play,
                video,
                gop,
                is_start,
                ..
            },
        ) in self.requests.iter().enumerate()
        {
            thread::sleep(
                Duration::from_secs_f64(number as f64 / REQUESTS_PER_SECOND)
                    .saturating_sub(began.elapsed()),
            );
            let session = format!("sid=\"{play}\"");
            let get = |path: &str| viewer.get(path, &[("cmcd-session", &session)]);
            let segment = |gop| get(&format!("/{video}-{gop}.ts"));
            let next = fetched_up_to.entry(play).or_insert(*gop);
            if *is_start {
                let asked = Instant::now();
                if snaps {
                    let position_s = *gop as f64 * self.gop_seconds;
                    let start = get(&format!(
                        "/cuepoint/serve?manifest=/{video}.m3u8&position={position_s}"
                    ));
                    let start: serde_json::Value = serde_json::from_slice(&start.body).unwrap();
                    *next =
                        (start["position_s"].as_f64().unwrap() / self.gop_seconds).round() as usize;
                    early += usize::from(*next < *gop);
                }
                let window = *next..(*next + WINDOW).min(self.sizes[video].len());
                *next = window.end;
                delayed +=
                    usize::from(window.map(segment).filter(|reply| !reply.is_hit()).count() > 0);
                delays.push(asked.elapsed());
            }
            (*next..=*gop).for_each(|gop| assert_eq!(segment(gop).status, 200));
            *next = (*next).max(gop + 1);
            if number % 200 == 0 && number > self.requests.len() / 4 {
                usage.push(
                    files_in(objects)
                        .iter()
                        .filter_map(|file| Some(file.metadata().ok()?.len()))
                        .sum::<u64>(),
                );
            }
        }

        let size = |request: &String| {
            let (video, gop) = request
                .strip_prefix("GET /")?
                .split_once(".ts")?
                .0
                .rsplit_once('-')?;
            Some(self.sizes[video][gop.parse::<usize>().ok()?])
        };
        let origin_bytes: u64 = origin.requests().iter().filter_map(size).sum();
        let requested: u64 = self
            .requests
            .iter()
            .map(|request| self.sizes[&request.video][request.gop])
            .sum();
        let share = |count: usize| count as f64 * 100.0 / delays.len() as f64;
        println!(
            "{name:28} delayed {:.1}%, early {:.1}%, mean start {:.2} ms, origin {:.1} MB ({:.3}), mean disk {:.1} MB",
            share(delayed),
            share(early),
            delays.iter().sum::<Duration>().as_secs_f64() * 1e3 / delays.len() as f64,
            origin_bytes as f64 / 1e6,
            origin_bytes as f64 / requested as f64,
            usage.iter().sum::<u64>() as f64 / usage.len() as f64 / 1e6,
        );
    }
}

/// nginx checks its size only every ten seconds, unless some cache has an entry about to expire.
/// At this pace that would let it hold several times its share, so a second cache keeps it awake.
fn run_plain(log: &Log, origin: &Origin, max_size: u64, min_uses: u32) {
    let (folder, [address]) = (tempfile::tempdir().unwrap(), free_addresses());
    let config = format!(
        "proxy_cache_path objects levels=1:2 keys_zone=plain:16m max_size={max_size} inactive=30d manager_sleep=5ms;\n\
         proxy_cache_path clock keys_zone=clock:1m inactive=1s;\n\
         upstream origin {{ server {}; keepalive 8; }}\n\
         server {{ listen {address}; access_log off; add_header X-Cache $upstream_cache_status;\n\
           proxy_http_version 1.1; proxy_set_header Connection \"\"; proxy_cache_valid 200 1y;\n\
           location / {{ proxy_pass http://origin; proxy_cache plain; proxy_cache_min_uses {min_uses}; }}\n\
           location = /clock {{ proxy_pass http://origin; proxy_cache clock; proxy_cache_valid 404 1y; }} }}",
        origin.url.trim_start_matches("http://")
    );
    fs::write(folder.path().join("cuepoint.conf"), config).unwrap();
    let (_nginx, viewer) = (start_nginx(folder.path(), &address), Viewer::new(&address));
    let name = format!("plain nginx, min_uses {min_uses}");
    thread::scope(|scope| {
        let playing = scope.spawn(|| {
            log.play(
                &name,
                &viewer,
                origin,
                &folder.path().join("objects"),
                false,
            )
        });
        for tick in (0..).take_while(|_| !playing.is_finished()) {
            viewer.get(&format!("/clock?{tick}"), &[]);
            thread::sleep(Duration::from_millis(300));
        }
    });
}

/// The default settings, with their times scaled as the log's are.
fn run_cuepoint(log: &Log, origin: Origin, capacity: u64, policy: &str, snaps: bool) {
    let hour = 3600.0 * (log.requests.len() as f64 / REQUESTS_PER_SECOND)
        / log.requests.last().unwrap().time_s;
    let (interval, rate) = (hour.max(0.2), ORIGIN_BPS / SHRINK as f64);
    let cache = format!(
        "policy = '{policy}'\ncapacity = {capacity}\norigin_rate = '{rate}bit/s'\norigin_latency = '0s'\n\
         replan_interval = '{:.0}ms'\nhalf_life = '{:.0}ms'\nprefetch_budget = {:.0}",
        interval * 1e3,
        hour * 24.0 * 7.0 * 1e3,
        rate / 8.0 * 3600.0 * (interval / hour) / 4.0
    );
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let rig = runtime.block_on(Rig::start(EdgeKind::Nginx, origin, &cache, &[]));
    let name = &format!(
        "{policy}, {} player",
        if snaps { "snapping" } else { "unchanged" }
    );
    log.play(name, &rig.viewer, &rig.origin, &rig.cache_folder(), snaps);
}

fn main() {
    let mut arguments = env::args().skip(1).filter(|argument| argument != "--bench");
    let Some(workload) = arguments.next() else {
        return println!("Skipped: name a workload, as in `cargo bench --bench nginx -- DIR`.");
    };
    let log = &Log::read(
        Path::new(&workload),
        arguments
            .next()
            .map_or(3000, |plays| plays.parse().unwrap()),
    );
    let media = tempfile::tempdir().unwrap();
    log.write_hls(media.path());

    let sizes = || log.sizes.values().flatten();
    let capacity = sizes().sum::<u64>() / 10;
    // nginx counts whole blocks, and a header in each file.
    let max_size = sizes()
        .map(|size| (size + 500).next_multiple_of(4096))
        .sum::<u64>()
        / 10;
    println!(
        "{} requests, and a capacity of {:.1} MB",
        log.requests.len(),
        capacity as f64 / 1e6
    );
    let origin = || {
        Origin::throttled(
            media.path(),
            Duration::ZERO,
            ORIGIN_BPS / 8.0 / SHRINK as f64 * FETCH_SPEEDUP,
        )
    };
    thread::scope(|scope| {
        for min_uses in [1, 2] {
            scope.spawn(move || run_plain(log, &origin(), max_size, min_uses));
        }
        for (policy, snaps) in [
            ("deca", false),
            ("deca", true),
            ("balanced", false),
            ("balanced", true),
        ] {
            scope.spawn(move || run_cuepoint(log, origin(), capacity, policy, snaps));
        }
    });
}
