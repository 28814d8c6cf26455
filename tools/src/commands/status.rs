//! `tactfs status`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use tactfs_fs::control::Request;
use tactfs_fs::report::{DiskState, Status};

use crate::{daemon, text};

/// Show a mounted pool's disks and streams.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs status /srv/media")]
pub struct Arguments {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let status: Status = daemon::ask(&arguments.directory, &Request::Status)?;
    let out = &mut io::stdout().lock();
    Ok(if arguments.json { text::write_json(out, &status) } else { write_status(out, &status) }?)
}

fn write_status(out: &mut impl Write, status: &Status) -> io::Result<()> {
    writeln!(out, "pool:   {}", status.uuid)?;
    match &status.halted {
        Some(cause) => {
            writeln!(out, "state:  halted, because {}", text::printable(cause))?;
            writeln!(out, "action: Files can be read but not changed. Check the disk, then unmount and mount again.")?;
        }
        None => writeln!(out, "state:  online{}", if status.read_only { ", read-only" } else { "" })?,
    }
    writeln!(out, "space:  {} free of {}", text::size(status.free_bytes), text::size(status.size_bytes))?;
    if status.unsettled_files > 0 {
        writeln!(out, "work:   {} files to time or re-cut; `tactfs wait` waits for them", status.unsettled_files)?;
    }

    let disks = status.disks.iter().enumerate().map(|(number, disk)| {
        let state = if disk.state == DiskState::Online { "online" } else { "failed" };
        let (used, size) = (text::size(disk.used_bytes), text::size(disk.size_bytes));
        [number.to_string(), state.into(), used, size, disk.errors.to_string(), text::printable(&disk.name.path)]
    });
    writeln!(out)?;
    text::write_table(out, ["DISK", "STATE", "USED", "SIZE", "ERRORS", "PATH"], disks.collect())?;

    let admitted = status.streams.iter().filter(|stream| stream.admitted).count();
    let (refused, glitches) = (status.streams.len() - admitted, status.glitches);
    writeln!(
        out,
        "\n{admitted} streams admitted, {refused} served without a guarantee; {glitches} glitches since mounting"
    )?;
    let streams = status.streams.iter().map(|stream| {
        let rate = format!("{:.1}", stream.bits_per_s as f64 / 1e6);
        let admitted = if stream.admitted { "yes" } else { "no" };
        [admitted.into(), rate, stream.glitches.to_string(), text::printable(&stream.name.path)]
    });
    if status.streams.is_empty() {
        Ok(())
    } else {
        text::write_table(out, ["ADMITTED", "MBIT/S", "GLITCHES", "PATH"], streams.collect())
    }
}
