//! `cuepoint warm`

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::{
    connect::CallArgs,
    output::{check_failures, say_json, span, to_json},
    pin::{PartArgs, say_pins},
};
use crate::{client::Connection, model::units, wire::pb};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Warm {
    #[command(flatten)]
    part: PartArgs,
    /// Fetch only in each cache's prefetch_hours
    #[arg(long)]
    in_prefetch_hours: bool,
    /// How long from now no other traffic may evict it [default: 2d]
    #[arg(long = "for", value_name = "TIME", value_parser = units::parse_duration)]
    keep: Option<Duration>,
    /// Return at once. `cuepoint list` shows the progress
    #[arg(long)]
    no_wait: bool,
    /// Stop waiting when nothing has arrived for this long
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = units::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    call: CallArgs,
}

impl Warm {
    pub async fn run(self) -> anyhow::Result<()> {
        let (connection, (cache, fleet)) =
            (self.call.server.connect()?, self.call.cache_and_fleet());
        let request = pb::WarmRequest {
            cache,
            fleet,
            part: Some(self.part.message()),
            in_prefetch_hours: self.in_prefetch_hours,
            keep_s: self.keep.map(|keep| keep.as_secs_f64()),
        };
        let mut reply = (self.call.server).answer(connection.admin().warm(request).await)?;
        if !self.no_wait {
            self.follow(&connection, &mut reply.pins).await?;
        }
        if self.call.json {
            say_json(&to_json(&reply)?)?;
        } else {
            say_pins(&reply.pins)?;
        }
        check_failures(&reply.failures)?;
        let stalled = reply.pins.iter().filter(|pin| is_fetching(pin));
        let stalled: Vec<&str> = stalled.map(|pin| &*pin.cache).collect();
        ensure!(
            self.no_wait || stalled.is_empty(),
            "nothing has arrived at {} for {}; check that the edge is connected and that the \
             origin serves the video. The warming goes on",
            stalled.join(", "),
            span(self.timeout.as_secs_f64())
        );
        Ok(())
    }

    /// Updates `pins` until all are fetched, or nothing more arrives.
    async fn follow(&self, connection: &Connection, pins: &mut [pb::Pin]) -> anyhow::Result<()> {
        let style = ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes} {eta:>4}")?;
        let (bar, mut last_arrival) = (ProgressBar::no_length().with_style(style), Instant::now());
        while pins.iter().any(is_fetching) && last_arrival.elapsed() < self.timeout {
            tokio::time::sleep(POLL_INTERVAL).await;
            for pin in pins.iter_mut().filter(|pin| is_fetching(pin)) {
                let now = self.progress_at(connection, &pin.cache).await?;
                if now.held_bytes > pin.held_bytes {
                    last_arrival = Instant::now();
                }
                *pin = now;
            }
            bar.set_length(pins.iter().map(|pin| pin.size_bytes).sum());
            bar.set_position(pins.iter().map(|pin| pin.held_bytes).sum());
        }
        bar.finish_and_clear();
        Ok(())
    }

    async fn progress_at(&self, connection: &Connection, cache: &str) -> anyhow::Result<pb::Pin> {
        let request = pb::ListHeldVideosRequest {
            cache: cache.into(),
            video: self.part.video.clone(),
            ..Default::default()
        };
        let reply =
            (self.call.server).answer(connection.admin().list_held_videos(request).await)?;
        let mut pins = reply.videos.into_iter().flat_map(|video| video.pins);
        (pins.find(|pin| pin.warm)).with_context(|| format!("the warming at {cache} has ended"))
    }
}

fn is_fetching(pin: &pb::Pin) -> bool {
    pin.held_bytes < pin.size_bytes && !pin.waiting_for_hours
}
