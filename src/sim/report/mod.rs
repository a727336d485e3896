//! One self-contained HTML page of a replay's results.

mod charts;

use std::{fmt::Write, time::Duration};

use self::charts::{Axis, Series};
use super::replay::Figures;
use crate::{
    engine::GopView,
    model::{Bytes, units::show_bytes},
};

/// One policy at one capacity.
pub struct Outcome {
    pub policy: &'static str,
    pub capacity_bytes: Bytes,
    pub prefetch_ahead: Duration,
    pub figures: Figures,
}

/// The most started video, as one policy held it at the end.
pub struct Portrait {
    pub video: String,
    pub policy: &'static str,
    pub capacity_bytes: Bytes,
    /// Each GOP, with when it begins in seconds.
    pub gops: Vec<(f64, GopView)>,
}

pub struct Report<'a> {
    pub workload: &'a str,
    /// The link, the prefix and so on, in words.
    pub conditions: &'a str,
    pub catalog_bytes: Bytes,
    pub outcomes: &'a [Outcome],
    pub portrait: Option<&'a Portrait>,
}

const STYLE: &str = "body{font:16px/1.5 system-ui,sans-serif;color:#1f2328;background:#fff;max-width:62rem;margin:2rem auto;padding:0 1rem}\
    svg{max-width:100%;height:auto}table{border-collapse:collapse;font-variant-numeric:tabular-nums}\
    td,th{padding:.2rem .8rem;text-align:right;border-bottom:1px solid #d1d9e0}td:nth-child(2),th:nth-child(2){text-align:left}";

impl Report<'_> {
    pub fn to_html(&self) -> anyhow::Result<String> {
        let (workload, conditions) = (escape(self.workload), escape(self.conditions));
        let share =
            |outcome: &Outcome| outcome.capacity_bytes as f64 * 100.0 / self.catalog_bytes as f64;
        let loss = |outcome: &Outcome| outcome.figures.loss;
        let origin = |outcome: &Outcome| outcome.figures.origin_byte_ratio;
        let (capacity_axis, loss_axis, origin_axis) = (
            Axis("capacity, % of the catalogue"),
            Axis("loss of satisfaction"),
            Axis("origin bytes for each byte wanted"),
        );
        let against_capacity = charts::side_by_side(&[
            (capacity_axis, loss_axis, self.series(share, loss)),
            (capacity_axis, origin_axis, self.series(share, origin)),
        ])?;
        let trade_off =
            charts::side_by_side(&[(origin_axis, loss_axis, self.series(origin, loss))])?;

        let mut page = format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>Cuepoint replay of {workload}</title>\n<style>{STYLE}</style>\n\
             <h1>Replay of {workload}</h1>\n<p>{conditions}</p>\n\
             <h2>Loss and origin traffic against capacity</h2>\n\
             <p>Lower is better in both. Loss is what a start falls short of a perfect 8: \
             a second of waiting costs 0.653, and a second of early start 0.137.</p>\n{against_capacity}\n\
             <h2>The trade-off</h2>\n<p>One point for each capacity. Down and to the left is better.</p>\n{trade_off}\n"
        );
        if let Some(portrait) = self.portrait {
            let (video, capacity) = (escape(&portrait.video), show_bytes(portrait.capacity_bytes));
            writeln!(
                page,
                "<h2>Where viewers start in {video}</h2>\n<p>Recent demand when the replay ended. The marks below \
                 are the cue points that {} held then, with {capacity}: a seek to one starts at once.</p>\n{}",
                portrait.policy,
                charts::timeline(&portrait.gops)?
            )?;
        }
        page += "<h2>All figures</h2>\n<table>\n<tr><th>capacity<th>policy<th>loss<th>delayed starts<th>early starts<th>origin byte ratio\n";
        for Outcome {
            policy,
            capacity_bytes,
            figures,
            ..
        } in self.outcomes
        {
            let [delayed, early] =
                [figures.delayed_start_ratio, figures.early_start_ratio].map(|ratio| ratio * 100.0);
            let (capacity, loss, origin) = (
                show_bytes(*capacity_bytes),
                figures.loss,
                figures.origin_byte_ratio,
            );
            writeln!(
                page,
                "<tr><td>{capacity}<td>{policy}<td>{loss:.3}<td>{delayed:.1}%<td>{early:.1}%<td>{origin:.4}"
            )?;
        }
        Ok(page + "</table>\n</html>\n")
    }

    /// One for each policy, in the order of their first outcomes, with its points by capacity.
    fn series(&self, x: impl Fn(&Outcome) -> f64, y: impl Fn(&Outcome) -> f64) -> Vec<Series> {
        let mut outcomes: Vec<&Outcome> = self.outcomes.iter().collect();
        outcomes.sort_by_key(|outcome| outcome.capacity_bytes);
        let mut all: Vec<Series> = Vec::new();
        for outcome in outcomes {
            let point = (x(outcome), y(outcome));
            match all.iter_mut().find(|series| series.name == outcome.policy) {
                Some(series) => series.points.push(point),
                None => all.push(Series {
                    name: outcome.policy,
                    points: vec![point],
                }),
            }
        }
        all
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}
