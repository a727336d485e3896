//! How long a viewer waits for an object whose prefetch is under way, on each kind of edge.
//!
//! `cargo bench --bench prefetch_lock`. `docs/starts.md` has the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use std::{thread, time::Duration};

use common::{pb, support::*};

/// Not a multiple of the 500 ms at which nginx's cache lock polls.
const FETCH: Duration = Duration::from_millis(1300);
const ROUNDS: u8 = 20;

fn main() {
    let (files, runtime) = (
        numbered_files(ROUNDS + 1, 1000),
        tokio::runtime::Runtime::new().unwrap(),
    );
    for kind in [EdgeKind::Nginx, EdgeKind::NginxGuest, EdgeKind::Varnish] {
        let origin = Origin::throttled(files.path(), FETCH, f64::INFINITY);
        let rig = runtime.block_on(Rig::start(kind, origin, "", &[]));
        rig.viewer.get("/0.ts", &[]);
        let mut waits = Vec::new();
        for round in 1..=ROUNDS {
            let (next, head_start) = (
                format!("{round}.ts"),
                FETCH * u32::from(round - 1) / u32::from(ROUNDS),
            );
            rig.viewer
                .get("/0.ts", &[("cmcd-request", &format!("nor=\"{next}\""))]);
            while rig.origin.count(&format!("/{next}")) == 0 {
                thread::sleep(Duration::from_millis(1));
            }
            thread::sleep(head_start);
            waits.push((head_start, rig.viewer.get(&format!("/{next}"), &[]).took));
        }
        let past_the_fetch = |&(head_start, took): &(Duration, Duration)| {
            (head_start + took).saturating_sub(FETCH).as_secs_f64() * 1e3
        };
        let [_, median, most] = common::spread(waits.iter().map(past_the_fetch));
        let longest = waits.iter().map(|(_, took)| took).max().unwrap();
        println!(
            "{kind:?}: served {median:.0} ms after the fetch's end, and at most {most:.0} ms. \
             The longest wait was {:.2} of a fetch.",
            longest.div_duration_f64(FETCH)
        );
    }
}
