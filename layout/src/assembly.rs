//! Recognises the disks of a pool, given in any order. Nothing is written.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use uuid::Uuid;

use crate::buffer::Buffer;
use crate::calibration::Calibration;
use crate::device::Device;
use crate::superblock::{MIN_DISK_BYTES, Member, Pool, Superblock, Unusable};
use crate::units::{BLOCK, DiskId};

/// An open device, and the name by which the user knows it.
#[derive(Clone)]
pub struct NamedDevice {
    pub path: PathBuf,
    pub device: Arc<dyn Device>,
}

/// What a disk's superblocks say of that disk alone.
#[derive(Clone)]
pub struct Label {
    pub calibration: Calibration,
    /// Which pair of commit slots holds the newest superblock, and so must not be written next.
    pub(crate) in_second_pair: bool,
}

impl From<Calibration> for Label {
    fn from(calibration: Calibration) -> Self {
        Self { calibration, in_second_pair: false }
    }
}

/// A complete pool. The vectors are indexed by disk number.
pub struct Assembly {
    pub pool: Pool,
    pub devices: Vec<NamedDevice>,
    pub labels: Vec<Label>,
}

struct Found {
    superblock: Superblock,
    in_second_pair: bool,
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
    Twice { path: PathBuf, other: PathBuf, disk: DiskId },
    #[error("disk {disk} of the pool is missing (UUID {uuid}, {bytes} bytes); name all {count} disks")]
    Missing { disk: DiskId, uuid: Uuid, bytes: u64, count: usize },
    #[error("{path:?} has shrunk from {bytes} bytes; restore it to its full size")]
    Shrunk { path: PathBuf, bytes: u64 },
    #[error(
        "{path:?} is an outdated or diverged copy of disk {disk}; name the disk that was last mounted with {other:?}"
    )]
    Outdated { path: PathBuf, disk: DiskId, other: PathBuf },
}

pub fn assemble(devices: Vec<NamedDevice>) -> Result<Assembly, AssemblyError> {
    let found: Vec<Found> = devices.iter().map(newest_superblock).collect::<Result<_, _>>()?;
    // The pool that most of the disks belong to is taken as the one meant, so that the error names the odd one out.
    let votes = |uuid: Uuid| found.iter().filter(|disk| disk.superblock.pool.uuid == uuid).count();
    let meant = found.iter().rev().map(|disk| disk.superblock.pool.uuid).max_by_key(|&uuid| votes(uuid));
    let newest = found
        .iter()
        .filter(|disk| Some(disk.superblock.pool.uuid) == meant)
        .max_by_key(|disk| disk.superblock.pool.generation)
        .ok_or(AssemblyError::NoDisks)?;
    let pool = newest.superblock.pool.clone();

    let mut places: Vec<Option<&Found>> = vec![None; pool.members.len()];
    for entry @ Found { superblock, named, .. } in &found {
        let (path, other, disk) = (named.path.clone(), newest.named.path.clone(), superblock.disk);
        let member = pool.members.get(disk.index()).filter(|member| member.uuid == superblock.member().uuid);
        let Some(member) = member.filter(|_| superblock.pool.uuid == pool.uuid) else {
            return Err(AssemblyError::OtherPool { path, pool: superblock.pool.uuid, other });
        };
        if let Some(twin) = places[disk.index()].replace(entry) {
            return Err(AssemblyError::Twice { path, other: twin.named.path.clone(), disk });
        }
        if named.device.size_bytes() < member.blocks * BLOCK {
            return Err(AssemblyError::Shrunk { path, bytes: member.blocks * BLOCK });
        }
        let diverged = superblock.pool.generation == pool.generation && superblock.pool.root != pool.root;
        if superblock.pool.generation < member.stamped || diverged {
            return Err(AssemblyError::Outdated { path, disk, other });
        }
    }

    let (mut devices, mut labels) = (Vec::new(), Vec::new());
    for ((disk, member), place) in pool.disks().zip(places) {
        let (uuid, bytes, count) = (member.uuid, member.blocks * BLOCK, pool.members.len());
        let found = place.ok_or(AssemblyError::Missing { disk, uuid, bytes, count })?;
        devices.push(found.named.clone());
        labels.push(Label { calibration: found.superblock.calibration.clone(), in_second_pair: found.in_second_pair });
    }
    Ok(Assembly { pool, devices, labels })
}

fn newest_superblock(named: &NamedDevice) -> Result<Found, AssemblyError> {
    let path = || named.path.clone();
    let device_blocks = named.device.size_bytes() / BLOCK;
    let read = |block: u64| {
        let mut buffer = Buffer::for_overwrite(BLOCK);
        named.device.read_at(block * BLOCK, &mut buffer).map(|()| Superblock::decode(&buffer))
    };
    if device_blocks == 0 {
        return Err(AssemblyError::NotAMember(path()));
    }
    let mut copies = vec![(0, read(0))];
    // The first anchor knows the size at mkfs, which places the other copies even if the device has grown since.
    let anchor = copies[0].1.as_ref().ok().and_then(|copy| copy.as_ref().ok()).map(|anchor| anchor.member().clone());
    let blocks = anchor.as_ref().map_or(device_blocks, |member| member.blocks);
    if blocks >= MIN_DISK_BYTES / BLOCK {
        let slots =
            [Member::commit_slots(blocks, false), Member::commit_slots(blocks, true), Member::anchor_slots(blocks)];
        copies.extend(
            slots
                .into_iter()
                .flatten()
                .filter(|block| (1..device_blocks).contains(block))
                .map(|block| (block, read(block))),
        );
    }

    let (mut newest, mut failure) = (None::<Found>, AssemblyError::NotAMember(path()));
    // Of equal generations the first is kept, and that should be a commit slot.
    copies.sort_by_key(|&(block, _)| block == 0);
    for (block, copy) in copies {
        match copy {
            Ok(Ok(copy)) => {
                let same_disk = anchor.as_ref().is_none_or(|member| member.uuid == copy.member().uuid);
                if same_disk
                    && newest.as_ref().is_none_or(|best| copy.pool.generation > best.superblock.pool.generation)
                {
                    let in_second_pair = Member::commit_slots(blocks, true).contains(&block);
                    newest = Some(Found { superblock: copy, in_second_pair, named: named.clone() });
                }
            }
            Ok(Err(Unusable::Newer)) => return Err(AssemblyError::Newer(path())),
            Ok(Err(Unusable::Damaged)) => failure = AssemblyError::Damaged(path()),
            Ok(Err(Unusable::Absent)) => {}
            Err(cause) => failure = AssemblyError::Unreadable { path: path(), cause },
        }
    }
    newest.ok_or(failure)
}
