//! The runs as an SVG plot: lines over the numeric option with the most values, or bars if there is none.

use anyhow::{Result, ensure};
use plotters::coord::Shift;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::figure::Figure;
use super::rows::Row;
use super::sweep::Setting;
use crate::output::human;

const PLOT_WIDTH: u32 = 600;
const PLOT_HEIGHT: u32 = 400;
const LINE_PITCH: u32 = 24;
/// Plotters draws text at 1/1.24 of this.
const FONT: (&str, u32) = ("sans-serif", 16);
const LETTER_WIDTH: u32 = 7;
/// Values that span more than this factor get a logarithmic axis.
const WIDEST_LINEAR: f64 = 40.0;
/// Okabe and Ito's, which stay distinct to colour-blind readers, and one more. Markers tell further series apart.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(140, 140, 140),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

struct Series {
    label: String,
    /// In order. An overloaded run leaves a gap.
    points: Vec<(f64, Option<f64>)>,
}

pub fn draw(rows: &[Row], figure: Figure) -> Result<String> {
    let values: Vec<f64> = rows.iter().filter_map(|row| row.scaled(figure)).collect();
    ensure!(!values.is_empty(), "no run has a {} to plot; give --rate, or choose another --plot", figure.look().key);
    let (lowest, highest) = extremes(values.into_iter());
    let top = if highest > 0.0 { highest * 1.08 } else { 1.0 };
    let across = swept_setting(rows);
    let (x_axis, x_scale) = across.map_or(("", 1.0), |place| axis_of(rows[0].settings[place].key));
    let series = series(rows, figure, across, x_scale);

    let label_width = 50 + LETTER_WIDTH * series.iter().map(|one| one.label.len() as u32).max().unwrap_or(0);
    let height = (LINE_PITCH * series.len() as u32 + 70).max(if across.is_some() { PLOT_HEIGHT } else { 0 });
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (PLOT_WIDTH + label_width, height)).into_drawing_area();
    area.fill(&WHITE)?;
    let axes = (x_axis, figure.look().axis);
    match across {
        None => draw_bars(&area, &series, top, label_width, axes.1)?,
        Some(_) if lowest > 0.0 && highest > WIDEST_LINEAR * lowest => {
            draw_lines(&area, &series, (lowest / 1.3..highest * 1.3).log_scale(), axes)?;
        }
        Some(_) => draw_lines(&area, &series, 0.0..top, axes)?,
    }
    area.present()?;
    drop(area);
    Ok(svg)
}

fn extremes(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| (low.min(value), high.max(value)))
}

fn swept_setting(rows: &[Row]) -> Option<usize> {
    let distinct = |place: usize| {
        let values = rows.iter().map(|row| row.settings[place].value.as_f64().map(f64::to_bits));
        values.collect::<Option<std::collections::BTreeSet<u64>>>().map_or(0, |values| values.len())
    };
    (0..rows[0].settings.len()).filter(|&place| distinct(place) > 1).max_by_key(|&place| distinct(place))
}

/// The axis of an option, and the factor to its unit.
fn axis_of(key: &'static str) -> (&'static str, f64) {
    match key {
        "rate" => ("Small requests per second and disk", 1.0),
        "outstanding" => ("Small requests waiting on each disk", 1.0),
        "streams" => ("Streams", 1.0),
        "disks" => ("Disks", 1.0),
        "memory" => ("Memory, MiB", 1.0 / 1_048_576.0),
        "bitrate" => ("Bit rate, Mbit/s", 1e-6),
        "fragment_mean" => ("Mean fragment, kB", 1e-3),
        "fragment_sd" => ("Standard deviation of fragments, kB", 1e-3),
        "request_mean" => ("Mean small request, kB", 1e-3),
        "request_sd" => ("Standard deviation of small requests, kB", 1e-3),
        "scene" => ("Mean scene, s", 1.0),
        "title" => ("Title, s", 1.0),
        "copiers" => ("Copiers on each disk", 1.0),
        "buffer_discount" => ("Buffer discount, %", 100.0),
        "stripe" => ("Fragments for each turn on a disk", 1.0),
        other => (other, 1.0),
    }
}

