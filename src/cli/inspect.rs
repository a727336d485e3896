//! `cuepoint inspect`

use clap::Args;

use super::{
    CacheArg, ServerArgs,
    output::{clock, say, say_json, to_json},
};
use crate::wire::pb::{self, GopPopularity};

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const LEGEND: &str =
    "held: █ L2  ▒ L1  ○ planned, not yet held  · not held     cues: ^ starts at once";

#[derive(Args)]
pub struct Inspect {
    /// The video's id
    video: String,
    /// Show this rendition alone
    #[arg(long, value_name = "ID")]
    rendition: Option<String>,
    #[command(flatten)]
    cache: CacheArg,
    /// The timeline's width in characters
    #[arg(long, default_value_t = 70, value_parser = clap::value_parser!(u16).range(10..=1000))]
    width: u16,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerArgs,
}

impl Inspect {
    pub async fn run(self) -> anyhow::Result<()> {
        let request = pb::GetPopularityRequest {
            cache: self.cache.name,
            video: self.video,
            rendition: self.rendition.unwrap_or_default(),
        };
        let reply = self.server.connect()?.admin().get_popularity(request).await;
        let reply = self.server.answer(reply)?;
        if self.json {
            return say_json(&to_json(&reply)?);
        }
        let demand = reply.demand.unwrap_or_default();
        say(format!(
            "{}: {:.1} starts, {:.1} GOP plays",
            demand.video, demand.starts, demand.plays
        ))?;
        for rendition in &reply.renditions {
            let held = rendition
                .gops
                .iter()
                .filter(|gop| gop.level() != pb::Level::Unspecified);
            say(format!(
                "\n{}: {} of {} GOPs held",
                rendition.rendition,
                held.count(),
                rendition.gops.len()
            ))?;
            say(timeline(&rendition.gops, self.width.into()))?;
        }
        say(format!("\n{LEGEND}"))
    }
}

/// Each character stands for an equal share of the GOPs, and shows the most that any of them has.
fn timeline(gops: &[GopPopularity], width: usize) -> String {
    let (Some(first), Some(last)) = (gops.first(), gops.last()) else {
        return "no GOPs".into();
    };
    let width = width.min(gops.len());
    let cell = |index: usize| &gops[index * gops.len() / width..(index + 1) * gops.len() / width];
    let row = |symbol: &dyn Fn(&[GopPopularity]) -> char| -> String {
        (0..width).map(cell).map(symbol).collect()
    };
    let bars = |count: fn(&GopPopularity) -> f64| {
        let peak_of = |gops: &[GopPopularity]| gops.iter().map(count).fold(0.0, f64::max);
        let peak = peak_of(gops);
        row(&|gops| match peak_of(gops) {
            // The square root keeps seeks visible beside the tall bar at a video's beginning.
            count if count > 0.0 => BARS[((count / peak).sqrt() * 7.0).round() as usize],
            _ => ' ',
        })
    };
    let (start, end) = (
        clock(first.position_s),
        clock(last.position_s + last.duration_s),
    );
    let room = width.saturating_sub(start.len() + 1);
    let rows = [
        format!("starts  {}", bars(|gop| gop.starts)),
        format!("plays   {}", bars(|gop| gop.plays)),
        format!("held    {}", row(&held)),
        format!(
            "cues    {}",
            row(&|gops| if gops.iter().any(|gop| gop.cue_point) {
                '^'
            } else {
                ' '
            })
        ),
        format!("        {start} {end:>room$}"),
    ];
    rows.each_ref().map(|row| row.trim_end()).join("\n")
}

fn held(gops: &[GopPopularity]) -> char {
    let any_in = |level| gops.iter().any(|gop| gop.level() == level);
    if any_in(pb::Level::L2) {
        '█'
    } else if any_in(pb::Level::L1) {
        '▒'
    } else if gops.iter().any(|gop| gop.planned) {
        '○'
    } else {
        '·'
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timeline_shows_demand_above_what_is_held() {
        let gop = |index: u32| GopPopularity {
            position_s: f64::from(index) * 10.0,
            duration_s: 10.0,
            plays: 1.0,
            ..Default::default()
        };
        let mut gops: Vec<_> = (0..20).map(gop).collect();
        (gops[0].starts, gops[0].level, gops[0].cue_point) = (49.0, pb::Level::L2.into(), true);
        (gops[9].starts, gops[9].planned) = (4.0, true);
        gops[19].level = pb::Level::L1.into();
        let expected = [
            "starts  █   ▃",
            "plays   ██████████",
            "held    █···○····▒",
            "cues    ^",
            "        0:00  3:20",
        ];
        assert_eq!(timeline(&gops, 10), expected.join("\n"));
    }
}
