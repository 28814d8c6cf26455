//! Opening the disks named on a command line.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use tactfs_fs::control::{Client, Request};
use tactfs_fs::mount_table;
use tactfs_fs::report::Status;
use tactfs_layout::assembly::{Absence, Assembly, AssemblyError, NamedDevice, assemble, is_partition_of_member};
use tactfs_layout::device::{Access, FileDevice, Identity, OpenError, identity};
use tactfs_layout::lease::{self, Lease, Stillness};

use super::pool_name::PoolName;
use super::search::{discover, read_superblock};
use super::{cache, holder, partitions, tables};
use crate::output::escape;

/// How long a boot waits for disks. With a disk's time to spin up, it is within the 90 s that systemd gives a mount.
pub const DEFAULT_PATIENCE: Duration = Duration::from_secs(30);
/// Long enough for a daemon to spin up its disks and write what it holds.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// The same for a loop device and its image.
fn storage(path: &Path) -> Result<Identity, OpenError> {
    identity(path).map(Identity::of_storage)
}

fn check_distinct(paths: &[PathBuf]) -> Result<()> {
    let mut seen = HashMap::new();
    for path in paths {
        if let Some(first) = seen.insert(storage(path)?, path) {
            bail!("{path:?} is given twice (also as {first:?}); name each disk once");
        }
    }
    Ok(())
}

/// The number of the disk of a mounted pool that `path` names.
pub fn number_in(status: &Status, path: &Path) -> Option<usize> {
    let path = &partitions::disk_around(path).unwrap_or_else(|| path.into());
    let (absolute, wanted) = (std::path::absolute(path).ok()?, storage(path).ok());
    let is_same = |own: &Path| own == absolute || (wanted.is_some() && storage(own).ok() == wanted);
    status.disks.iter().position(|disk| is_same(&disk.name.to_path()))
}

/// Where a pool that has this disk is mounted.
fn mount_using(path: &Path) -> Option<PathBuf> {
    let mut mounts = mount_table::all().ok()?.into_iter().filter(|mount| mount.is_tactfs);
    let found = mounts.find(|mount| {
        let status =
            Client::connect(mount).ok().flatten().and_then(|mut client| client.ask::<Status>(&Request::Status).ok());
        status.is_some_and(|status| number_in(&status, path).is_some())
    });
    found.map(|mount| mount.directory)
}

fn looks_like_member(path: &Path) -> bool {
    read_superblock(path).is_ok_and(|found| found.is_some())
}

/// A disk that is in use but not mounted is probably about to be released by its last daemon, and is waited for.
fn open_one(path: &Path, access: Access, give_up: Instant) -> Result<NamedDevice> {
    let mut waiting = false;
    loop {
        match FileDevice::open(path, access) {
            Ok(device) => return Ok(NamedDevice { path: std::path::absolute(path)?, device: Arc::new(device) }),
            Err(error @ OpenError::InUse { .. }) if !waiting => {
                if let Some(directory) = mount_using(path) {
                    bail!("{path:?} is in use: its pool is mounted on {directory:?}; unmount that first");
                } else if !looks_like_member(path) {
                    return Err(error.into());
                }
                waiting = true;
            }
            Err(OpenError::InUse { .. }) if Instant::now() < give_up => std::thread::sleep(RETRY_INTERVAL),
            Err(error) => return Err(error.into()),
        }
    }
}

/// Refuses disks that another host has. With them comes what that look has found.
fn open_watched(paths: &[PathBuf], access: Access) -> Result<(Vec<NamedDevice>, Stillness)> {
    let paths = &partitions::drop_beside_disks(paths)?;
    check_distinct(paths)?;
    let give_up = Instant::now() + RELEASE_TIMEOUT;
    let devices = paths.iter().map(|path| open_one(path, access, give_up)).collect::<Result<Vec<_>>>()?;
    let stillness = lease::watch(&devices, &holder::this_process())?;
    Ok((devices, stillness))
}

pub fn open(paths: &[PathBuf], access: Access) -> Result<Vec<NamedDevice>> {
    open_watched(paths, access).map(|(devices, _)| devices)
}

fn is_absent(path: &Path) -> bool {
    matches!(identity(path), Err(OpenError::Missing { .. }))
}

