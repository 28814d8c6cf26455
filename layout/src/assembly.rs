//! Recognises the disks of a pool, given in any order. Nothing is written.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;

use uuid::Uuid;

use crate::buffer::Buffer;
use crate::cache::Header;
use crate::calibration::Calibration;
use crate::device::Device;
pub use crate::label::Label;
use crate::label::roots_from;
use crate::lease::Lease;
pub use crate::named_device::NamedDevice;
use crate::page_table::Root;
use crate::recognition::{Failure, Recognised, is_partition, recognise};
use crate::superblock::{Member, Pool, Standing, Superblock, Unusable};
use crate::units::BLOCK;

/// A pool's disks. The vectors are indexed as its members are.
#[derive(Clone)]
pub struct Assembly {
    pub pool: Pool,
    pub devices: Vec<Option<NamedDevice>>,
    pub labels: Vec<Label>,
    /// Whether a disk is an earlier copy of itself, so that it lacks blocks that it is said to have.
    pub has_outdated_disk: bool,
    /// The disks with a bad superblock at their start or end. One at mid-stroke may only have been torn by a crash.
    pub damaged_anchors: Vec<PathBuf>,
    /// The disks whose partition table a repair would restore, for whoever has looked at the tables to fill in.
    #[doc(hidden)]
    pub missing_tables: Vec<PathBuf>,
    /// The pool's cache, for whoever has found it to fill in.
    #[doc(hidden)]
    pub cache: Option<(NamedDevice, Header)>,
    /// What its devices are guarded by, for those that join later.
    #[doc(hidden)]
    pub lease: Option<Lease>,
    /// The roots of earlier commits that some superblock still names, newest first. Their pages may have been reused.
    earlier_roots: Vec<Root>,
    pub(crate) outdated: Vec<Outdated>,
}

#[derive(Clone)]
pub(crate) struct Outdated {
    pub path: PathBuf,
    /// It has seen the mount that wrote what it lacks.
    is_of_last_mount: bool,
}

impl Assembly {
    /// For a pool that is being formatted.
    pub fn new(pool: Pool, disks: Vec<(NamedDevice, Calibration)>) -> Self {
        let labelled =
            |(named, calibration): (NamedDevice, _)| (Label::named(named.path.clone(), calibration), Some(named));
        let (labels, devices) = disks.into_iter().map(labelled).unzip();
        let (damaged_anchors, missing_tables, earlier_roots, outdated) = Default::default();
        Self {
            pool,
            devices,
            labels,
            has_outdated_disk: false,
            damaged_anchors,
            missing_tables,
            cache: None,
            lease: None,
            earlier_roots,
            outdated,
        }
    }

    /// Whether all disks are there, and any that is outdated lacks only writes of the last mount. A disk that drops
    /// flushes is left so by a power cut; an old copy of a disk is mostly older.
    #[doc(hidden)]
    pub fn has_all_disks_of_last_mount(&self) -> bool {
        self.pool.disks().all(|(disk, _)| self.devices[disk.index()].is_some())
            && self.outdated.iter().all(|disk| disk.is_of_last_mount)
    }

    /// Steps back to an earlier commit, as a last resort for reading. Returns false if there is none.
    pub fn roll_back(&mut self) -> bool {
        let has_one = !self.earlier_roots.is_empty();
        if has_one {
            self.pool.root = self.earlier_roots.remove(0);
        }
        has_one
    }
}

/// What to do about members that are not there or cannot be read.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Absence {
    Refuse,
    Tolerate,
}

struct Found {
    disk: Recognised,
    named: NamedDevice,
}

