//! `tactfs status`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use tactfs_fs::control::Request;
use tactfs_fs::report::{DiskState, Status};

use crate::{daemon, progress, text};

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

/// The pool's condition in a word or two, and what to do about it.
fn condition(status: &Status) -> (String, Option<String>) {
    let lost = status.disks.iter().position(|disk| disk.state != DiskState::Online && !disk.removing);
    let (state, action) = match (&status.halted, lost) {
        (Some(cause), _) => (
            format!("halted, because {}", text::printable(cause)),
            "Files can be read but not changed. Check the disks, then unmount and mount again.".into(),
        ),
        (_, Some(number)) => (
            "degraded".into(),
            format!("Reconnect disk {number} and mount again, or run `tactfs disk replace DIR {number} NEW`."),
        ),
        _ if status.damaged_count > 0 => {
            ("damaged".into(), "Restore the files listed below from a backup, or delete them.".into())
        }
        _ => return ("online".into(), None),
    };
    (state, Some(action))
}

pub fn write_damage(out: &mut impl Write, status: &Status) -> io::Result<()> {
    if status.damaged_count > 0 {
        writeln!(out, "\nParts of these files cannot be read:")?;
    }
    status.damaged.iter().try_for_each(|file| writeln!(out, "  {}", text::printable(&file.path)))?;
    let unlisted = status.damaged_count.saturating_sub(status.damaged.len());
    if unlisted > 0 { writeln!(out, "  and {unlisted} more") } else { Ok(()) }
}

fn write_status(out: &mut impl Write, status: &Status) -> io::Result<()> {
    writeln!(out, "pool:   {}", status.uuid)?;
    let (state, action) = condition(status);
    writeln!(out, "state:  {state}{}", if status.read_only { ", read-only" } else { "" })?;
    action.map_or(Ok(()), |action| writeln!(out, "action: {action}"))?;
    status.work.as_ref().map_or(Ok(()), |work| writeln!(out, "work:   {}", progress::describe(work)))?;
    writeln!(out, "space:  {} free of {}", text::size(status.free_bytes), text::size(status.size_bytes))?;
    if status.unsettled_files > 0 {
        writeln!(out, "work:   {} files to time or re-cut; `tactfs wait` waits for them", status.unsettled_files)?;
    }

    let disks = status.disks.iter().enumerate().map(|(number, disk)| {
        let state = format!("{:?}{}", disk.state, if disk.removing { ", being removed" } else { "" }).to_lowercase();
        let (used, size) = (text::size(disk.used_bytes), text::size(disk.size_bytes));
        [number.to_string(), state, used, size, disk.errors.to_string(), text::printable(&disk.name.path)]
    });
    writeln!(out)?;
    text::write_table(out, ["DISK", "STATE", "USED", "SIZE", "ERRORS", "PATH"], disks.collect())?;

    write_damage(out, status)?;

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
