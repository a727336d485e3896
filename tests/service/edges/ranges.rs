//! Random ranges through an edge, beside the replies of an nginx that serves the same files itself.

use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    path::Path,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::{Duration, SystemTime},
};

use crate::support::*;

const FILES: usize = 4;
const VERSIONS: usize = 3;
const VIEWERS: u64 = 3;
const REQUESTS: usize = 3000;
const FILE_BYTES: usize = 60_000;

/// `/vN/` has version N of each file, and `/now/` is a link to one of those folders.
fn publish(root: &Path) {
    let mut random = fastrand::Rng::with_seed(1);
    for version in 0..VERSIONS {
        fs::create_dir(root.join(format!("v{version}"))).unwrap();
        for number in 0..FILES {
            let path = root.join(format!("v{version}/{number}.mp4"));
            // The first two versions have the same size, which is a whole number of slices.
            let mut bytes = vec![0; FILE_BYTES + version / 2 * 777];
            random.fill(&mut bytes);
            fs::write(&path, bytes).unwrap();
            let modified =
                SystemTime::UNIX_EPOCH + Duration::from_hours(24 * (9000 + version as u64));
            File::open(path).unwrap().set_modified(modified).unwrap();
        }
    }
    replace(root, 0);
}

fn replace(root: &Path, version: usize) {
    symlink(format!("v{version}"), root.join("next")).unwrap();
    fs::rename(root.join("next"), root.join("now")).unwrap();
}

fn random_range(random: &mut fastrand::Rng) -> String {
    let (first, length) = (random.usize(..FILE_BYTES), random.usize(1..25_000));
    match random.u8(..7) {
        0 => format!("bytes={first}-"),
        1 => format!("bytes=-{length}"),
        2 => format!("bytes={0}-{0},{1}-{2}", first / 2, first / 2 + 9, first + 9),
        3 => format!("bytes={}-", FILE_BYTES + length - 1),
        4 => format!(
            "bytes={}-{}",
            first / 10_000 * 10_000,
            first / 10_000 * 10_000 + 9999
        ),
        _ => format!("bytes={first}-{}", first + length),
    }
}

/// All of a reply that must be the same. An error's body is each server's own.
fn essence(reply: &Reply) -> (u16, String, Vec<u8>) {
    let boundary = reply.header("content-type").split_once("boundary=");
    let body = match boundary {
        Some((_, boundary)) => reply.text().replace(boundary, "").into(),
        None if reply.status == 416 => Vec::new(),
        None => reply.body.clone(),
    };
    (reply.status, reply.header("content-range").into(), body)
}

pub async fn random_ranges_equal_the_origins_while_files_are_evicted_and_replaced(kind: EdgeKind) {
    let (folder, [address]) = (tempfile::tempdir().unwrap(), free_addresses());
    let root = folder.path();
    publish(root);
    let site = format!(
        "server {{ listen {address}; access_log off; root {}; expires 2s; }}",
        root.display()
    );
    fs::write(root.join("cuepoint.conf"), site).unwrap();
    let (_nginx, origin) = (start_nginx(root, &address), Viewer::new(&address));
    let flags: &[&str] = if kind == EdgeKind::Nginx {
        &["--slice-size", "10kB"]
    } else {
        &[]
    };
    let cache = "capacity = 150000\npolicy = 'lru'";
    let rig = Rig::start(kind, Origin::at(format!("http://{address}")), cache, flags).await;

    let (sent, cut_short, hits) = (
        AtomicUsize::new(0),
        AtomicUsize::new(0),
        AtomicUsize::new(0),
    );
    let view = |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        while let count @ ..REQUESTS = sent.fetch_add(1, Relaxed) {
            if count > 0 && count % (REQUESTS / VERSIONS) == 0 {
                replace(root, count / (REQUESTS / VERSIONS));
            }
            let (name, range) = (
                format!("{}.mp4", random.usize(..FILES)),
                random_range(&mut random),
            );
            let known = origin.send(
                "HEAD",
                &format!("/v{}/{name}", random.usize(..VERSIONS)),
                &[],
            );
            let validator = known.header(if random.bool() {
                "etag"
            } else {
                "last-modified"
            });
            let headers = [("range", &*range), ("if-range", validator)];
            let headers = &headers[..if random.u8(..4) == 0 { 2 } else { 1 }];

            let Some(reply) = rig.viewer.try_get(&format!("/now/{name}"), headers) else {
                cut_short.fetch_add(1, Relaxed);
                continue;
            };
            cut_short.fetch_add(reply.is_cut_short.into(), Relaxed);
            hits.fetch_add(reply.is_hit().into(), Relaxed);
            // Varnish sends the whole file in place of several ranges.
            let is_ignored = kind == EdgeKind::Varnish && range.contains(',');
            let headers = if is_ignored { &[] } else { headers };
            let (status, content_range, body) = essence(&reply);
            let is_of_one_version = (0..VERSIONS).any(|version| {
                let truth = essence(&origin.get(&format!("/v{version}/{name}"), headers));
                let is_same_body =
                    truth.2 == body || reply.is_cut_short && truth.2.starts_with(&body);
                (truth.0, &truth.1) == (status, &content_range) && is_same_body
            });
            assert!(
                is_of_one_version,
                "{headers:?}: {status} {content_range} with {} bytes",
                body.len()
            );
        }
    };
    thread::scope(|scope| {
        for seed in 0..VIEWERS {
            scope.spawn(move || view(seed));
        }
    });

    let (cut_short, hits) = (cut_short.into_inner(), hits.into_inner());
    let evictions = rig.metrics().sum("edge_evictions_total", &[]);
    println!("{kind:?}: {hits} hits, {evictions} evictions, {cut_short} replies cut short");
    // A reply that meets both versions must end early. That happens only just after a replacement.
    assert!(hits > REQUESTS / 10 && evictions > 100.0 && cut_short < REQUESTS / 50);
    for number in 0..FILES {
        let newest = fs::read(root.join(format!("now/{number}.mp4"))).unwrap();
        let is_newest = async || {
            let reply = rig.viewer.try_get(&format!("/now/{number}.mp4"), &[])?;
            (reply.body == newest).then_some(())
        };
        eventually("the newest version", is_newest).await;
    }
}
