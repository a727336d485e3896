//! How `cuepoint replay` grows with an access log, and how far its sampled sweep errs.
//!
//! `cargo bench --bench logs -- [VIEWERS]`, on Linux. 35,000 viewers give two million lines, and the
//! second log has ten times as many for the same catalogue. It needs 5 GB in the temporary folder.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use std::{
    collections::{BTreeMap, HashMap},
    fs::{self, File},
    io::{BufWriter, Read, Write},
    path::Path,
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use common::{pb, support::*};

const SEGMENT_S: f64 = 4.0;
const AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/120.0";

fn rows(text: &str) -> impl Iterator<Item = Vec<&str>> {
    text.lines().skip(1).map(|line| line.split(',').collect())
}

/// Writes a generated workload as nginx would log it. Returns the number of lines.
fn write_log(folder: &Path, log: &Path) -> usize {
    let [catalog, plays] =
        ["catalog.csv", "plays.csv"].map(|it| fs::read_to_string(folder.join(it)).unwrap());
    let renditions: HashMap<_, (u32, &str)> =
        (rows(&catalog).map(|row| ((row[0], row[1]), (row[2].parse().unwrap(), row[4])))).collect();
    let (plays, mut by_second) = (Vec::from_iter(rows(&plays)), BTreeMap::<_, Vec<_>>::new());
    for play in &plays {
        let [time, start, watched] = [0, 4, 5].map(|column| play[column].parse::<f64>().unwrap());
        let first = (start / SEGMENT_S) as u32;
        let end =
            (first + (watched / SEGMENT_S).ceil() as u32).min(renditions[&(play[2], play[3])].0);
        for segment in first..end {
            let second = (time + f64::from(segment - first) * SEGMENT_S) as i64;
            by_second.entry(second).or_default().push((play, segment));
        }
    }
    let mut file = BufWriter::new(File::create(log).unwrap());
    for (second, requests) in &by_second {
        let time = chrono::DateTime::from_timestamp(1_797_000_000 + second, 0).unwrap();
        let time = time.format("%d/%b/%Y:%H:%M:%S +0000").to_string();
        for (play, segment) in requests {
            let address =
                std::net::Ipv4Addr::from((11 << 24) + play[1][1..].parse::<u32>().unwrap());
            let (video, size) = (play[2], renditions[&(play[2], play[3])].1);
            let height = 1080 >> play[3][1..].parse::<u8>().unwrap();
            let request = format!("GET /vod/{video}/{height}p/seg{segment}.ts HTTP/1.1");
            writeln!(file, "{address} - - [{time}] \"{request}\" 200 {size} \"https://example.com/\" \"{AGENT}\"").unwrap();
        }
    }
    by_second.values().map(Vec::len).sum()
}

/// The seconds, the peak memory and the verdict of one replay.
fn replay(log: &Path, flags: &[&str]) -> (f64, u64, String) {
    let (began, mut command) = (Instant::now(), cuepoint());
    command
        .arg("replay")
        .arg(log)
        .args(["--origin-rate", "6Mbit/s"])
        .args(flags);
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let (mut peak_kb, mut printed) = (0, String::new());
    while child.try_wait().unwrap().is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        peak_kb = peak.map_or(peak_kb, |it| it.parse().unwrap());
        thread::sleep(Duration::from_millis(20));
    }
    child.stdout.unwrap().read_to_string(&mut printed).unwrap();
    let verdict = printed
        .split("\n\n")
        .skip(2)
        .take(2)
        .collect::<Vec<_>>()
        .join("\n");
    (began.elapsed().as_secs_f64(), peak_kb / 1024, verdict)
}

fn main() {
    let given = std::env::args()
        .skip(1)
        .find_map(|it| it.parse::<u64>().ok());
    let (folder, mut first) = (tempfile::tempdir().unwrap(), None);
    for viewers in [1, 10].map(|times| times * given.unwrap_or(35_000)) {
        let (workload, log) = (
            folder.path().join(viewers.to_string()),
            folder.path().join("access.log"),
        );
        let flags = format!("--videos 1000 --renditions 3 --viewers {viewers}");
        cuepoint()
            .arg("generate")
            .arg(&workload)
            .args(flags.split(' '))
            .succeeds();
        let lines = write_log(&workload, &log);
        let (seconds, peak, verdict) = replay(&log, &[]);
        let (first_seconds, first_peak) = *first.get_or_insert((seconds, peak));
        println!(
            "{lines} lines, the sweep: {seconds:.1} s ({:.1} times the first), {peak} MiB ({:.1} times)\n{verdict}\n",
            seconds / first_seconds,
            peak as f64 / first_peak as f64
        );
        let (seconds, _, verdict) = replay(&log, &["--capacity", "10%", "--policy", "balanced"]);
        println!("{lines} lines, every request for balanced at 10%: {seconds:.1} s\n{verdict}\n");
    }
}
