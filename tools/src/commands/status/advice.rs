//! What each thing that is wrong with a pool means, and what to do about it.

use std::path::Path;

use tactfs_fs::report::{DiskState, DiskStatus, Status};

use super::health::{is_lost, is_rebuilding, refused_streams};
use crate::output::escape;
use crate::output::human::counted;

const NEARLY_FULL_PERCENT: u64 = 5;
/// Only spinning disks are judged by this. The time of a fast device is mostly the machine's, and swings with its load.
const SLOW_FACTOR: f64 = 2.0;

pub struct Advice {
    pub meaning: String,
    pub action: String,
    /// Ready to be pasted, but for `NEW`.
    pub command: Option<String>,
}

fn advice(meaning: impl Into<String>, action: impl Into<String>, command: Option<String>) -> Option<Advice> {
    Some(Advice { meaning: meaning.into(), action: action.into(), command })
}

struct Adviser<'a> {
    status: &'a Status,
    /// As a word of a command.
    directory: String,
}

/// The most urgent comes first. There is always one.
pub fn all(status: &Status, directory: &Path) -> Vec<Advice> {
    let adviser = Adviser { status, directory: escape::shell_word(directory) };
    let of_disks = |judge: fn(&Adviser<'_>, usize, &DiskStatus) -> Option<Advice>| {
        status.disks.iter().enumerate().map(|(number, disk)| judge(&adviser, number, disk)).collect()
    };
    let found: [Vec<Option<Advice>>; 5] = [
        vec![adviser.lost_sole_metadata_disk(), adviser.halted()],
        of_disks(|adviser, number, disk| adviser.lost(number, disk)),
        vec![adviser.lost_metadata(), adviser.damaged(), adviser.unfinished(), adviser.rebuilding()],
        of_disks(|adviser, number, disk| adviser.ailing(number, disk)),
        vec![adviser.nearly_full(), adviser.refusing()],
    ];
    let found: Vec<Advice> = found.into_iter().flatten().flatten().collect();
    if found.is_empty() { adviser.healthy().into_iter().collect() } else { found }
}

