//! A file from left to right: its bit rate as bars, and under them each disk's share of the data as a shade.

use std::collections::BTreeMap;

use ratatui::style::Color;
use tactfs_fs::report::{Fragment, Layout};

use crate::output::human::{self, clock, counted};
use crate::output::terminal;

const CHART_ROWS: usize = 6;
const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const SHADES: [char; 5] = ['·', '░', '▒', '▓', '█'];
const LABEL_COLUMNS: usize = 12;
/// For the labels on the left and the totals on the right.
const MARGIN_COLUMNS: usize = LABEL_COLUMNS + 26;

/// Seconds for a file that is timed, and bytes for any other.
struct Axis {
    length: f64,
    columns: usize,
}

impl Axis {
    /// Adds to each column the part of a fragment's bytes that falls into it.
    fn spread(&self, fragment: &Fragment, sums: &mut [f64]) {
        let (start, length) =
            fragment.start_s.map_or((fragment.offset as f64, fragment.length as f64), |start_s| (start_s, 1.0));
        let [from, to] = [start, start + length].map(|position| position * self.columns as f64 / self.length);
        for (column, sum) in sums.iter_mut().enumerate().take(to.ceil() as usize).skip(from as usize) {
            let overlap = to.min(column as f64 + 1.0) - from.max(column as f64);
            *sum += fragment.length as f64 * if to > from { overlap / (to - from) } else { 1.0 };
        }
    }
}

#[derive(Default)]
struct OnDisk {
    by_column: Vec<f64>,
    bytes: u64,
    runs: usize,
    end: Option<u64>,
}

fn rate_chart(bytes_by_column: &[f64], column_s: f64) -> impl Iterator<Item = String> {
    let peak_bytes = bytes_by_column.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let peak = match peak_bytes * 8.0 / column_s {
        bits_per_s if bits_per_s < 1e6 => format!("{:.0} kbit/s", bits_per_s / 1e3),
        bits_per_s if bits_per_s < 1e8 => format!("{:.1} Mbit/s", bits_per_s / 1e6),
        bits_per_s => format!("{:.0} Mbit/s", bits_per_s / 1e6),
    };
    (0..CHART_ROWS).rev().map(move |row| {
        let eighths = |bytes: &f64| (bytes / peak_bytes * (8 * CHART_ROWS) as f64 - 1e-6).ceil() as usize;
        let bars: String =
            bytes_by_column.iter().map(|bytes| EIGHTHS[eighths(bytes).saturating_sub(8 * row).min(8)]).collect();
        let label = if row == CHART_ROWS - 1 { &peak } else { "" };
        format!("{label:>LABEL_COLUMNS$} {}", terminal::paint(bars.trim_end(), Color::Cyan))
    })
}

/// The lines of the picture, for a page that is `page_columns` wide.
pub fn draw(layout: &Layout, page_columns: usize) -> Vec<String> {
    let room = page_columns.saturating_sub(MARGIN_COLUMNS).clamp(16, 120);
    let seconds = layout.fragments.last().and_then(|last| last.start_s).map(|start_s| start_s as usize + 1);
    let axis = match seconds {
        // A short clip gets whole columns for each second, so that the disks' turns show.
        Some(seconds) if seconds <= room => Axis { length: seconds as f64, columns: room / seconds * seconds },
        Some(seconds) => Axis { length: seconds as f64, columns: room },
        None => Axis { length: layout.size_bytes.max(1) as f64, columns: room },
    };
    let (mut total, mut disks) = (vec![0.0; axis.columns], BTreeMap::<usize, OnDisk>::new());
    for fragment in &layout.fragments {
        axis.spread(fragment, &mut total);
        for copy in &fragment.copies {
            let disk = disks.entry(copy.disk).or_default();
            disk.by_column.resize(axis.columns, 0.0);
            axis.spread(fragment, &mut disk.by_column);
            disk.bytes += fragment.length;
            disk.runs += usize::from(disk.end != Some(copy.disk_offset));
            disk.end = fragment.contiguous.then(|| copy.disk_offset + fragment.length);
        }
    }

    let mut lines = Vec::new();
    if seconds.is_some() {
        lines.extend(rate_chart(&total, axis.length / axis.columns as f64));
    }
    let (start, end) = seconds.map_or(("0", human::size(layout.size_bytes)), |seconds| ("0:00", clock(seconds as u64)));
    lines.push(format!("{:LABEL_COLUMNS$} {start}{end:>1$}", "", axis.columns.saturating_sub(start.len())));
    lines.extend(disks.iter().map(|(number, disk)| {
        let shade = |(here, all): (&f64, &f64)| match here / all {
            share if share > 1e-9 => SHADES[(share * 4.0).round().clamp(1.0, 4.0) as usize],
            _ => SHADES[0],
        };
        let shades: String = disk.by_column.iter().zip(&total).map(shade).collect();
        let (label, size) = (format!("disk {number}"), human::size(disk.bytes));
        format!("{label:>LABEL_COLUMNS$} {shades} {size} in {}", counted(disk.runs, "run"))
    }));
    lines
}
