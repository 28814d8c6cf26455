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

/// Makes a pool of `disks`, whatever they hold, whose files have `copies` and whose root belongs to the caller.
pub fn format(disks: Vec<(NamedDevice, Calibration)>, copies: u8) -> Result<Pool> {
    for (NamedDevice { path, device }, _) in &disks {
        wipe(&**device).map_err(|error| io::Error::new(error.kind(), format!("{path:?} failed: {error}")))?;
    }
    let members =
        (0..).zip(&disks).map(|(position, (named, _))| Member::new(named.device.size_bytes() / BLOCK, position));
    let assembly = Assembly::new(Pool::new(members.collect(), copies), disks);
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
