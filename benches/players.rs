//! The time to the first frame in real players, through plain nginx and through Cuepoint.
//!
//! `cargo bench --bench players -- ROUNDS`. `docs/starts.md` has the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run has failed")]

mod common;

use std::env;

use common::{
    pb,
    support::{players::*, *},
};

fn median(mut times: Vec<u64>) -> f64 {
    times.sort_unstable();
    times[times.len() / 2] as f64 / 1e3
}

fn main() {
    let Some(rounds) = env::args()
        .skip(1)
        .find_map(|word| word.parse::<u32>().ok())
    else {
        return println!("Skipped: give the rounds, as in `cargo bench --bench players -- 3`.");
    };
    let (titles, runtime) = (Titles::encode(), tokio::runtime::Runtime::new().unwrap());
    let mut title_names = (0..).map(|number| format!("title{number}"));
    println!("player   edge      new: start  seek   popular: start  seek");
    for (player, _, manifest) in PLAYERS {
        for edge in ["plain", "Cuepoint", "script"] {
            let is_plain = edge == "plain";
            let kind = if is_plain {
                EdgeKind::NginxGuest
            } else {
                EdgeKind::Nginx
            };
            let setup = Setup {
                is_plain,
                ..Setup::default()
            };
            let rig = runtime.block_on(Rig::start_with(kind, titles.origin(), setup));
            let script = (edge == "script").then(|| snap_script(&rig.viewer, ""));
            let body = format!("{VIDEO}{}", script.unwrap_or_default());

            let mut times: [Vec<u64>; 4] = Default::default();
            for is_popular in [false, true].repeat(rounds as usize) {
                let title = title_names.next().unwrap();
                titles.add(&title);
                if is_popular {
                    titles.make_popular(&rig.viewer, &title, manifest);
                }
                let url = format!("http://{}/{title}/{manifest}", rig.viewer.address);
                let columns = &mut times[2 * usize::from(is_popular)..];
                for (step, column) in titles
                    .play(player, &body, &url, &["67"])
                    .iter()
                    .zip(columns)
                {
                    column.push(step["took_ms"].as_u64().unwrap());
                }
            }
            let [a, b, c, d] = times.map(median);
            println!("{player:8} {edge:8} {a:11.2} {b:5.2} {c:16.2} {d:5.2}");
        }
    }
}
