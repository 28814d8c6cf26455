//! `tactfs inspect`.

use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use tactfs_fs::control::Request;
use tactfs_fs::report::Layout;

use crate::{daemon, text};

/// Show a file's playing time, and where its fragments lie.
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
    if *json { text::write_json(out, &layout) } else { write_layout(out, &layout) }?;
    Ok(out.flush()?)
}

fn write_layout(out: &mut impl Write, layout: &Layout) -> io::Result<()> {
    let (size, count) = (text::size(layout.size_bytes), layout.fragments.len());
    match layout.duration_s {
        Some(duration_s) => {
            let mbit_per_s = layout.size_bytes as f64 * 8e-6 / duration_s;
            writeln!(out, "{size}, {duration_s:.1} s at {mbit_per_s:.1} Mbit/s, in {count} fragments\n")?;
        }
        None => writeln!(out, "{size}, not timed, in {count} pieces\n")?,
    }
    let rows = layout.fragments.iter().map(|fragment| {
        let places = fragment.copies.iter().map(|copy| format!("disk {} at {}", copy.disk, copy.disk_offset));
        let places = places.collect::<Vec<_>>().join(", ") + if fragment.contiguous { "" } else { " (not contiguous)" };
        let start = fragment.start_s.map_or("-".into(), |start_s| start_s.to_string());
        [start, fragment.offset.to_string(), fragment.length.to_string(), places]
    });
    text::write_table(out, ["SECOND", "OFFSET", "LENGTH", "PLACE"], rows.collect())
}
