//! The evaluation's plots, as SVG.

use std::collections::BTreeMap;
use std::error::Error;

use plotters::prelude::*;

use super::{Case, Protocol, Trial};
use crate::cli::terminal::printable;
use crate::training::{Design, quantile, ratio_error};

type Drawn<T> = Result<T, Box<dyn Error>>;

const SIZE: (u32, u32) = (860, 480);
const FONT: &str = "sans-serif";
/// Paul Tol's "muted" colours, which stay apart for colour-blind readers, after two strong ones.
const COLOURS: [u32; 12] = [
    0x0044cc, 0x33bbee, 0x000000, 0xcc6677, 0x882255, 0xddcc77, 0x117733, 0x44aa99, 0x999933, 0xaa4499, 0xee7733,
    0x888888,
];

fn colour(index: usize) -> RGBColor {
    let [_, red, green, blue] = COLOURS[index % COLOURS.len()].to_be_bytes();
    RGBColor(red, green, blue)
}

fn short(number: &f64) -> String {
    if *number >= 1e5 { format!("{number:.0e}") } else { format!("{}", (number * 1e6).round() / 1e6) }
}

/// Each plot's file name and contents.
pub(super) fn draw(trials: &[Trial]) -> Drawn<Vec<(String, String)>> {
    let mut files = Vec::new();
    for trial in trials {
        let name = clap::ValueEnum::to_possible_value(&trial.protocol)
            .map(|value| value.get_name().to_string())
            .unwrap_or_default();
        if trial.protocol == Protocol::Rows {
            let rate = |case: &Case| if let Design::Rows { rate } = case.design { rate } else { 1.0 };
            files.push((format!("{name}-by-rate.svg"), lines(trial, "sampling rate", rate)?));
        }
        let decade = |case: &Case| 10_f64.powf((case.ndv as f64).log10().round());
        files.push((format!("{name}-by-ndv.svg"), lines(trial, "true NDV, to the nearest power of ten", decade)?));
        files.push((format!("{name}-boxes.svg"), boxes(trial)?));
    }
    Ok(files)
}

/// Each estimator's geometric mean error against `x`.
fn lines(trial: &Trial, axis: &str, x: impl Fn(&Case) -> f64) -> Drawn<String> {
    let series = trial.answers.iter().map(|(name, estimates)| {
        let mut sums = BTreeMap::new();
        for (case, estimate) in trial.cases.iter().zip(estimates) {
            let (logs, count) = sums.entry(x(case).to_bits()).or_insert((0.0, 0.0));
            (*logs, *count) = (*logs + ratio_error(estimate, case.ndv).ln(), *count + 1.0);
        }
        (
            name,
            sums.into_iter().map(|(x, (logs, count))| (f64::from_bits(x), f64::exp(logs / count))).collect::<Vec<_>>(),
        )
    });
    let series: Vec<_> = series.collect();
    let points = || series.iter().flat_map(|(_, points)| points);
    let (left, right) =
        points().fold((f64::MAX, 0.0_f64), |(left, right), point| (left.min(point.0), right.max(point.0)));
    let top = points().fold(2.0_f64, |top, point| top.max(point.1));
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, legend) = root.split_horizontally(SIZE.0 - 170);
        let mut chart = ChartBuilder::on(&plot)
            .caption(trial.protocol.title(), (FONT, 20))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(56)
            .build_cartesian_2d((left / 1.2..right * 1.2).log_scale(), (1.0..top * 1.1).log_scale())?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(axis).y_desc("ratio error (geometric mean)").x_label_formatter(&short).y_label_formatter(&short);
        mesh.y_labels(30)
            .label_style((FONT, 14))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;
        for (index, (name, points)) in series.iter().enumerate().rev() {
            let style = colour(index).stroke_width(if index == 0 { 4 } else { 2 });
            chart.draw_series(LineSeries::new(points.iter().copied(), style).point_size(2))?;
            let y = 56 + 22 * index as i32;
            legend.draw(&PathElement::new([(0, y), (22, y)], style))?;
            legend.draw(&Text::new(printable(name), (28, y - 6), (FONT, 15)))?;
        }
    }
    Ok(svg)
}

/// Each estimator's quartiles, with a whisker to the 99th percentile and a dot at the worst case.
fn boxes(trial: &Trial) -> Drawn<String> {
    let marks = trial.answers.iter().map(|(_, estimates)| {
        let mut errors: Vec<_> =
            estimates.iter().zip(&trial.cases).map(|(estimate, case)| ratio_error(estimate, case.ndv)).collect();
        errors.sort_by(f64::total_cmp);
        [0.0, 0.25, 0.5, 0.75, 0.99, 1.0].map(|share| quantile(&errors, share))
    });
    let marks: Vec<_> = marks.collect();
    let (right, rows) = (marks.iter().fold(2.0_f64, |right, marks| right.max(marks[5])), marks.len() as f64);
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        root.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&root)
            .caption(trial.protocol.title(), (FONT, 20))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(140)
            .build_cartesian_2d((0.95..right * 1.3).log_scale(), 0.0..rows)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("ratio error: quartiles, 99th percentile (whisker) and worst case (dot)").x_label_formatter(&short);
        mesh.y_labels(0)
            .disable_y_mesh()
            .label_style((FONT, 14))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;
        for (index, ([least, lower, median, upper, whisker, worst], (name, _))) in
            marks.into_iter().zip(&trial.answers).enumerate()
        {
            let (y, colour, area) = (rows - 0.5 - index as f64, colour(index), chart.plotting_area());
            area.draw(&PathElement::new([(least, y), (whisker, y)], colour.stroke_width(2)))?;
            area.draw(&Rectangle::new([(lower, y - 0.3), (upper, y + 0.3)], colour.mix(0.5).filled()))?;
            area.draw(&PathElement::new([(median, y - 0.3), (median, y + 0.3)], BLACK.stroke_width(2)))?;
            area.draw(&Circle::new((worst, y), 3, colour.filled()))?;
            root.draw(&Text::new(printable(name), (12, chart.backend_coord(&(1.0, y)).1 - 6), (FONT, 15)))?;
        }
    }
    Ok(svg)
}
