//! The report's charts, as SVG. No text from a workload goes into them.

use std::ops::Range;

use plotters::{coord::Shift, prelude::*};

use crate::engine::GopView;

const SIZE: (u32, u32) = (960, 380);
/// Okabe and Ito's, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0x55, 0x55, 0x55),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xd5, 0x5e, 0x00),
];
const GRID: RGBColor = RGBColor(0xe6, 0xe9, 0xec);
const FONT: (&str, u32) = ("sans-serif", 17);
const TIMELINE_COLUMNS: usize = 300;

#[derive(Clone, Copy)]
pub struct Axis(pub &'static str);

pub struct Series {
    pub name: &'static str,
    pub points: Vec<(f64, f64)>,
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Chart<'a, 'b> = ChartContext<
    'a,
    SVGBackend<'b>,
    Cartesian2d<plotters::coord::types::RangedCoordf64, plotters::coord::types::RangedCoordf64>,
>;

fn svg(draw: impl FnOnce(&Area<'_>) -> anyhow::Result<()>) -> anyhow::Result<String> {
    let mut text = String::new();
    let area = SVGBackend::with_string(&mut text, SIZE).into_drawing_area();
    area.fill(&WHITE)?;
    draw(&area)?;
    area.present()?;
    drop(area);
    Ok(text)
}

fn frame<'a, 'b>(
    area: &'a Area<'b>,
    x: (Axis, Range<f64>),
    y: (Axis, Range<f64>),
) -> anyhow::Result<Chart<'a, 'b>> {
    let mut builder = ChartBuilder::on(area);
    let mut chart = builder
        .margin(14)
        .x_label_area_size(46)
        .y_label_area_size(62)
        .build_cartesian_2d(x.1, y.1)?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(x.0.0)
        .y_desc(y.0.0)
        .x_labels(8)
        .y_labels(7)
        .label_style(FONT);
    mesh.bold_line_style(GRID).max_light_lines(0).draw()?;
    Ok(chart)
}

/// With a margin, and never empty.
fn extent(values: impl Iterator<Item = f64> + Clone) -> Range<f64> {
    let (least, most) = (
        values.clone().fold(f64::MAX, f64::min),
        values.fold(0.0, f64::max),
    );
    let margin = ((most - least) * 0.08).max(0.005);
    (least - margin).max(0.0)..most + margin
}

fn draw_lines<'a, 'b: 'a>(
    chart: &mut Chart<'a, 'b>,
    all: &[Series],
    point_size: u32,
    corner: SeriesLabelPosition,
) -> anyhow::Result<()> {
    for (series, colour) in all.iter().zip(COLOURS.into_iter().cycle()) {
        let line = LineSeries::new(series.points.clone(), colour.filled().stroke_width(2))
            .point_size(point_size);
        let sample = move |(x, y)| PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(3));
        chart.draw_series(line)?.label(series.name).legend(sample);
    }
    let mut legend = chart.configure_series_labels();
    Ok(legend
        .position(corner)
        .label_font(FONT)
        .background_style(WHITE.mix(0.85))
        .draw()?)
}

pub fn side_by_side(panels: &[(Axis, Axis, Vec<Series>)]) -> anyhow::Result<String> {
    svg(|area| {
        for (area, (x, y, series)) in area.split_evenly((1, panels.len())).iter().zip(panels) {
            let points = series.iter().flat_map(|series| &series.points);
            let (xs, ys) = (
                extent(points.clone().map(|point| point.0)),
                extent(points.map(|point| point.1)),
            );
            let rises = series
                .first()
                .and_then(|s| s.points.first().zip(s.points.last()))
                .is_some_and(|(a, b)| (b.0 - a.0) * (b.1 - a.1) > 0.0);
            let corner = if rises {
                SeriesLabelPosition::UpperLeft
            } else {
                SeriesLabelPosition::UpperRight
            };
            draw_lines(&mut frame(area, (*x, xs), (*y, ys))?, series, 3, corner)?;
        }
        Ok(())
    })
}

/// Each column shows the most that any of its GOPs has, as a share of the peak.
pub fn timeline(gops: &[(f64, GopView)]) -> anyhow::Result<String> {
    let columns = || gops.chunks(gops.len().div_ceil(TIMELINE_COLUMNS).max(1));
    let series = |name, count: fn(&GopView) -> f64| {
        let most =
            |gops: &[(f64, GopView)]| gops.iter().map(|(_, gop)| count(gop)).fold(0.0, f64::max);
        let peak = most(gops).max(f64::MIN_POSITIVE);
        Series {
            name,
            points: columns()
                .map(|column| (column[0].0 / 60.0, most(column) * 100.0 / peak))
                .collect(),
        }
    };
    let minutes = gops
        .last()
        .map_or(0.0, |(seconds, _)| seconds / 60.0)
        .max(0.1);
    svg(|area| {
        let mut chart = frame(
            area,
            (Axis("minutes into the video"), 0.0..minutes),
            (Axis("% of the peak"), -9.0..104.0),
        )?;
        let cue_points = gops
            .iter()
            .filter(|(_, gop)| gop.cue_point)
            .map(|(seconds, _)| seconds / 60.0);
        let mark =
            |minute| PathElement::new([(minute, -7.5), (minute, -2.0)], COLOURS[4].stroke_width(2));
        chart.draw_series(cue_points.map(mark))?;
        let lines = [
            series("plays", |gop| gop.counts.plays),
            series("starts", |gop| gop.counts.starts),
        ];
        draw_lines(&mut chart, &lines, 0, SeriesLabelPosition::UpperRight)
    })
}