/// Opens the pool that `words` name, or whose disks they list. Disks that are not there are awaited with `patience`.
pub fn open_pool(words: &[PathBuf], access: Access, absence: Absence, patience: Duration) -> Result<Assembly> {
    open_shared_pool(words, access, absence, patience, false)
}

/// The same. `is_shared` says that other hosts can reach its disks, even if they look local.
pub fn open_shared_pool(
    words: &[PathBuf],
    access: Access,
    absence: Absence,
    patience: Duration,
    is_shared: bool,
) -> Result<Assembly> {
    let Some(name) = PoolName::of(words) else {
        let give_up = Instant::now() + patience;
        while words.iter().any(|path| is_absent(path)) && Instant::now() < give_up {
            std::thread::sleep(RETRY_INTERVAL);
        }
        return open_listed(words, access, absence, is_shared);
    };
    let found = discover(&name, patience)?;
    if absence == Absence::Refuse {
        found.check_current()?;
    }
    let assembly =
        open_listed(&found.paths, access, absence, is_shared).with_context(|| format!("found {:?}", found.paths))?;
    ensure!(assembly.pool.uuid == found.pool.uuid, "the disks of {name} changed while they were opened; try again");
    found.missing.iter().for_each(|number| eprintln!("tactfs: going on without disk {number} of {name}"));
    Ok(assembly)
}

/// A disk that a list lacks has more often been left out than lost, and `degraded` would then do harm.
pub fn explain_short_list(error: anyhow::Error, words: &[PathBuf]) -> anyhow::Error {
    let Some(first) = words.first().filter(|_| PoolName::of(words).is_none()) else { return error };
    let (disk, uuid, bytes, all, if_lost) = match error.downcast_ref() {
        Some(AssemblyError::Missing { disk, uuid, bytes, count }) => {
            (disk, uuid, bytes, format!("all {count} disks"), "mount with -o degraded")
        }
        Some(AssemblyError::MetadataMissing { disk, uuid, bytes }) => {
            (disk, uuid, bytes, "all disks".into(), "restore from a backup, since it has the only copy of the metadata")
        }
        _ => return error,
    };
    let name = escape::shell_word(&PoolName::Member(first.clone()).to_word());
    anyhow!(
        "disk {disk} of the pool is missing from the list (UUID {uuid}, {bytes} bytes); name {all}, or give {name} to \
         have them found. Only if it is lost, {if_lost}"
    )
}

fn open_listed(paths: &[PathBuf], access: Access, absence: Absence, is_shared: bool) -> Result<Assembly> {
    let is_gone = |path: &PathBuf| absence == Absence::Tolerate && is_absent(path);
    let (gone, mut present): (Vec<PathBuf>, Vec<PathBuf>) = paths.iter().cloned().partition(is_gone);
    cache::take_from(&mut present);
    gone.iter().for_each(|path| eprintln!("tactfs: going on without {path:?}, which does not exist"));
    let (devices, stillness) = open_watched(&partitions::whole_disks(&present), access)?;
    // Superblocks further in outlive another mkfs, and must not get the new filesystem overwritten.
    for NamedDevice { path, device } in &devices {
        if let Some(contents) = tactfs_mkfs::foreign_contents(&**device) {
            bail!("{path:?} is not a tactfs disk: it holds {contents}; check the name");
        }
        ensure!(
            !is_partition_of_member(&**device),
            "{path:?} is only the partition of a tactfs disk; name the whole disk"
        );
    }
    let mut assembly = assemble(devices, absence)?;
    tables::judge(&mut assembly, access)?;
    // Only members are marked, and only once nothing speaks against writing to them.
    let members = Vec::from_iter(assembly.devices.iter().flatten().cloned());
    let (lease, guarded) =
        Lease::take(members, &stillness, holder::this_process(), is_shared, access == Access::ReadWrite)?;
    if lease.is_shared() {
        // The last holder may have written until its lease ran out.
        let missing_tables = std::mem::take(&mut assembly.missing_tables);
        assembly = assemble(guarded, absence)?;
        assembly.missing_tables = missing_tables;
    }
    assembly.lease = Some(lease);
    Ok(assembly)
}
