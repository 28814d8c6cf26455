//! `tactfs inspect`.

mod picture;

use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use tactfs_fs::control::Request;
use tactfs_fs::report::Layout;

use crate::daemon;
use crate::output::human::{self, counted};
use crate::output::{json, table, terminal};

/// A longer list would push the picture off a terminal.
const MAX_ROWS_ON_TERMINAL: usize = 12;

/// Draw a file's bit rate and how it is spread over the disks, and list its fragments.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs inspect /srv/media/film.mkv")]
pub struct Arguments {
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Arguments { file, json }: &Arguments) -> Result<()> {
    let ino = file.metadata().with_context(|| format!("cannot inspect {file:?}"))?.ino();
    let layout: Layout = daemon::ask(file, &Request::Inspect { ino })?;
    let out = &mut io::BufWriter::new(io::stdout().lock());
    if *json { json::write(out, &layout) } else { write_layout(out, &layout) }?;
    Ok(out.flush()?)
}

fn write_layout(out: &mut impl Write, layout: &Layout) -> io::Result<()> {
    let (size, count) = (human::size(layout.size_bytes), layout.fragments.len());
    match layout.duration_s {
        Some(duration_s) => {
            let mbit_per_s = if duration_s > 0.0 { layout.size_bytes as f64 * 8e-6 / duration_s } else { 0.0 };
            writeln!(out, "{size}, {duration_s:.1} s at {mbit_per_s:.1} Mbit/s, in {}", counted(count, "fragment"))?;
        }
        None => writeln!(out, "{size}, not timed, in {}", counted(count, "piece"))?,
    }
    if count == 0 {
        return Ok(());
    }
    writeln!(out, "\n{}\n", picture::draw(layout, terminal::columns(&io::stdout())).join("\n"))?;
    if count > MAX_ROWS_ON_TERMINAL && io::stdout().is_terminal() {
        return writeln!(out, "To list all {count} with their places, add `| less`.");
    }
    let rows = layout.fragments.iter().map(|fragment| {
        let places = fragment.copies.iter().map(|copy| format!("disk {} at {}", copy.disk, copy.disk_offset));
        let places = places.collect::<Vec<_>>().join(", ") + if fragment.contiguous { "" } else { " (not contiguous)" };
        let start = fragment.start_s.map_or("-".into(), |start_s| start_s.to_string());
        [start, fragment.offset.to_string(), fragment.length.to_string(), places]
    });
    table::write(out, ["SECOND", "OFFSET", "LENGTH", "PLACE"], rows.collect())
}
