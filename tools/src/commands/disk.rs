//! `tactfs disk`.

mod cache;
mod new_disk;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tactfs_fs::control::Request;
use tactfs_fs::report::{DiskState, DiskStatus, Report, Status};
use tactfs_layout::device::Access;
use tactfs_layout::superblock::Format;

use self::new_disk::{NewDisk, check_outside};
use super::status::write_damage;
use crate::disks;
use crate::disks::new_images::NewImages;
use crate::disks::resizing::Resizing;
use crate::output::human;
use crate::{background_work, daemon};

/// Add, remove or replace a disk of a mounted pool.
///
/// Data moves in idle time, and the command waits for it. The work goes on if the command is interrupted, and resumes
/// after a remount.
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  tactfs disk replace /srv/media 1 /dev/sdd")]
pub enum Action {
    /// Add a disk, and move its share of the existing files to it
    #[command(
        after_help = "Example:\n  tactfs disk add /srv/media /dev/sdd\n  tactfs disk add --metadata /srv/media /dev/nvme0n1\n  \
                      tactfs disk add --cache --size 200G /srv/media /var/cache/media.img"
    )]
    Add {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        #[command(flatten)]
        new: NewDisk,
        /// Give it one of the copies of the metadata, and no data. A pool can have two such disks
        #[arg(long)]
        metadata: bool,
        /// A disk of the pool, by its path or number, that shares an enclosure with the new one and can fail with it
        #[arg(long, value_name = "DISK")]
        enclosure: Option<PathBuf>,
        /// Make it the cache, which has copies of the metadata, of small files and of what is played
        #[arg(long, conflicts_with_all = ["metadata", "enclosure"])]
        cache: bool,
        /// How much may be written to the cache in a day [default: a third of its size, and at least 32G]
        #[arg(long, value_name = "SIZE", requires = "cache", allow_hyphen_values = true, value_parser = disks::cache::parse_daily_writes)]
        cache_writes: Option<u64>,
    },
    /// Move everything off a disk, and release it
    #[command(after_help = "Example:\n  tactfs disk remove /srv/media /dev/sdc\n  tactfs disk remove /srv/media cache")]
    Remove {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Its path, its number in `tactfs status`, or `cache`
        disk: PathBuf,
    },
    /// Put a new disk in the place, the role and the enclosure of one that works, has failed or is missing
    #[command(after_help = "Example:\n  tactfs disk replace /srv/media 1 /dev/sdd")]
    Replace {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Its path, or its number in `tactfs status`
        disk: PathBuf,
        #[command(flatten)]
        new: NewDisk,
    },
    /// Keep a disk that is being removed or replaced. Its replacement stays too, until it is removed
    #[command(after_help = "Example:\n  tactfs disk cancel /srv/media /dev/sdc")]
    Cancel {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Its path, or its number in `tactfs status`
        disk: PathBuf,
    },
}

fn number_of(status: &Status, disk: &Path) -> Result<usize> {
    let number = disk.to_str().and_then(|text| text.parse().ok()).filter(|&number| number < status.disks.len());
    number
        .or_else(|| disks::number_in(status, disk))
        .with_context(|| format!("{disk:?} is not a disk of the pool; `tactfs status` lists them"))
}

fn neighbour_of(status: &Status, disk: &Path) -> Result<usize> {
    // The daemon would refuse too, but only after the new disk has been wiped.
    let mut working = status.disks.iter().filter(|disk| disk.state == DiskState::Online);
    let superblock = working.find_map(|disk| disks::search::read_superblock(&disk.name.to_path()).ok()?);
    let is_old = superblock.is_some_and(|superblock| superblock.pool.format == Format::One);
    ensure!(!is_old, "format 1 has no enclosures; unmount, and run `tactfs upgrade`");
    number_of(status, disk)
}

