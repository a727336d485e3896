//! What Cuepoint costs an edge: the CPU of edge, sidecar and service together for a hit and for a
//! miss, and the latency of a miss, each beside the plain edge.
//!
//! `cargo bench --bench overhead -- SECONDS [nginx|varnish]`, on Linux with `wrk`.
//! `docs/performance.md` has the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use std::{
    env, fs, thread,
    time::{Duration, Instant},
};

use common::{support::*, *};

const SEGMENT_BYTES: usize = 64 << 10;
const HOT_SEGMENTS: u32 = 500;
/// The rig's Varnish has 64 MiB, which leaves the usual fifth to spare.
const CAPACITY: u64 = 52 << 20;
const ROUNDS: usize = 3;
const PACED_VIEWERS: u32 = 8;
const PACED_PER_SECOND: u32 = 1000;

/// It has an access log, as nginx has by default.
fn plain_nginx() -> String {
    format!(
        r#"proxy_cache_path @FOLDER@/media levels=1:2 keys_zone=site:64m max_size={CAPACITY} use_temp_path=off
            manager_files=1000 manager_sleep=1ms;
        upstream origin {{ server @ORIGIN_ADDRESS@; keepalive 32; }}
        server {{
            listen @PUBLIC@; access_log @FOLDER@/access.log;
            proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffer_size 16k; proxy_buffers 16 16k;
            location / {{ proxy_pass http://origin; proxy_cache site; }}
        }}"#
    )
}

/// Microseconds of CPU for each request.
#[derive(Clone, Copy)]
struct Cost {
    edge: f64,
    sidecar: f64,
    service: f64,
}

impl Cost {
    fn total(self) -> f64 {
        self.edge + self.sidecar + self.service
    }
}

struct Site {
    rig: Rig,
    seconds: u32,
    /// Keeps each run's misses apart from those before.
    runs: u32,
}

impl Site {
    async fn start(kind: EdgeKind, is_plain: bool, origin: &str, seconds: u32) -> Self {
        let config = plain_nginx().replace("@ORIGIN_ADDRESS@", origin);
        let is_plain_nginx = is_plain && kind == EdgeKind::Nginx;
        let setup = Setup {
            cache: &format!("capacity = {CAPACITY}"),
            own_config: is_plain_nginx.then_some(&config),
            is_plain,
            ..Setup::default()
        };
        let rig = Rig::start_with(kind, Origin::at(format!("http://{origin}")), setup).await;
        Self {
            rig,
            seconds,
            runs: 0,
        }
    }

    fn cpu(&self) -> [f64; 3] {
        let sidecar = self.rig.sidecar.as_ref().map(Daemon::id);
        let processes = [
            self.rig.edge.as_ref().map(Daemon::id),
            sidecar,
            sidecar.map(|_| self.rig.server.id()),
        ];
        processes.map(|process| process.map_or(0.0, usage::cpu_microseconds_with_descendants))
    }

    /// `path` is a Lua expression of the request's number `n`. Also returns how many were sent.
    fn flood(&self, path: &str, just_after: impl FnOnce()) -> (Cost, f64) {
        let script =
            format!("n = 0\nrequest = function() n = n + 1 return wrk.format(nil, {path}) end");
        self.rig.server.write("load.lua", &script);
        let before = self.cpu();
        let flags = format!(
            "-t1 -c16 -d{}s -s load.lua http://{}",
            self.seconds, self.rig.viewer.address
        );
        let output = tool("wrk", flags.split(' '))
            .current_dir(self.rig.server.folder.path())
            .succeeds();
        assert!(!output.contains("Non-2xx"), "{output}");
        just_after();
        // For work that was put off.
        thread::sleep(Duration::from_secs(1));
        let (count, _) = output.split_once(" requests in").unwrap();
        let count: f64 = count.rsplit(' ').next().unwrap().parse().unwrap();
        let after = self.cpu();
        let [edge, sidecar, service] = [0, 1, 2].map(|part| (after[part] - before[part]) / count);
        (
            Cost {
                edge,
                sidecar,
                service,
            },
            count,
        )
    }

    fn hits(&self) -> Cost {
        for number in 0..HOT_SEGMENTS {
            self.rig.viewer.get(&format!("/hot/{number}.ts"), &[]);
        }
        thread::sleep(Duration::from_millis(300));
        let counted = || self.rig.server.metrics().sum("hits_total", &[]);
        let before = counted();
        let (cost, sent) = self.flood(
            &format!(r#""/hot/" .. (n % {HOT_SEGMENTS}) .. ".ts""#),
            || (),
        );
        if self.rig.sidecar.is_some() {
            println!(
                "    {:.1}% of {sent} hits were counted",
                (counted() - before) * 100.0 / sent
            );
        }
        cost
    }

    fn misses(&mut self) -> Cost {
        self.runs += 1;
        let is_ours = self.rig.sidecar.is_some();
        let passed = || is_ours.then(|| self.rig.metrics().sum("edge_backlog_passes_total", &[]));
        let (passed_before, mut disk_bytes) = (passed(), 0);
        let weigh_disk = || {
            let files = files_in(&self.rig.cache_folder());
            let sizes = files.iter().filter_map(|file| file.metadata().ok());
            disk_bytes = sizes.map(|data| data.len()).sum();
        };
        let path = format!(r#""/cold{}/" .. n .. ".ts""#, self.runs);
        let (cost, sent) = self.flood(&path, weigh_disk);
        if let Some((before, after)) = passed_before.zip(passed()).filter(|_| disk_bytes > 0) {
            println!(
                "    the disk had {:.2} of the capacity, and {:.0}% of {sent} misses were passed",
                disk_bytes as f64 / CAPACITY as f64,
                (after - before) * 100.0 / sent
            );
        }
        cost
    }

    /// The median and the 99th percentile, in milliseconds.
    fn miss_latency(&mut self) -> [f64; 2] {
        self.runs += 1;
        let began = Instant::now();
        let view = |first: u32| {
            let viewer = Viewer::new(&self.rig.viewer.address);
            let numbers = (first..self.seconds * PACED_PER_SECOND).step_by(PACED_VIEWERS as usize);
            Vec::from_iter(numbers.map(|number| {
                let due = began + Duration::from_secs(number.into()) / PACED_PER_SECOND;
                thread::sleep(due.saturating_duration_since(Instant::now()));
                viewer
                    .get(&format!("/paced{}/{number}.ts", self.runs), &[])
                    .took
            }))
        };
        let mut times: Vec<Duration> = thread::scope(|scope| {
            let viewers = Vec::from_iter((0..PACED_VIEWERS).map(|n| scope.spawn(move || view(n))));
            viewers
                .into_iter()
                .flat_map(|one| one.join().unwrap())
                .collect()
        });
        times.sort_unstable();
        [50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e3)
    }
}

fn show_cost(what: &str, rounds: [(Cost, Cost); ROUNDS]) {
    let [least, ratio, most] = spread(rounds.map(|(plain, ours)| ours.total() / plain.total()));
    let median = |part: fn((Cost, Cost)) -> f64| spread(rounds.map(part))[1];
    println!(
        "{what}: {ratio:.2} ({least:.2} to {most:.2}) of the plain edge's {:.0} µs; edge {:.0}, sidecar {:.1}, service {:.1}",
        median(|(plain, _)| plain.total()),
        median(|(_, ours)| ours.edge),
        median(|(_, ours)| ours.sidecar),
        median(|(_, ours)| ours.service),
    );
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let Some(seconds) = env::args().find_map(|word| word.parse().ok()) else {
        return println!("Skipped: give the seconds, as in `cargo bench --bench overhead -- 3`.");
    };
    let (folder, [origin]) = (tempfile::tempdir().unwrap(), free_addresses());
    fs::write(folder.path().join("segment"), [0; SEGMENT_BYTES]).unwrap();
    let site = format!(
        "server {{ listen {origin}; access_log off; sendfile on; keepalive_requests 1000000; root {};
            expires 1d; default_type video/mp2t; try_files /segment =404; }}",
        folder.path().display()
    );
    fs::write(folder.path().join("cuepoint.conf"), site).unwrap();
    let _origin = start_nginx(folder.path(), &origin);

    let edges = [("nginx", EdgeKind::Nginx), ("varnish", EdgeKind::Varnish)];
    let named = env::args().find(|word| edges.iter().any(|(name, _)| name == word));
    for (name, kind) in edges {
        if named.as_ref().is_some_and(|named| named != name) {
            continue;
        }
        let mut plain = Site::start(kind, true, &origin, seconds).await;
        let mut ours = Site::start(kind, false, &origin, seconds).await;
        // The machine's pace drifts, so the two are measured in turn several times.
        show_cost(
            &format!("{name}, a hit"),
            [(); ROUNDS].map(|()| (plain.hits(), ours.hits())),
        );
        show_cost(
            &format!("{name}, a miss"),
            [(); ROUNDS].map(|()| (plain.misses(), ours.misses())),
        );
        let latencies = [(); ROUNDS].map(|()| (plain.miss_latency(), ours.miss_latency()));
        let added = |at: usize| spread(latencies.map(|(plain, ours)| ours[at] - plain[at]))[1];
        println!(
            "{name}, latency added to a miss: median {:.2} ms, p99 {:.2} ms",
            added(0),
            added(1)
        );
    }
}