#[derive(Debug, thiserror::Error)]
pub enum AssemblyError {
    #[error("no disk was given; name every disk of the pool")]
    NoDisks,
    #[error("{path:?} cannot be read: {cause}; check the disk and its cable")]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{0:?} is not a tactfs disk; check the name, or format it with `tactfs mkfs`")]
    NotAMember(PathBuf),
    #[error("every superblock of {0:?} is damaged; check that the disk is whole and has its original size")]
    Damaged(PathBuf),
    #[error("{0:?} has a newer format than this tactfs can read; upgrade tactfs")]
    Newer(PathBuf),
    #[error("{path:?} belongs to another pool ({pool}) than {other:?}; name the disks of one pool only")]
    OtherPool { path: PathBuf, pool: Uuid, other: PathBuf },
    #[error("{path:?} and {other:?} are both disk {disk} of the pool; name only one of them")]
    Twice { path: PathBuf, other: PathBuf, disk: usize },
    #[error(
        "disk {disk} of the pool is missing (UUID {uuid}, {bytes} bytes); connect and name all {count} disks, or if it is lost, mount with -o degraded"
    )]
    Missing { disk: usize, uuid: Uuid, bytes: u64, count: usize },
    #[error(
        "disk {disk} of the pool is missing (UUID {uuid}, {bytes} bytes), and has the only copy of the metadata; nothing can be read without it, so connect and name it, or restore from a backup"
    )]
    MetadataMissing { disk: usize, uuid: Uuid, bytes: u64 },
    #[error("{0:?} has been removed from the pool; leave it out")]
    Removed(PathBuf),
    #[error("{path:?} has shrunk from {bytes} bytes; restore it to its full size")]
    Shrunk { path: PathBuf, bytes: u64 },
    #[error(
        "{path:?} is an outdated copy of disk {disk}, or has lost its last writes; name the disk that was last mounted with {other:?}. If this is that disk, run `tactfs fsck`, or mount with -o degraded to accept the loss of what it lacks"
    )]
    Outdated { path: PathBuf, disk: usize, other: PathBuf },
    #[error(
        "{path:?} and {other:?} have diverged: each was mounted and written without the other, and they cannot be merged; mount the one to give up with -o degraded,ro and copy out what only it has, then mount the other with -o degraded and run `tactfs disk replace`"
    )]
    Diverged { path: PathBuf, other: PathBuf },
}

pub fn assemble(devices: Vec<NamedDevice>, absence: Absence) -> Result<Assembly, AssemblyError> {
    let (mut found, mut first_failure) = (Vec::new(), None);
    for outcome in find_all(&devices) {
        match outcome {
            Ok(disk) => found.push(disk),
            Err(error) if absence == Absence::Refuse || matches!(error, AssemblyError::Newer(_)) => return Err(error),
            Err(error) => {
                tracing::warn!("going on without a disk: {error}");
                first_failure.get_or_insert(error);
            }
        }
    }
    // The pool that most of the disks belong to is taken as the one meant, so that the error names the odd one out.
    let votes = |uuid: Uuid| found.iter().filter(|found| found.disk.superblock.pool.uuid == uuid).count();
    let meant = found.iter().rev().map(|found| found.disk.superblock.pool.uuid).max_by_key(|&uuid| votes(uuid));
    let of_pool = found.iter().filter(|found| Some(found.disk.superblock.pool.uuid) == meant);
    let newest = of_pool.max_by_key(|found| found.disk.superblock.pool.generation);
    let newest = newest.ok_or(first_failure.unwrap_or(AssemblyError::NoDisks))?;

    let pool = newest.disk.superblock.pool.clone();
    let (devices, labels) = (vec![None; pool.members.len()], vec![Label::default(); pool.members.len()]);
    let mut assembly = Assembly { devices, labels, ..Assembly::new(pool, Vec::new()) };
    found.iter().try_for_each(|disk| assembly.take_in(disk, newest, absence))?;
    assembly.earlier_roots = roots_from(assembly.pool.root, &assembly.labels).split_off(1);

    let pool = &assembly.pool;
    if let Some(sole) = pool.sole_metadata_disk().filter(|sole| assembly.devices[sole.index()].is_none()) {
        let Member { uuid, blocks, .. } = pool.members[sole.index()];
        return Err(AssemblyError::MetadataMissing { disk: pool.number_of(sole), uuid, bytes: blocks * BLOCK });
    }
    let missing = pool.disks().enumerate().find(|(_, (disk, _))| assembly.devices[disk.index()].is_none());
    match missing {
        Some((disk, (_, member))) if absence == Absence::Refuse => Err(AssemblyError::Missing {
            disk,
            uuid: member.uuid,
            bytes: member.blocks * BLOCK,
            count: pool.disks().count(),
        }),
        _ => Ok(assembly),
    }
}