fn series(rows: &[Row], figure: Figure, across: Option<usize>, x_scale: f64) -> Vec<Series> {
    let varies = |place: usize| rows.iter().any(|row| row.settings[place].value != rows[0].settings[place].value);
    let telling: Vec<usize> =
        (0..rows[0].settings.len()).filter(|&place| Some(place) != across && varies(place)).collect();
    let name = |setting: &Setting| match setting.key {
        "policy" | "lookahead" | "read_size" => setting.label(),
        key => format!("{} {}", key.replace('_', " "), setting.label()),
    };
    let mut all: Vec<Series> = Vec::new();
    for row in rows {
        let names: Vec<String> = telling.iter().map(|&place| name(&row.settings[place])).collect();
        let label = if names.is_empty() { name(&row.settings[0]) } else { names.join(", ") };
        let x = across.and_then(|place| row.settings[place].value.as_f64()).unwrap_or(0.0);
        let point = (x * x_scale, row.scaled(figure));
        match all.iter_mut().find(|series| series.label == label) {
            Some(series) => series.points.push(point),
            None => all.push(Series { label, points: vec![point] }),
        }
    }
    all.iter_mut().for_each(|series| series.points.sort_by(|left, right| left.0.total_cmp(&right.0)));
    all
}

fn draw_lines<Y>(area: &Area, all: &[Series], y_range: Y, (x_axis, y_axis): (&str, &str)) -> Result<()>
where
    Y: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
{
    let (first, last) = extremes(all.iter().flat_map(|series| &series.points).map(|&(x, _)| x));
    let margin = (last - first) * 0.03;
    let (plot, legend) = area.split_horizontally(PLOT_WIDTH);
    let mut chart = ChartBuilder::on(&plot)
        .margin(12)
        .x_label_area_size(44)
        .y_label_area_size(62)
        .build_cartesian_2d(first - margin..last + margin, y_range)?;
    let tick = |value: &f64| ((value * 1e6).round() / 1e6 + 0.0).to_string();
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.1)).label_style(FONT).x_desc(x_axis).y_desc(y_axis);
    let is_counted = all.iter().flat_map(|series| &series.points).all(|(x, _)| x.fract() == 0.0);
    mesh.x_labels(if is_counted { (last - first + 1.0).min(11.0) as usize } else { 11 });
    mesh.x_label_formatter(&tick).y_label_formatter(&tick).draw()?;

    for (index, series) in all.iter().enumerate() {
        let line = COLOURS[index % COLOURS.len()].stroke_width(2);
        for run in series.points.split(|(_, y)| y.is_none()).filter(|run| !run.is_empty()) {
            let points: Vec<(f64, f64)> = run.iter().filter_map(|&(x, y)| Some((x, y?))).collect();
            chart.draw_series(LineSeries::new(points.iter().copied(), line))?;
            points.iter().try_for_each(|point| draw_marker(area, index, chart.backend_coord(point)))?;
        }
        let y = (24 + LINE_PITCH * index as u32) as i32;
        legend.draw(&PathElement::new([(0, y), (28, y)], line))?;
        draw_marker(&legend, index, (14, y))?;
        write(&legend, &series.label, HPos::Left, (36, y))?;
    }
    Ok(())
}

fn draw_marker(area: &Area, index: usize, (x, y): (i32, i32)) -> Result<()> {
    let style = COLOURS[index % COLOURS.len()].filled();
    Ok(match index % 3 {
        0 => area.draw(&Circle::new((x, y), 4, style)),
        1 => area.draw(&Rectangle::new([(x - 4, y - 4), (x + 4, y + 4)], style)),
        _ => area.draw(&TriangleMarker::new((x, y), 5, style)),
    }?)
}

fn write(area: &Area, words: &str, side: HPos, place: (i32, i32)) -> Result<()> {
    Ok(area.draw_text(words, &TextStyle::from(FONT).pos(Pos::new(side, VPos::Center)), place)?)
}

fn draw_bars(area: &Area, all: &[Series], top: f64, label_width: u32, axis: &str) -> Result<()> {
    let (left, longest) = (label_width as i32, f64::from(PLOT_WIDTH - 60));
    write(area, axis, HPos::Left, (left, 24))?;
    for (index, series) in all.iter().enumerate() {
        let (y, value) = ((54 + LINE_PITCH * index as u32) as i32, series.points[0].1);
        let right = left + (value.unwrap_or(0.0) / top * longest).round() as i32;
        write(area, &series.label, HPos::Right, (left - 8, y))?;
        area.draw(&Rectangle::new([(left, y - 9), (right, y + 9)], COLOURS[0].filled()))?;
        write(area, &value.map_or("overloaded".into(), human::rounded), HPos::Left, (right + 6, y))?;
    }
    Ok(())
}
