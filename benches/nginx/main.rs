//! A viewing log through plain nginx and through nginx with Cuepoint, in real time and at equal disk.
//!
//! `cargo bench --bench nginx -- WORKLOAD_DIR [MINUTES [mp4]]`. `docs/starts.md` and `docs/files.md`
//! have the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

#[path = "../common/mod.rs"]
mod common;
mod log;
mod origin;
mod player;

use std::{
    env, fs,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use self::{
    common::{pb, support::*},
    log::{Log, Packaging, SHRINK},
    origin::Link,
    player::{Experience, Player},
};

const VIEWERS: u32 = 200;
/// The first viewers arrive over this time.
const RAMP: Duration = Duration::from_secs(30);
const DISK_SAMPLE_INTERVAL: Duration = Duration::from_secs(5);
/// Less than these viewers need.
const FULL_LINK_BPS: f64 = 250e6;
const SLICE_BYTES: u64 = (1 << 20) / SHRINK;

/// One audience on one kind of link.
#[derive(Clone, Copy)]
struct Trial {
    log: &'static Log,
    packaging: Packaging,
    length: Duration,
    capacity_bps: Option<f64>,
}

impl Trial {
    fn link(self) -> Arc<Link> {
        Arc::new(Link {
            capacity_bps: self.capacity_bps,
            ..Link::default()
        })
    }

    /// Prints a row, and returns the capacity that would give Cuepoint the same disk. That is the
    /// mean bytes of the segments in `cache_folder`, plus those under way, for which it reserves room.
    fn play(self, name: &str, address: &str, link: &Link, cache_folder: &Path) -> u64 {
        let (began, next_session) = (Instant::now(), AtomicUsize::new(0));
        let closes_at = began + self.length;
        let seat = |number: u32| {
            thread::sleep(RAMP * number / VIEWERS);
            let (edge, mut experience) = (Viewer::new(address), Experience::default());
            while Instant::now() < closes_at
                && let number = next_session.fetch_add(1, Relaxed)
                && let Some(session) = self.log.sessions.get(number)
            {
                let mut player = Player {
                    edge: &edge,
                    packaging: self.packaging,
                    agent: format!("player/{number}"),
                    closes_at,
                    experience: &mut experience,
                };
                player.watch(session, &self.log.videos[&session.video]);
            }
            experience
        };
        let (mut disk, mut under_way, mut all) = (Vec::new(), 0, Experience::default());
        thread::scope(|scope| {
            let seats: Vec<_> = (0..VIEWERS).map(|n| scope.spawn(move || seat(n))).collect();
            // By then the cache is full.
            thread::sleep(self.length / 4);
            while Instant::now() < closes_at {
                let files = files_in(cache_folder);
                let objects = files.iter().filter_map(|path| nginx_object(path));
                disk.push(objects.map(|(_, size)| size).sum::<u64>());
                under_way += link.segment_bytes_under_way.load(Relaxed);
                thread::sleep(DISK_SAMPLE_INTERVAL);
            }
            for one in seats.into_iter().map(|seat| seat.join().unwrap()) {
                all.starts += one.starts;
                all.waited += one.waited;
                all.stalled += one.stalled;
                all.bytes += one.bytes;
            }
        });
        let mean_disk = disk.iter().sum::<u64>() / disk.len() as u64;
        println!(
            "{} link, {name:28} {} starts, wait {:.2} s, stalled {:.2} s a start, origin {:.0} MB a GB, disk {:.2} MB",
            self.capacity_bps.map_or("wide", |_| "full"),
            all.starts,
            (all.waited / all.starts).as_secs_f64(),
            (all.stalled / all.starts).as_secs_f64(),
            link.segment_bytes.load(Relaxed) as f64 * 1e3 / all.bytes as f64,
            mean_disk as f64 / 1e6,
        );
        mean_disk + under_way / disk.len() as u64
    }

    /// nginx checks its size only every ten seconds, unless some cache has an entry about to expire.
    /// At this pace that would let it hold far more than its share, so a second cache keeps it awake.
    fn plain(self) -> u64 {
        let sizes = self
            .log
            .videos
            .values()
            .flat_map(|video| match self.packaging {
                Packaging::Hls => video.sizes.clone(),
                Packaging::Mp4 => {
                    vec![SLICE_BYTES; video.file().len().div_ceil(SLICE_BYTES as usize)]
                }
            });
        // nginx counts whole blocks, and a header in each file.
        let max_size = sizes
            .map(|size| (size + 600).next_multiple_of(4096))
            .sum::<u64>()
            / 10;
        let (link, folder, [address]) =
            (self.link(), tempfile::tempdir().unwrap(), free_addresses());
        let origin = origin::start(self.log, &link);
        let config = format!(
            r#"proxy_cache_path media keys_zone=media:16m max_size={max_size} inactive=30d manager_sleep=5ms;
            proxy_cache_path playlists keys_zone=playlists:1m inactive=30d;
            proxy_cache_path clock keys_zone=clock:1m inactive=1s;
            upstream origin {{ server {}; keepalive 32; }}
            server {{
                listen {address}; access_log off;
                proxy_http_version 1.1; proxy_set_header Connection ""; proxy_cache_lock on;
                location / {{ proxy_pass http://origin; proxy_cache media; }}
                location ~ m3u8$ {{ proxy_pass http://origin; proxy_cache playlists; }}
                location ~ mp4$ {{
                    proxy_pass http://origin; proxy_cache media; slice {SLICE_BYTES};
                    proxy_cache_key $uri$slice_range;
                    proxy_set_header Range $slice_range; proxy_set_header Connection "";
                }}
                location = /clock {{ proxy_pass http://origin; proxy_cache clock; proxy_cache_valid 404 1y; }}
            }}"#,
            origin.url.trim_start_matches("http://")
        );
        fs::write(folder.path().join("cuepoint.conf"), config).unwrap();
        let (_nginx, clock) = (start_nginx(folder.path(), &address), Viewer::new(&address));
        thread::scope(|scope| {
            let media = folder.path().join("media");
            let (address, link) = (&address, &link);
            let playing = scope.spawn(move || self.play("plain nginx", address, link, &media));
            for tick in (0..).take_while(|_| !playing.is_finished()) {
                clock.get(&format!("/clock?{tick}"), &[]);
                thread::sleep(Duration::from_millis(250));
            }
            playing.join().unwrap()
        })
    }

    /// `variant` is a policy, and then any flags of the sidecar.
    fn with_cuepoint(self, variant: &str, capacity: u64) {
        let words = format!("{variant} --slice-size {SLICE_BYTES}");
        let (link, words) = (self.link(), Vec::from_iter(words.split(' ')));
        // The log's months pass in minutes, so plans must come more often than each hour.
        let cache = format!(
            "policy = '{}'\ncapacity = {capacity}\nreplan_interval = '1m'",
            words[0]
        );
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let origin = origin::start(self.log, &link);
        let rig = runtime.block_on(Rig::start(EdgeKind::Nginx, origin, &cache, &words[1..]));
        self.play(variant, &rig.viewer.address, &link, &rig.cache_folder());
        if variant.contains("--no-speculation") {
            return;
        }
        let unused = (rig.server.metrics()).sum("guessed_bytes_total", &[("outcome", "unused")]);
        let share = unused * 100.0 / link.segment_bytes.load(Relaxed) as f64;
        println!("    {variant}: unused guesses were {share:.2}% of the origin's bytes");
    }

    /// Cuepoint gets as much disk as plain nginx was measured to use.
    fn run(self, variants: &[&str]) {
        let capacity = self.plain();
        thread::scope(|scope| {
            for variant in variants {
                scope.spawn(move || self.with_cuepoint(variant, capacity));
            }
        });
    }
}

fn main() {
    let mut arguments = env::args().skip(1).filter(|argument| argument != "--bench");
    let Some(workload) = arguments.next() else {
        return println!("Skipped: name a workload, as in `cargo bench --bench nginx -- DIR`.");
    };
    let wide = Trial {
        log: Box::leak(Box::new(Log::read(Path::new(&workload)))),
        length: Duration::from_mins(arguments.next().map_or(8, |text| text.parse().unwrap())),
        packaging: arguments.next().map_or(Packaging::Hls, |_| Packaging::Mp4),
        capacity_bps: None,
    };
    if wide.packaging == Packaging::Mp4 {
        return wide.run(&["balanced", "balanced --no-speculation", "deca"]);
    }
    let full = Trial {
        capacity_bps: Some(FULL_LINK_BPS),
        ..wide
    };
    thread::scope(|scope| {
        scope.spawn(|| wide.run(&["balanced", "balanced --no-speculation", "deca"]));
        full.run(&["balanced", "balanced --no-speculation"]);
    });
}
