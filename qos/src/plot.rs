//! Line plots as SVG.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use plotters::prelude::*;

const WIDTH: u32 = 820;
const PANEL: u32 = 250;
/// Room at the right for the names of the lines.
const LEGEND: u32 = 190;
const COLOURS: [RGBColor; 10] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(140, 86, 75),
    RGBColor(127, 127, 127),
    RGBColor(117, 62, 160),
];

pub type Line = (String, Vec<(f64, f64)>);

/// One set of axes.
pub struct Panel {
    pub title: String,
    pub x_label: &'static str,
    /// The x axis is logarithmic.
    pub log_x: bool,
    pub lines: Vec<Line>,
}

fn number(value: f64) -> String {
    format!("{}", (value * 1e4).round() / 1e4)
}

/// Writes the panels one above the other.
pub fn write(path: &Path, panels: &[Panel]) -> Result<()> {
    let mut svg = String::new();
    let root =
        SVGBackend::with_string(&mut svg, (WIDTH, PANEL * panels.len() as u32)).into_drawing_area();
    root.fill(&WHITE)?;
    for (area, panel) in root.split_evenly((panels.len(), 1)).iter().zip(panels) {
        let place = |&(x, y): &(f64, f64)| (if panel.log_x { x.max(1e-3).log10() } else { x }, y);
        let points = || panel.lines.iter().flat_map(|line| &line.1).map(place);
        let (right, top) = points().fold((f64::MIN, 0.0), |most, point| {
            (point.0.max(most.0), point.1.max(most.1))
        });
        let left = if panel.log_x {
            points().map(|point| point.0).fold(right, f64::min).floor()
        } else {
            0.0
        };
        let (plot, legend) = area.split_horizontally(WIDTH - LEGEND);
        let mut chart = (ChartBuilder::on(&plot)
            .caption(&panel.title, ("sans-serif", 17))
            .margin(8))
        .x_label_area_size(38)
        .y_label_area_size(52)
        .build_cartesian_2d(
            left..right.max(left + 1e-3),
            0.0..if top > 0.0 { top * 1.05 } else { 1.0 },
        )?;
        let show_x = |x: &f64| number(if panel.log_x { 10f64.powf(*x) } else { *x });
        (chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style(("sans-serif", 14)))
        .x_labels(if panel.log_x {
            (right - left) as usize + 2
        } else {
            10
        })
        .y_labels(6)
        .x_label_formatter(&show_x)
        .y_label_formatter(&|y| number(*y))
        .x_desc(panel.x_label)
        .draw()?;
        for (at, ((name, points), colour)) in
            (0..).zip(panel.lines.iter().zip(COLOURS.iter().cycle()))
        {
            chart.draw_series(LineSeries::new(
                points.iter().map(place),
                colour.stroke_width(2),
            ))?;
            if let y @ ..240 = 36 + 18 * at {
                legend.draw(&PathElement::new(
                    [(4, y + 6), (22, y + 6)],
                    colour.stroke_width(3),
                ))?;
                legend.draw(&Text::new(name.as_str(), (28, y), ("sans-serif", 15)))?;
            }
        }
    }
    root.present()?;
    drop(root);
    fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))
}
