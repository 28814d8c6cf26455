//! What `top` shows, as lines.

use std::cmp::Reverse;
use std::path::Path;

use ratatui::style::Color;
use ratatui::text::{Line, Span};
use tactfs_fs::report::{ByClass, DiskState, StreamStatus};

use super::activity::Activity;
use super::grid::Column::{Figures, Words};
use super::grid::{self, Column};
use crate::background_work;
use crate::commands::status::health::{Health, refused_streams};
use crate::commands::status::{describe_space, disk_state};
use crate::output::escape;
use crate::output::human::clock;
use crate::output::terminal::tint;

/// In the order of `ByClass::named`. The marks differ, so that the bars can be read without colour.
const MARKS: [(&str, Color); 5] =
    [("█", Color::Green), ("▓", Color::Cyan), ("▒", Color::Magenta), ("░", Color::Yellow), ("+", Color::Blue)];
const IDLE: &str = "·";
const PLAIN_BAR_CELLS: usize = 50;
const MIN_NAME_COLUMNS: usize = 16;
const STREAM_COLUMNS: [Column; 7] = [
    Words("STREAM"),
    Words("READER"),
    Figures("PID"),
    Figures("MBIT/S"),
    Figures("POSITION"),
    Figures("BUFFER"),
    Figures("GLITCHES"),
];
/// The order in which those give way to the file's name.
const FIRST_TO_GO: [usize; 5] = [2, 3, 4, 1, 5];

pub struct Page {
    pub lines: Vec<Line<'static>>,
    /// The line that heads the streams, if there are any.
    pub stream_heading: Option<usize>,
}

impl Page {
    /// With no `width`, nothing is shortened.
    pub fn new(directory: &Path, activity: &Activity, width: Option<usize>) -> Self {
        let mut lines = summary(directory, activity, width);
        lines.push(Line::default());
        lines.extend(disks(activity, width));
        lines.extend([legend(activity), Line::default()]);
        let stream_heading = (!activity.status.streams.is_empty()).then_some(lines.len());
        match stream_heading {
            Some(_) => lines.extend(streams(&activity.status.streams, width)),
            None => lines.push("Nothing is playing or recording.".into()),
        }
        Self { lines, stream_heading }
    }
}

fn alarming(text: String, is_alarming: bool) -> Span<'static> {
    if is_alarming { Span::styled(text, tint(Color::Red)) } else { text.into() }
}

fn milliseconds(seconds: f64) -> String {
    let decimals = if seconds < 1e-3 { 2 } else { usize::from(seconds < 1e-2) };
    format!("{:.decimals$} ms", seconds * 1e3)
}

fn summary(directory: &Path, activity: &Activity, width: Option<usize>) -> Vec<Line<'static>> {
    let Activity { status, room, small_reads, .. } = activity;
    let (health, refused) = (Health::of(status), refused_streams(status));
    let name = grid::keep_end(escape::printable(&directory.to_string_lossy()), width.map_or(usize::MAX, |all| all / 3));
    let hint = if health == Health::Online { "" } else { " (see `tactfs status`)" };
    let pool = vec![
        format!("{name} is ").into(),
        Span::styled(health.word(), tint(health.colour())),
        format!("{hint}, {}", describe_space(status)).into(),
    ];
    let streams = vec![
        format!("{} admitted, ", status.streams.len() - refused).into(),
        alarming(format!("{refused} refused"), refused > 0),
        ", ".into(),
        alarming(format!("{} glitches", status.glitches), status.glitches > 0),
        (room.as_ref())
            .map(|room| format!("; room for {} more of {:.1} Mbit/s", room.streams, room.bits_per_s as f64 / 1e6))
            .unwrap_or_default()
            .into(),
    ];
    let small_reads = small_reads.as_ref().map_or("none lately".into(), |reads| {
        let [half, most] = reads.percentiles_s.map(|under_s| under_s.map_or("ages".into(), milliseconds));
        format!("{:.1} a second, mean {}; half under {half}, 99% under {most}", reads.per_s, milliseconds(reads.mean_s))
    });
    let mut rows = vec![("Pool", pool), ("Streams", streams), ("Small reads", vec![small_reads.into()])];
    rows.extend(status.work.iter().map(|work| ("Work", vec![background_work::describe(work).into()])));
    let line = |(label, spans): (&'static str, Vec<Span<'static>>)| {
        [grid::heading(label), " ".repeat(13 - label.len()).into()].into_iter().chain(spans).collect()
    };
    rows.into_iter().map(line).collect()
}

