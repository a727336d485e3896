//! What the report's charts show.

use std::ops::Range;

use super::{
    Answer, Outcome, Portrait,
    charts::{Chart, Series},
};
use crate::{
    engine::GopView,
    model::Bytes,
    sim::replay::{Figures, Traffic},
};

/// Longer series are thinned out to this many points.
const MAX_POINTS: usize = 300;

fn stretches(length: usize) -> impl Iterator<Item = Range<usize>> {
    let step = length.div_ceil(MAX_POINTS).max(1);
    (0..length)
        .step_by(step)
        .map(move |first| first..(first + step).min(length))
}

pub fn traffic(answer: &Answer) -> Chart<'static> {
    let (x_axis, unit_s) = match answer.span.as_secs() {
        0..10_800 => ("minutes from the first request", 60.0),
        10_800..259_200 => ("hours from the first request", 3600.0),
        _ => ("days from the first request", 86_400.0),
    };
    let series = |name: String, traffic: &Traffic| {
        let point = |steps: Range<usize>| {
            (
                steps.start as f64 * traffic.step.as_secs_f64() / unit_s,
                traffic.rate_bps(steps) / 1e6,
            )
        };
        Series {
            name,
            points: stretches(answer.plain.requested.bytes.len())
                .map(point)
                .collect(),
        }
    };
    Chart {
        title: "Mbit/s",
        x_axis,
        series: vec![
            series("sent to viewers".into(), &answer.plain.requested),
            series("fetched by a plain cache".into(), &answer.plain.fetched),
            series(
                format!("fetched by {}, with unchanged players", answer.policy),
                &answer.traffic[0],
            ),
        ],
        marks: Vec::new(),
    }
}

/// A line for each policy, in the order of their first outcomes.
pub fn by_capacity(
    title: &'static str,
    outcomes: &[Outcome],
    catalog_bytes: Bytes,
    value: fn(&Figures) -> f64,
) -> Chart<'static> {
    let mut outcomes: Vec<&Outcome> = outcomes.iter().collect();
    outcomes.sort_by_key(|outcome| outcome.capacity_bytes);
    let mut series: Vec<Series> = Vec::new();
    for outcome in outcomes {
        let point = (
            outcome.capacity_bytes as f64 * 100.0 / catalog_bytes as f64,
            value(&outcome.figures),
        );
        match series
            .iter_mut()
            .find(|series| series.name == outcome.policy)
        {
            Some(series) => series.points.push(point),
            None => series.push(Series {
                name: outcome.policy.into(),
                points: vec![point],
            }),
        }
    }
    Chart {
        title,
        x_axis: "capacity, % of the catalogue",
        series,
        marks: Vec::new(),
    }
}

/// Each point shows the most that any of its GOPs has, as a share of the peak.
pub fn portrait(Portrait { gops, .. }: &Portrait) -> Chart<'static> {
    let series = |name: &str, count: fn(&GopView) -> f64| {
        let most = |stretch: Range<usize>| {
            gops[stretch]
                .iter()
                .map(|(_, gop)| count(gop))
                .fold(0.0, f64::max)
        };
        let peak = most(0..gops.len()).max(f64::MIN_POSITIVE);
        let point =
            |stretch: Range<usize>| (gops[stretch.start].0 / 60.0, most(stretch) * 100.0 / peak);
        Series {
            name: name.into(),
            points: stretches(gops.len()).map(point).collect(),
        }
    };
    let cue_points = gops.iter().filter(|(_, gop)| gop.cue_point);
    Chart {
        title: "Recent demand, % of its peak",
        x_axis: "minutes into the video",
        series: vec![
            series("plays", |gop| gop.counts.plays),
            series("starts", |gop| gop.counts.starts),
        ],
        marks: cue_points.map(|(seconds, _)| seconds / 60.0).collect(),
    }
}