impl Assembly {
    fn take_in(&mut self, found: &Found, newest: &Found, absence: Absence) -> Result<(), AssemblyError> {
        let (own, index) = (&found.disk.superblock, found.disk.superblock.disk.index());
        let (path, other, disk) = (found.named.path.clone(), newest.named.path.clone(), self.pool.number_of(own.disk));
        if own.pool.uuid != self.pool.uuid {
            return Err(AssemblyError::OtherPool { path, pool: own.pool.uuid, other });
        }
        let member = self.pool.members.get_mut(index).filter(|member| member.uuid == own.member().uuid);
        let Some(member) = member.filter(|member| member.standing != Standing::Retired) else {
            return Err(AssemblyError::Removed(path));
        };
        if let Some(twin) = self.devices[index].replace(found.named.clone()) {
            return Err(AssemblyError::Twice { path, other: twin.path, disk });
        }
        if found.named.device.size_bytes() < member.blocks * BLOCK {
            return Err(AssemblyError::Shrunk { path, bytes: member.blocks * BLOCK });
        }
        // A mount announces its lineage one stamp before it takes it on, so a crash in between is no divergence.
        let shares_lineage = [own.pool.lineage, own.member().lineage].contains(&member.lineage);
        if own.pool.generation > member.stamped && !shares_lineage && found.named.path != newest.named.path {
            return Err(AssemblyError::Diverged { path, other });
        }
        if own.pool.generation < member.stamped {
            if absence == Absence::Refuse && self.pool.copies < 2 {
                return Err(AssemblyError::Outdated { path, disk, other });
            }
            (member.behind, self.has_outdated_disk) = (true, true);
            self.outdated.push(Outdated { path: path.clone(), is_of_last_mount: shares_lineage });
        }
        member.stamped = own.pool.generation;
        if !found.disk.faults.is_empty() {
            tracing::warn!(
                "disk {disk} ({path:?}): {}; its other superblocks are used, and a writable mount renews them all; unless the power was just cut, run `tactfs scrub`, and replace the disk if this recurs",
                found.disk.faults.join(", ")
            );
        }
        let label = Label::named(path.clone(), own.calibration.clone());
        self.labels[index] =
            Label { in_second_pair: found.disk.in_second_pair, slots: found.disk.slots.clone(), ..label };
        self.damaged_anchors.extend(found.disk.has_bad_anchor.then_some(path));
        Ok(())
    }
}

/// What one disk says of itself and of its pool.
pub fn identify(named: &NamedDevice) -> Result<Superblock, AssemblyError> {
    find(named, &[]).map(|found| found.disk.superblock)
}

/// The same with its label, for a disk that comes back while the pool is mounted.
#[doc(hidden)]
pub fn identify_with_label(named: &NamedDevice) -> Result<(Superblock, Label), AssemblyError> {
    let Recognised { superblock, in_second_pair, slots, .. } = find(named, &[])?.disk;
    let label = Label::named(named.path.clone(), superblock.calibration.clone());
    Ok((superblock, Label { in_second_pair, slots, ..label }))
}

/// The same for a device with no name.
#[doc(hidden)]
pub fn newest_superblock(device: &dyn Device) -> Option<Superblock> {
    recognise(device, &[]).ok().map(|disk| disk.superblock)
}

/// Whether `device` is the partition in a member's table, and not the member.
#[doc(hidden)]
pub fn is_partition_of_member(device: &dyn Device) -> bool {
    let mut first = Buffer::for_overwrite(BLOCK);
    device.read_at(0, &mut first).is_ok() && Superblock::decode(&first).is_ok_and(|first| is_partition(&first, device))
}

fn find(named: &NamedDevice, former_sizes: &[u64]) -> Result<Found, AssemblyError> {
    let path = named.path.clone();
    match recognise(&*named.device, former_sizes) {
        Ok(disk) => Ok(Found { disk, named: named.clone() }),
        Err(Failure::Unusable(Unusable::Absent)) => Err(AssemblyError::NotAMember(path)),
        Err(Failure::Unusable(Unusable::Damaged)) => Err(AssemblyError::Damaged(path)),
        Err(Failure::Unusable(Unusable::Newer)) => Err(AssemblyError::Newer(path)),
        Err(Failure::Unreadable(cause)) => Err(AssemblyError::Unreadable { path, cause }),
    }
}

/// A device that has grown and has lost its start is found by the size that the others remember.
fn find_all(devices: &[NamedDevice]) -> Vec<Result<Found, AssemblyError>> {
    let first: Vec<_> = devices.iter().map(|named| find(named, &[])).collect();
    let members = first.iter().flatten().flat_map(|found| &found.disk.superblock.pool.members);
    let sizes = Vec::from_iter(members.map(|member| member.blocks).collect::<BTreeSet<_>>());
    let again = |(named, outcome)| match outcome {
        Err(AssemblyError::NotAMember(_) | AssemblyError::Damaged(_)) => find(named, &sizes),
        outcome => outcome,
    };
    devices.iter().zip(first).map(again).collect()
}
