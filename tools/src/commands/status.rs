//! `tactfs status`.

mod advice;
mod cache;
pub mod health;
pub mod reading;
#[cfg(test)]
pub mod sample;
mod stalls;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use tactfs_fs::control::Request;
use tactfs_fs::report::{DiskStatus, PathText, Reach, Report, Status};

use self::health::Health;
use crate::output::human::{self, counted};
use crate::output::{escape, json, table, terminal};
use crate::{background_work, daemon};

const LABEL_COLUMNS: usize = 8;
const PARAGRAPH_COLUMNS: usize = 71;

/// Show a mounted pool's condition, what it means and what to do, then its disks and streams.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tactfs status /srv/media")]
pub struct Arguments {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Arguments { directory, json }: &Arguments) -> Result<()> {
    let (mount, _) = daemon::mount_of(directory)?;
    let report: Report = daemon::ask(directory, &Request::Status)?;
    let out = &mut io::stdout().lock();
    Ok(if *json { json::write(out, &report) } else { write_status(out, &report, &mount.directory) }?)
}

pub fn write_damage(out: &mut impl Write, status: &Status) -> io::Result<()> {
    write_files(out, "Parts of these files cannot be read:", &status.damaged, status.damaged_count)
}

fn write_files(out: &mut impl Write, heading: &str, files: &[PathText], count: usize) -> io::Result<()> {
    if count > 0 {
        writeln!(out, "\n{heading}")?;
    }
    files.iter().try_for_each(|file| writeln!(out, "  {}", escape::printable(&file.path)))?;
    let unlisted = count.saturating_sub(files.len());
    if unlisted > 0 { writeln!(out, "  and {unlisted} more") } else { Ok(()) }
}

pub fn disk_state(disk: &DiskStatus) -> String {
    format!("{:?}{}", disk.state, if disk.removing { ", being removed" } else { "" }).to_lowercase()
}

pub fn describe_space(status: &Status) -> String {
    format!("{} free of {}", human::size(status.free_bytes), human::size(status.size_bytes))
}

fn write_paragraph(out: &mut impl Write, mut label: &str, paragraph: &str) -> io::Result<()> {
    let mut lines: Vec<String> = Vec::new();
    for word in paragraph.split(' ') {
        match lines.last_mut().filter(|line| line.len() + word.len() < PARAGRAPH_COLUMNS) {
            Some(line) => line.extend([" ", word]),
            None => lines.push(word.into()),
        }
    }
    lines.iter().try_for_each(|line| writeln!(out, "{:LABEL_COLUMNS$}{line}", std::mem::take(&mut label)))
}

fn write_status(
    out: &mut impl Write,
    Report { status, reach, parity, stalls, cache }: &Report,
    directory: &Path,
) -> io::Result<()> {
    let health = Health::of(status);
    let label = status.label.as_ref().map(|label| format!(" ({})", escape::printable(label))).unwrap_or_default();
    writeln!(out, "pool:   {}{label}", status.uuid)?;
    let access = if status.read_only { ", read-only" } else { "" };
    writeln!(out, "state:  {}{access}", terminal::paint(health.word(), health.colour()))?;
    for advice in advice::all(status, reach, directory) {
        write_paragraph(out, "status:", &advice.meaning)?;
        write_paragraph(out, "action:", &advice.action)?;
        advice.command.iter().try_for_each(|command| writeln!(out, "{:LABEL_COLUMNS$}  {command}", ""))?;
    }
    status.work.iter().try_for_each(|work| writeln!(out, "work:   {}", background_work::describe(work)))?;
    if status.unsettled_files > 0 {
        writeln!(out, "work:   {}", background_work::describe_unsettled(status))?;
    }
    let with_parity = ["", ", with one parity", ", with two parities"].get(usize::from(*parity)).unwrap_or(&"");
    writeln!(out, "space:  {}{with_parity}", describe_space(status))?;
    if let Some(cache) = cache {
        writeln!(out, "cache:  {}", escape::printable(&cache.name.path))?;
        write_paragraph(out, "", &cache::describe(cache))?;
    }
    writeln!(out)?;
    write_disks(out, status)?;
    write_sleep(out, reach)?;
    write_damage(out, status)?;
    let heading = "Parts of these files are on disks that are out, and can be read again once those are back:";
    write_files(out, heading, &reach.unreachable, reach.unreachable_count)?;
    write_streams(out, status)?;
    stalls::write(out, stalls)
}

fn write_disks(out: &mut impl Write, status: &Status) -> io::Result<()> {
    let rows = status.disks.iter().enumerate().map(|(number, disk)| {
        let (used, size) = (human::size(disk.used_bytes), human::size(disk.size_bytes));
        let roles = [(disk.holds_data, "data"), (disk.holds_metadata, "metadata")];
        let roles: Vec<_> = roles.into_iter().filter_map(|(holds, role)| holds.then_some(role)).collect();
        let path = escape::printable(&disk.name.path);
        [number.to_string(), disk_state(disk), used, size, disk.errors.to_string(), roles.join("+"), path]
    });
    table::write(out, ["DISK", "STATE", "USED", "SIZE", "ERRORS", "HOLDS", "PATH"], rows.collect())
}

fn write_sleep(out: &mut impl Write, Reach { disk_health, .. }: &Reach) -> io::Result<()> {
    let disks = || disk_health.iter().enumerate();
    let resting = disks()
        .filter(|(_, disk)| disk.resting)
        .map(|(number, disk)| format!("{number} for {}", human::clock(disk.idle_s as u64)));
    let waking = disks().filter(|(_, disk)| disk.waking).map(|(number, _)| number.to_string());
    for (label, disks) in [("rest:", Vec::from_iter(resting)), ("waking:", Vec::from_iter(waking))] {
        if !disks.is_empty() {
            write_paragraph(out, label, &format!("disk {}", disks.join(", disk ")))?;
        }
    }
    Ok(())
}

fn write_streams(out: &mut impl Write, status: &Status) -> io::Result<()> {
    let refused = health::refused_streams(status);
    let (admitted, glitches) = (counted(status.streams.len() - refused, "stream"), status.glitches);
    writeln!(out, "\n{admitted} admitted, {refused} served without a guarantee; {glitches} glitches since mounting")?;
    let rows = status.streams.iter().map(|stream| {
        let rate = format!("{:.1}", stream.bits_per_s as f64 / 1e6);
        let admitted = if stream.admitted { "yes" } else { "no" };
        [admitted.into(), rate, stream.glitches.to_string(), escape::printable(&stream.name.path)]
    });
    if status.streams.is_empty() {
        Ok(())
    } else {
        table::write(out, ["ADMITTED", "MBIT/S", "GLITCHES", "PATH"], rows.collect())
    }
}
