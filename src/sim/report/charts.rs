//! The report's charts, as SVG. No text from a workload goes into them.

use maud::{Markup, PreEscaped, html};
use plotters::prelude::*;

pub const NARROW: (u32, u32) = (440, 290);
pub const WIDE: (u32, u32) = (920, 300);
/// Okabe and Ito's, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0x66, 0x66, 0x66),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0xd5, 0x5e, 0x00),
];
const GRID: RGBColor = RGBColor(0xe6, 0xe9, 0xec);
const FONT: (&str, u32) = ("sans-serif", 18);
/// A line with more points than this has no dots on it.
const MAX_DOTS: usize = 20;

pub struct Series {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

/// Both axes begin at zero, so that no difference looks larger than it is.
pub struct Chart<'a> {
    pub title: &'a str,
    pub x_axis: &'a str,
    pub series: Vec<Series>,
    /// Places on the x axis that get a mark below it.
    pub marks: Vec<f64>,
}

impl Chart<'_> {
    /// A figure for one column of the page.
    pub fn narrow(&self) -> anyhow::Result<Markup> {
        Ok(self.figure(&self.svg(NARROW)?))
    }

    /// A figure for the page's whole width. A phone gets a narrow drawing, whose text stays legible.
    pub fn wide(&self) -> anyhow::Result<Markup> {
        Ok(self.figure(&html! {
            .wide { (self.svg(WIDE)?) }
            .narrow { (self.svg(NARROW)?) }
        }))
    }

    fn figure(&self, drawing: &Markup) -> Markup {
        html! {
            figure {
                figcaption { (self.title) }
                ul.legend {
                    @for (series, RGBColor(red, green, blue)) in self.series.iter().zip(COLOURS.into_iter().cycle()) {
                        li style={ "--colour:rgb(" (red) " " (green) " " (blue) ")" } { (series.name) }
                    }
                }
                (drawing)
            }
        }
    }

    fn svg(&self, size: (u32, u32)) -> anyhow::Result<Markup> {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let end = |values: &mut dyn Iterator<Item = f64>, margin: f64| {
            let most = values.filter(|it| it.is_finite()).fold(0.0, f64::max);
            if most > 0.0 { most * margin } else { 1.0 }
        };
        let (x_end, y_end) = (
            end(&mut points().map(|it| it.0), 1.03),
            end(&mut points().map(|it| it.1), 1.08),
        );
        let mark_length = if self.marks.is_empty() {
            0.0
        } else {
            y_end * 0.08
        };

        let mut text = String::new();
        {
            let area = SVGBackend::with_string(&mut text, size).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin(10)
                .x_label_area_size(44)
                .y_label_area_size(42)
                .build_cartesian_2d(0.0..x_end, -mark_length..y_end)?;
            let label = |value: &f64| format!("{}", (value * 1e4).round() / 1e4);
            (chart
                .configure_mesh()
                .x_desc(self.x_axis)
                .x_labels(size.0 as usize / 70)
                .y_labels(6))
            .x_label_formatter(&label)
            .y_label_formatter(&label)
            .label_style(FONT)
            .bold_line_style(GRID)
            .max_light_lines(0)
            .draw()?;
            for (series, colour) in self.series.iter().zip(COLOURS.into_iter().cycle()) {
                let dot = if series.points.len() > MAX_DOTS { 0 } else { 3 };
                let finite = series
                    .points
                    .iter()
                    .copied()
                    .filter(|(x, y)| x.is_finite() && y.is_finite());
                chart.draw_series(
                    LineSeries::new(finite, colour.filled().stroke_width(2)).point_size(dot),
                )?;
            }
            let mark = |&x: &f64| {
                PathElement::new(
                    [(x, -0.9 * mark_length), (x, -0.2 * mark_length)],
                    COLOURS[3].stroke_width(2),
                )
            };
            chart.draw_series(self.marks.iter().map(mark))?;
            area.present()?;
        }
        Ok(PreEscaped(text))
    }
}
