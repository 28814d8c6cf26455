//! Finds the disks of a pool from its name. It only reads, and where there is a choice it refuses to make one.

mod lookout;
mod scan;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tactfs_layout::device::{OpenError, identity};
use tactfs_layout::superblock::Pool;

pub use self::lookout::Lookout;
use self::scan::{Scan, Sighting};
pub use self::scan::{block_devices, read_superblock};
use super::partitions;
use super::pool_name::{self, PoolName};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const BY_HAND: &str = "disconnect the wrong one, or list the right disks to `tactfs mount`";

/// What there is of a pool.
pub struct Discovered {
    /// As its newest superblock has it.
    pub pool: Pool,
    pub paths: Vec<PathBuf>,
    /// The numbers of the disks that were not found.
    pub missing: Vec<usize>,
    /// One of `paths` that is an earlier copy of a disk. The disk itself may be late.
    pub outdated: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is an outdated copy of a disk of the pool, or has lost its last writes; connect the disk itself. If this is it, run `tactfs fsck`, or mount with -o degraded to use it as it is"
)]
pub struct OutdatedCopy(PathBuf);

/// Looks until the pool is whole or `patience` has run out. Fails if none of it is there.
pub fn discover(name: &PoolName, patience: Duration) -> Result<Discovered> {
    let (mut scan, began, mut has_told) = (Scan::default(), Instant::now(), false);
    loop {
        let found = match name {
            PoolName::Tag(tag) => with_tag(tag, &mut scan),
            PoolName::Member(path) => with_member(path, &mut scan),
        }?;
        let is_whole = found.as_ref().is_some_and(Discovered::is_whole);
        if is_whole || began.elapsed() >= patience {
            // They may explain what is missing, or a long delay.
            if !is_whole || began.elapsed() >= scan::ANSWER_TIMEOUT {
                scan.failures().for_each(|failure| eprintln!("tactfs: passed over a disk: {failure}"));
            }
            return match (found, name) {
                (Some(found), _) => Ok(found),
                (None, PoolName::Member(path)) => Err(OpenError::Missing { path: path.clone() }.into()),
                (None, PoolName::Tag(_)) => bail!(
                    "no block device belongs to {name}; check the name and the cables, or name one of its image \
                         files, as in tactfs:./a.img"
                ),
            };
        }
        if !std::mem::replace(&mut has_told, true) {
            let first_missing = found.and_then(|found| found.missing.first().map(|number| format!("disk {number}")));
            let awaited = first_missing.unwrap_or("the disks".into());
            eprintln!("tactfs: waiting up to {} s for {awaited} of {name}", patience.as_secs());
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

fn with_tag(tag: &str, scan: &mut Scan) -> Result<Option<Discovered>> {
    let seen = scan.look_at(scan::block_devices());
    let tagged = seen.iter().filter(|disk| pool_name::has_tag(&disk.superblock.pool, tag));
    let pools: BTreeMap<_, &Sighting> = tagged.map(|disk| (disk.superblock.pool.uuid, disk)).collect();
    if pools.len() > 1 {
        let names: Vec<String> = pools.iter().map(|(uuid, disk)| format!("tactfs:{uuid} on {:?}", disk.path)).collect();
        bail!("{} pools are called {tag:?}; name one by its UUID: {}", pools.len(), names.join(", "));
    }
    pools.values().next().map(|one| gather(one, &seen)).transpose()
}

fn with_member(path: &Path, scan: &mut Scan) -> Result<Option<Discovered>> {
    let path = &partitions::disk_around(path).unwrap_or_else(|| path.into());
    let named = match identity(path) {
        Err(OpenError::Missing { .. }) => return Ok(None),
        Ok(named) if named.attribute("size").is_some_and(|size| size == b"0") => return Ok(None),
        named => named?,
    };
    let mut paths = vec![path.to_owned()];
    let Some(one) = scan.look_at(paths.clone()).pop() else {
        let failure = scan.failures().next().map(String::from);
        bail!(failure.unwrap_or_else(|| format!("{path:?} is not a tactfs disk; check the name")));
    };
    if !named.is_block_device() {
        paths.extend(scan::images_beside(path)?);
        let found = gather(&one, &scan.look_at(paths.clone()))?;
        if found.is_whole() {
            return Ok(Some(found));
        }
    }
    paths.extend(scan::block_devices());
    gather(&one, &scan.look_at(paths)).map(Some)
}

/// Picks the disks of `one`'s pool out of `seen`. Those that have been removed from it are left out.
fn gather(one: &Sighting, seen: &[Sighting]) -> Result<Discovered> {
    let seen = seen.iter().filter(|disk| disk.superblock.pool.uuid == one.superblock.pool.uuid);
    let newest = seen.clone().max_by_key(|disk| disk.superblock.pool.generation).unwrap_or(one);
    let pool = &newest.superblock.pool;
    let mut found = Discovered { pool: pool.clone(), paths: Vec::new(), missing: Vec::new(), outdated: None };
    for (number, (_, member)) in pool.disks().enumerate() {
        let mut claimants = seen.clone().filter(|disk| disk.superblock.member().uuid == member.uuid);
        let Some(Sighting { path, superblock }) = claimants.next() else {
            found.missing.push(number);
            continue;
        };
        if let Some(Sighting { path: twin, .. }) = claimants.next() {
            bail!(
                "{path:?} and {twin:?} are both disk {number} of the pool, as a clone or a second path is; {BY_HAND}"
            );
        }
        found.outdated = found.outdated.or((superblock.pool.generation < member.stamped).then(|| path.clone()));
        found.paths.push(path.clone());
    }
    Ok(found)
}

impl Discovered {
    fn is_whole(&self) -> bool {
        self.missing.is_empty() && self.outdated.is_none()
    }

    /// An old clone must not be taken, and overwritten, just because the disk itself is late.
    pub fn check_current(&self) -> Result<(), OutdatedCopy> {
        self.outdated.clone().map(OutdatedCopy).map_or(Ok(()), Err)
    }
}