/// Rounds the running total, so that the parts add up to the whole.
fn bar(shares: [f64; 5], cells: usize) -> Vec<Span<'static>> {
    let (mut total, mut drawn, mut spans) = (0.0, 0, Vec::new());
    for (share, (mark, colour)) in shares.into_iter().zip(MARKS) {
        total += share;
        let end = ((total * cells as f64).round() as usize).clamp(drawn, cells);
        spans.push(Span::styled(mark.repeat(end - drawn), tint(colour)));
        drawn = end;
    }
    spans.push(Span::styled(IDLE.repeat(cells - drawn), tint(Color::DarkGray)));
    spans
}

fn disks(activity: &Activity, width: Option<usize>) -> Vec<Line<'static>> {
    let rows = activity.status.disks.iter().zip(&activity.disks).enumerate().map(|(number, (disk, rates))| {
        vec![
            number.to_string().into(),
            alarming(disk_state(disk), disk.state != DiskState::Online),
            format!("{:.1}", rates.read_bytes_per_s / 1e6).into(),
            format!("{:.1}", rates.written_bytes_per_s / 1e6).into(),
            format!("{:.0}%", 100.0 * rates.shares.iter().sum::<f64>()).into(),
        ]
    });
    let columns = [Words("DISK"), Words("STATE"), Figures("READ MB/S"), Figures("WRITE MB/S"), Figures("BUSY")];
    let mut lines = grid::lay_out(&columns, rows.collect());
    let cells = width.map_or(PLAIN_BAR_CELLS, |width| width.saturating_sub(lines[0].width()).min(100));
    lines[0].push_span(grid::heading("TIME BY CLASS"));
    lines[1..].iter_mut().zip(&activity.disks).for_each(|(line, rates)| line.extend(bar(rates.shares, cells)));
    lines
}

/// With each class's share of all the disks' time.
fn legend(activity: &Activity) -> Line<'static> {
    let classes = ByClass::default().named().into_iter().zip(MARKS).enumerate();
    let entries = classes.flat_map(|(class, ((name, _), (mark, colour)))| {
        let share = activity.disks.iter().map(|disk| disk.shares[class]).sum::<f64>() / activity.disks.len() as f64;
        [Span::styled(mark, tint(colour)), format!(" {name} {:.0}%  ", 100.0 * share).into()]
    });
    entries.collect()
}

fn stream_cells(stream: &StreamStatus) -> [Span<'static>; 7] {
    let known = |cell: Option<String>| Span::raw(cell.unwrap_or("-".into()));
    let duration = stream.duration_s.filter(|_| !stream.recording).map(|end_s| format!("/{}", clock(end_s as u64)));
    [
        match (stream.admitted, stream.recording) {
            (false, _) => alarming("refused".into(), true),
            (true, true) => "recording".into(),
            (true, false) => "playing".into(),
        },
        known(stream.program.as_ref().map(|program| grid::keep_end(escape::printable(program), 15))),
        known(stream.pid.map(|pid| pid.to_string())),
        format!("{:.1}", stream.bits_per_s as f64 / 1e6).into(),
        known(stream.position_s.map(|position_s| clock(position_s as u64) + &duration.unwrap_or_default())),
        known(stream.buffer_s.map(|buffer_s| format!("{buffer_s:.1} s"))),
        alarming(stream.glitches.to_string(), stream.glitches > 0),
    ]
}

/// Those in trouble come first, since there may be more than fit.
fn streams(streams: &[StreamStatus], width: Option<usize>) -> Vec<Line<'static>> {
    let mut streams: Vec<&StreamStatus> = streams.iter().collect();
    streams.sort_by_key(|stream| (stream.admitted, Reverse(stream.glitches), &stream.name.path));
    fn without<T>(cells: [T; 7], gone: &[usize]) -> Vec<T> {
        cells.into_iter().enumerate().filter(|(column, _)| !gone.contains(column)).map(|(_, cell)| cell).collect()
    }
    let (mut lines, mut room) = (Vec::new(), 0);
    for gone in (0..=FIRST_TO_GO.len()).map(|count| &FIRST_TO_GO[..count]) {
        let rows = streams.iter().map(|stream| without(stream_cells(stream), gone));
        lines = grid::lay_out(&without(STREAM_COLUMNS, gone), rows.collect());
        room = width.map_or(usize::MAX, |width| width.saturating_sub(lines[0].width()));
        if room >= MIN_NAME_COLUMNS {
            break;
        }
    }
    lines[0].push_span(grid::heading("FILE"));
    for (line, stream) in lines[1..].iter_mut().zip(streams) {
        line.push_span(grid::keep_end(escape::printable(&stream.name.path), room));
    }
    lines
}