fn take_in(
    directory: &Path,
    status: &Status,
    new: &NewDisk,
    replacing: Option<usize>,
    for_metadata: bool,
    neighbour: Option<usize>,
) -> Result<()> {
    // The daemon would refuse too, but only after the disk has been wiped.
    ensure!(!status.read_only, "{directory:?} is read-only; mount it without ro first");
    ensure!(status.halted.is_none(), "the pool has halted; see `tactfs status`");
    let paths = std::slice::from_ref(&new.path);
    let size = new.size.as_ref().map(|size| size.for_images(paths, new.force)).transpose()?;
    match disks::number_in(status, &new.path) {
        Some(number) if Some(number) != replacing => bail!("{:?} is disk {number} of the pool already", new.path),
        Some(_) if !new.force => bail!("{:?} would replace itself; give --force to destroy what it holds", new.path),
        Some(number) => daemon::ask(directory, &Request::ReleaseDisk { number })?,
        None => {}
    }
    let images = NewImages::for_missing(paths, size)?;
    check_outside(directory, &new.path)?;
    let mut opened = disks::open(paths, Access::ReadWrite)?;
    NewDisk::check_expendable(directory, status, &opened)?;
    let resizing = Resizing::preview(&mut opened, size.filter(|_| new.force));
    let measured = tactfs_mkfs::vet(opened, new.force)?;
    // Without --force it is blank, and a refusal costs nothing.
    for size_bytes in measured.iter().filter(|_| new.force).map(|(named, _)| named.device.size_bytes()) {
        daemon::ask::<()>(directory, &Request::CheckNewDisk { size_bytes, replacing, for_metadata })?;
    }
    let mut measured = resizing.apply(measured)?;
    tactfs_mkfs::measure_remote(&mut measured).context("measuring failed")?;
    for (named, calibration) in measured {
        tactfs_mkfs::wipe(&*named.device).with_context(|| format!("cannot write {:?}", named.path))?;
        if calibration == tactfs_mkfs::assumed() {
            eprintln!(
                "tactfs: {:?} says it rotates, but cannot be measured; it is taken for a 5400 rpm disk",
                named.path
            );
        }
        // The daemon opens it for itself, and needs the lock.
        drop(named.device);
        let path = named.path.into();
        let request = if let Some(neighbour) = neighbour {
            Request::AddDiskBeside { path, calibration, neighbour, for_metadata }
        } else if for_metadata {
            Request::AddMetadataDisk { path, calibration }
        } else {
            Request::AddDisk { path, calibration, replacing }
        };
        if let Err(error) = daemon::ask::<()>(directory, &request) {
            // It may have joined before the failure, and the pool then needs it.
            let is_left_out = |now: Status| now.halted.is_none() && disks::number_in(&now, &new.path).is_none();
            if !daemon::ask::<Status>(directory, &Request::Status).is_ok_and(is_left_out) {
                images.keep();
            }
            return Err(error);
        }
    }
    images.keep();
    Ok(())
}

pub fn run(action: &Action) -> Result<()> {
    let (Action::Add { directory, .. }
    | Action::Remove { directory, .. }
    | Action::Replace { directory, .. }
    | Action::Cancel { directory, .. }) = action;
    let report: Report = daemon::ask(directory, &Request::Status)?;
    let status = report.status.clone();
    match action {
        Action::Add { new, cache: true, cache_writes, .. } => {
            return cache::add(directory, &report, new, *cache_writes);
        }
        Action::Remove { disk, .. } if cache::is_named(&report, disk) => return cache::remove(directory),
        Action::Replace { disk, .. } | Action::Cancel { disk, .. } if cache::is_named(&report, disk) => {
            bail!("the cache has nothing to move; use `tactfs disk remove DIR cache` and `tactfs disk add --cache`")
        }
        Action::Add { new, metadata, enclosure, .. } => {
            let neighbour = enclosure.as_deref().map(|disk| neighbour_of(&status, disk)).transpose()?;
            take_in(directory, &status, new, None, *metadata, neighbour)?
        }
        Action::Remove { disk, .. } => {
            daemon::ask(directory, &Request::RemoveDisk { number: number_of(&status, disk)? })?
        }
        Action::Replace { disk, new, .. } => {
            take_in(directory, &status, new, Some(number_of(&status, disk)?), false, None)?
        }
        Action::Cancel { disk, .. } => {
            daemon::ask(directory, &Request::KeepDisk { number: number_of(&status, disk)? })?
        }
    }

    let (before, status) = (status, background_work::follow(directory)?);
    let out = &mut io::stdout().lock();
    if let Action::Add { new, .. } | Action::Replace { new, .. } = action {
        let has_failed =
            disks::number_in(&status, &new.path).is_some_and(|number| status.disks[number].state != DiskState::Online);
        ensure!(!has_failed, "{:?} failed while it was being filled; `tactfs status` says what to do", new.path);
    }
    if let Some(cause) = &status.work_failure {
        bail!(
            "not all data could be moved: {cause}; put that right, then run `tactfs scrub` to finish, or keep a disk that \
             is leaving with `tactfs disk cancel`"
        );
    }
    if let Some(number) = status
        .disks
        .iter()
        .position(|disk| disk.removing)
        .filter(|_| !matches!(action, Action::Add { .. } | Action::Cancel { .. }))
    {
        // A closed pipe must not pass for success.
        _ = write_damage(out, &status);
        bail!(
            "disk {number} still has data that cannot be read, or that needs another disk which does not work. It leaves \
             the pool once those files are deleted or restored, or can be read again; `tactfs status` names them"
        );
    }
    if let Action::Remove { disk, .. } | Action::Replace { disk, .. } = action {
        let old = before.disks.get(number_of(&before, disk)?).map(|old| old.name.to_path());
        let is_kept = |other: &DiskStatus| other.state == DiskState::Online && Some(other.name.to_path()) == old;
        let has_replaced_itself =
            matches!(action, Action::Replace { new, .. } if disks::number_in(&before, &new.path).is_some());
        ensure!(
            has_replaced_itself || !status.disks.iter().any(is_kept),
            "{disk:?} has stayed in the pool: its removal was cancelled, or another disk has failed; see `tactfs status`"
        );
    }
    Ok(writeln!(out, "Done. The pool has {} disks and {} free.", status.disks.len(), human::size(status.free_bytes))?)
}
