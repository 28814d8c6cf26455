//! Writes an empty pool.

use std::io;
use std::sync::Arc;

use tactfs_layout::allocator::Allocator;
use tactfs_layout::assembly::{Assembly, NamedDevice};
use tactfs_layout::batch::Batch;
use tactfs_layout::calibration::Calibration;
use tactfs_layout::error::Result;
use tactfs_layout::inode::{FileType, Inode};
use tactfs_layout::item::{Counters, Item};
use tactfs_layout::store::Store;
use tactfs_layout::superblock::{Member, Pool};
use tactfs_layout::units::{BLOCK, Ino, MIB};
use tactfs_layout::volume::Unscheduled;

use crate::probe::wipe;

pub struct Design {
    pub label: String,
    /// Of files' data.
    pub copies: u8,
    /// This many of the disks, the last, hold only metadata. At least one must be left for data.
    pub metadata_disks: usize,
}

/// Makes a pool with no label and no metadata disk.
pub fn format(disks: Vec<(NamedDevice, Calibration)>, copies: u8) -> Result<Pool> {
    format_as(disks, Design { label: String::new(), copies, metadata_disks: 0 })
}

/// Makes a pool of `disks`, whatever they hold, whose root belongs to the caller.
pub fn format_as(disks: Vec<(NamedDevice, Calibration)>, design: Design) -> Result<Pool> {
    for (NamedDevice { path, device }, _) in &disks {
        wipe(&**device).map_err(|error| io::Error::new(error.kind(), format!("{path:?} failed: {error}")))?;
    }
    let Design { label, copies, metadata_disks } = design;
    let members =
        (0..).zip(&disks).map(|(position, (named, _))| Member::new(named.device.size_bytes() / BLOCK, position));
    let mut members: Vec<Member> = members.collect();
    for member in members.iter_mut().rev().take(metadata_disks) {
        // Two copies promise that any disk may die, so there one metadata disk is not left to hold the metadata alone.
        (member.holds_data, member.holds_metadata) = (false, copies == 1);
    }
    let mut assembly = Assembly::new(Pool::new(members, copies), disks);
    assembly.pool.label = label;
    let volume = Arc::new(Unscheduled::new(assembly.devices.clone()));
    let store = Store::open(volume.clone(), &assembly, 4 * MIB)?;

    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let mut batch = Batch::default();
    batch.put(&Item::Inode(Ino::ROOT, Inode::new(FileType::Directory.as_raw_mode() | 0o755, uid, gid)));
    batch.put(&Item::Counters(Counters { next_ino: Ino(Ino::ROOT.0 + 1), inodes: 1, unwritten_blocks: 0 }));
    let mut allocator = Allocator::new(&assembly.pool);
    let committed = store.commit(batch, &mut |purpose, pages| allocator.allocate_metadata(purpose, pages));
    let stamped = committed.and_then(|_| store.update(|_| ()));
    volume.check()?;
    stamped.map(|()| assembly.pool)
}
