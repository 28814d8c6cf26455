//! What each thing that is wrong with a pool means, and what to do about it.

use std::path::Path;

use tactfs_fs::report::{DiskState, DiskStatus, Reach, Status};

use super::health::{is_out, is_rebuilding, refused_streams};
use crate::output::escape;
use crate::output::human::{self, counted};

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
    reach: &'a Reach,
    /// As a word of a command.
    directory: String,
}

/// The most urgent comes first. There is always one.
pub fn all(status: &Status, reach: &Reach, directory: &Path) -> Vec<Advice> {
    let adviser = Adviser { status, reach, directory: escape::shell_word(directory) };
    if reach.taken_over {
        return adviser.taken_over().into_iter().collect();
    }
    let of_disks = |judge: fn(&Adviser<'_>, usize, &DiskStatus) -> Option<Advice>| {
        status.disks.iter().enumerate().map(|(number, disk)| judge(&adviser, number, disk)).collect()
    };
    let found: [Vec<Option<Advice>>; 5] = [
        vec![adviser.waiting(), adviser.halted()],
        of_disks(|adviser, number, disk| adviser.out(number, disk)),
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

    fn has_disks_out(&self) -> bool {
        self.status.disks.iter().any(|disk| disk.state != DiskState::Online)
    }

    /// No command can change the pool meanwhile, and unmounting loses what is still in memory.
    fn waiting(&self) -> Option<Advice> {
        let sole = self.sole_metadata_disk().filter(|&number| is_out(&self.status.disks[number]));
        let what = match sole {
            Some(number) => format!("disk {number}, which is out and has the only copy of the metadata"),
            None if self.reach.waiting => "disks that are out".into(),
            None => return None,
        };
        advice(
            format!(
                "The pool is waiting for {what}. Nothing is lost so far: new data is kept in memory, and programs wait \
                 or get errors."
            ),
            "Check the cables and the power, and do not unmount: the pool goes on by itself. If they stay dead, copy out \
             what can still be read before you unmount.",
            None,
        )
    }

    fn taken_over(&self) -> Option<Advice> {
        let cause = escape::printable(self.status.halted.as_ref()?);
        advice(
            format!("This host no longer uses the disks: {cause}. They keep all that had been synced here."),
            "Unmount it here. Mount it again only when the other host has unmounted it.",
            self.command("umount", ""),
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

    fn out(&self, number: usize, disk: &DiskStatus) -> Option<Advice> {
        (is_out(disk) && self.sole_metadata_disk() != Some(number)).then_some(())?;
        let (health, replace) =
            (self.reach.disk_health.get(number).cloned().unwrap_or_default(), format!(" {number} NEW"));
        if let Some(left_s) = health.back_in_s.filter(|&left_s| left_s > 0) {
            let meaning = format!(
                "Disk {number} keeps dropping out. It can be read now, and gets new data again in {}.",
                human::clock(left_s)
            );
            let action = "Check its cable and its power. If this goes on, replace it with another disk, NEW:";
            return self.change(meaning, action, "disk replace", &replace);
        }
        let mut meaning = match &health.trouble {
            _ if disk.state == DiskState::Missing => format!("Disk {number} is missing."),
            Some(trouble) => format!("Disk {number} is out: {}.", escape::printable(trouble)),
            None => format!("Disk {number} is out."),
        };
        meaning.extend(health.refusal.iter().map(|refusal| format!(" {}.", escape::printable(refusal))));
        if self.reach.waiting {
            return advice(meaning, "Connect it again. It is taken back by itself, under any name.", None);
        }
        let out = self.status.disks.iter().filter(|disk| disk.holds_data && disk.state != DiskState::Online).count();
        let cost = match (disk.holds_data, usize::from(self.status.copies)) {
            (false, _) => "It holds only metadata, of which there is another copy.",
            (true, copies) if out < copies => "Protected files are whole, but may not survive the loss of another.",
            (true, 2..) => "What is only on disks that are out cannot be read until one is back, but is not lost.",
            (true, _) => {
                "What is only there, likely part of every film, cannot be read until it is back, but is not lost."
            }
        };
        let action = "Check its cable and its power: it is taken back by itself when it turns up, under any name. If it was \
                      there all along, mount again with it. Only if it is dead, replace it with another disk, NEW:";
        self.change(format!("{meaning} {cost}"), action, "disk replace", &replace)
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
        // Earlier releases marked files whose disk was out, and a survey has yet to tell those apart.
        if self.status.work.is_some() && !self.reach.waiting {
            let meaning = format!("{files}, listed below, could not be read when last tried.");
            return advice(meaning, "Leave them until the work under way has ended:", self.command("wait", ""));
        } else if self.has_disks_out() {
            let meaning = format!("{files}, listed below, could not be read when last tried.");
            return advice(meaning, "Leave them until the disks that are out are back, or have been replaced.", None);
        }
        let meaning = format!("Data has been lost from {files}, listed below. Reading the lost parts gives an error.");
        self.change(meaning, "Restore them from a backup, or delete them. Then look for more:", "scrub", "")
    }

    fn unfinished(&self) -> Option<Advice> {
        self.status.work.is_none().then_some(())?;
        let is_stranded = |disk: &DiskStatus| disk.removing && disk.state != DiskState::Online;
        if let Some(number) =
            self.status.disks.iter().position(is_stranded).filter(|_| self.reach.unreachable_count > 0)
        {
            return advice(
                format!("Disk {number} is out, and stays in the pool while it has the only copy of some data."),
                "Connect it again, and it is emptied by itself. If it is dead, it leaves once the files listed below have \
                 been restored from a backup.",
                None,
            );
        }
        let meaning = match (&self.status.work_failure, self.status.disks.iter().position(|disk| disk.removing)) {
            (Some(cause), _) => format!("Some files could not be checked or moved: {}.", escape::printable(cause)),
            (None, Some(number)) => format!("Disk {number} stays in the pool while it has the only copy of some data."),
            (None, None) => return None,
        };
        self.change(meaning, "Put that right, then finish the work:", "scrub", "")
    }

    fn rebuilding(&self) -> Option<Advice> {
        (is_rebuilding(self.status) && !self.reach.waiting).then_some(())?;
        advice(
            "Data is being copied to where it belongs, in idle time. The pool can be used meanwhile.",
            "Leave all disks connected until that is done. To follow it:",
            self.command("wait", ""),
        )
    }

    fn ailing(&self, number: usize, disk: &DiskStatus) -> Option<Advice> {
        (disk.state == DiskState::Online && !disk.removing).then_some(())?;
        if disk.errors > 0 {
            let total = self.reach.disk_health.get(number).map(|health| health.total_errors);
            let total = total.filter(|&total| total > disk.errors).map(|total| format!(", and {total} in all"));
            let errors = counted(disk.errors as usize, "error");
            let meaning = format!("Disk {number} has had {errors} since mounting{}.", total.unwrap_or_default());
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