impl Adviser<'_> {
    fn command(&self, verb: &str, rest: &str) -> Option<String> {
        Some(format!("tactfs {verb} {}{rest}", self.directory))
    }

    /// For a command that changes the pool, which must be writable first.
    fn change(&self, meaning: String, action: &str, verb: &str, rest: &str) -> Option<Advice> {
        let precondition = match self.status {
            Status { halted: Some(_), .. } => "Mount the pool again first. ",
            Status { read_only: true, .. } => "Mount the pool without `ro` first. ",
            _ => "",
        };
        advice(meaning, format!("{precondition}{action}"), self.command(verb, rest))
    }

    /// The number of the disk that holds the only copy of the metadata and nothing else, if the pool was made so.
    fn sole_metadata_disk(&self) -> Option<usize> {
        let mut holders = self.status.disks.iter().enumerate().filter(|(_, disk)| disk.holds_metadata);
        holders.next().filter(|(_, disk)| !disk.holds_data && holders.next().is_none()).map(|(number, _)| number)
    }

    /// There is nothing to fill a replacement from, and unmounting loses what is still in memory.
    fn lost_sole_metadata_disk(&self) -> Option<Advice> {
        let number = self.sole_metadata_disk().filter(|&number| is_lost(&self.status.disks[number]))?;
        advice(
            format!(
                "Disk {number} has failed. It has the only copy of the metadata, and the pool cannot mount without it."
            ),
            "Before unmounting, copy out what can still be read. If the disk stays dead, restore from a backup.",
            None,
        )
    }

    fn halted(&self) -> Option<Advice> {
        let cause = escape::printable(self.status.halted.as_ref()?);
        advice(
            format!("The pool has halted: {cause}. Files can be read but not changed. The disks keep the last commit."),
            "Check the disks, their cables and the kernel's log. Then unmount, and mount again:",
            self.command("umount", ""),
        )
    }

    fn lost(&self, number: usize, disk: &DiskStatus) -> Option<Advice> {
        (is_lost(disk) && self.sole_metadata_disk() != Some(number)).then_some(())?;
        let event = if disk.state == DiskState::Missing { "is missing" } else { "has failed" };
        let is_only_loss = self.status.disks.iter().filter(|disk| disk.state != DiskState::Online).count() == 1;
        let cost = match (disk.holds_data, self.status.copies) {
            (false, _) => "It held only metadata, which now has no spare copy.",
            (true, 2..) if is_only_loss => "Files with two copies are whole, but may not survive the loss of another.",
            (true, 2..) => "What had both its copies on disks that are out cannot be read.",
            (true, _) => "What had its only copy there cannot be read, which is likely to be part of every film.",
        };
        let action = "If it was only disconnected, connect it and mount again. If not, replace it with the disk NEW:";
        self.change(format!("Disk {number} {event}. {cost}"), action, "disk replace", &format!(" {number} NEW"))
    }

    fn lost_metadata(&self) -> Option<Advice> {
        (self.status.lost_metadata_pages > 0).then_some(())?;
        let present = self.status.disks.iter().filter(|disk| disk.state != DiskState::Missing);
        let disks: Vec<String> = present.map(|disk| escape::shell_word(&disk.name.to_path())).collect();
        let (action, flag) = if self.status.disks.iter().all(|disk| disk.state == DiskState::Online) {
            ("Copy out what you cannot afford to lose. Then unmount, and repair:", "--repair")
        } else {
            (
                "Repairing needs every disk. If one is gone for good, copy the rest to the new directory NEW:",
                "--salvage NEW",
            )
        };
        advice(
            "Some metadata has no good copy, so some names or files cannot be reached.",
            action,
            self.command("umount", &format!(" && tactfs fsck {flag} {}", disks.join(" "))),
        )
    }

    fn damaged(&self) -> Option<Advice> {
        (self.status.damaged_count > 0).then_some(())?;
        let files = counted(self.status.damaged_count, "file");
        let meaning = format!("Data has been lost from {files}, listed below. Reading the lost parts gives an error.");
        self.change(meaning, "Restore them from a backup, or delete them. Then look for more:", "scrub", "")
    }

    fn unfinished(&self) -> Option<Advice> {
        self.status.work.is_none().then_some(())?;
        let meaning = match (&self.status.work_failure, self.status.disks.iter().position(|disk| disk.removing)) {
            (Some(cause), _) => format!("Some files could not be checked or moved: {}.", escape::printable(cause)),
            (None, Some(number)) => format!("Disk {number} stays in the pool while it has the only copy of some data."),
            (None, None) => return None,
        };
        self.change(meaning, "Put that right, then finish the work:", "scrub", "")
    }

    fn rebuilding(&self) -> Option<Advice> {
        is_rebuilding(self.status).then_some(())?;
        advice(
            "Data is being copied to where it belongs, in idle time. The pool can be used meanwhile.",
            "Leave all disks connected until that is done. To follow it:",
            self.command("wait", ""),
        )
    }

    fn ailing(&self, number: usize, disk: &DiskStatus) -> Option<Advice> {
        (disk.state == DiskState::Online && !disk.removing).then_some(())?;
        if disk.errors > 0 {
            let meaning = format!("Disk {number} has had {} since mounting.", counted(disk.errors as usize, "error"));
            return self.change(meaning, "Replace it if the count keeps growing. To check all data:", "scrub", "");
        }
        (disk.rotational && disk.slowdown >= SLOW_FACTOR).then_some(())?;
        let meaning = format!(
            "Disk {number} takes {:.1} times as long as when it was measured, so fewer streams are admitted.",
            disk.slowdown
        );
        let action = "See that nothing else uses the drive. If it stays slow, replace it with the disk NEW:";
        self.change(meaning, action, "disk replace", &format!(" {number} NEW"))
    }

    fn nearly_full(&self) -> Option<Advice> {
        (self.status.free_bytes < self.status.size_bytes / 100 * NEARLY_FULL_PERCENT).then_some(())?;
        let meaning = "The pool is nearly full. New files may be laid out badly, and writes fail once it is full.";
        self.change(meaning.into(), "Delete files, or add the disk NEW:", "disk add", " NEW")
    }

    fn refusing(&self) -> Option<Advice> {
        let refused = Some(refused_streams(self.status)).filter(|&refused| refused > 0)?;
        advice(
            format!(
                "There is no room for {}, which may stall. Admitted ones are unaffected.",
                counted(refused, "stream")
            ),
            "If streams keep the disks busy, add a disk. If not, mount with a larger `cache=`. To see which:",
            self.command("top", ""),
        )
    }

    fn healthy(&self) -> Option<Advice> {
        let meaning = "All disks work, and no file is known to be damaged.";
        if self.status.read_only || self.status.work.is_some() {
            return advice(meaning, "None is needed.", None);
        }
        advice(meaning, "None is needed. Once a month, check all data:", self.command("scrub", ""))
    }
}

#[cfg(test)]
mod tests;
