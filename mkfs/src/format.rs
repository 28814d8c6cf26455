//! Writes an empty pool.

use std::io::{self, IoSlice};
use std::sync::Arc;

use tactfs_layout::allocator::Allocator;
use tactfs_layout::assembly::{Label, NamedDevice};
use tactfs_layout::batch::Batch;
use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::calibration::Calibration;
use tactfs_layout::error::Result;
use tactfs_layout::inode::{FileType, Inode};
use tactfs_layout::item::{Counters, Item};
use tactfs_layout::store::Store;
use tactfs_layout::superblock::{Member, Pool};
use tactfs_layout::units::{Address, BLOCK, DiskId, Ino, MIB, Run};
use tactfs_layout::volume::Volume;
use uuid::Uuid;

use crate::probe::wipe;

/// The disks with no scheduler in front: nothing else is using them yet.
struct Unscheduled(Vec<NamedDevice>);

impl Unscheduled {
    fn on<T>(&self, disk: DiskId, action: impl FnOnce(&NamedDevice) -> io::Result<T>) -> io::Result<T> {
        let named = &self.0[disk.index()];
        action(named).map_err(|error| io::Error::new(error.kind(), format!("{:?} failed: {error}", named.path)))
    }
}

impl Volume for Unscheduled {
    fn read(&self, run: Run) -> io::Result<Buffer> {
        let mut buffer = Buffer::for_overwrite(run.blocks * BLOCK);
        self.on(run.start.disk, |named| named.device.read_at(run.start.offset(), &mut buffer)).map(|()| buffer)
    }

    fn write(&self, mut writes: Vec<(Address, Slice)>) -> io::Result<()> {
        writes.sort_by_key(|(address, _)| *address);
        writes.chunk_by(|(a, _), (b, _)| a.plus(1) == *b).try_for_each(|run| {
            let parts: Vec<IoSlice<'_>> = run.iter().map(|(_, block)| IoSlice::new(block)).collect();
            self.on(run[0].0.disk, |named| named.device.write_at(run[0].0.offset(), &parts))
        })
    }

    fn flush(&self, disks: &[DiskId]) -> io::Result<()> {
        disks.iter().try_for_each(|&disk| self.on(disk, |named| named.device.flush()))
    }
}

/// Makes a pool of `disks`, whatever they hold, with a root directory that belongs to the caller.
pub fn format(disks: Vec<(NamedDevice, Calibration)>) -> Result<Pool> {
    let (devices, labels): (Vec<NamedDevice>, Vec<Label>) =
        disks.into_iter().map(|(named, calibration)| (named, calibration.into())).unzip();
    let mut members: Vec<Member> = (devices.iter())
        .map(|named| named.device.size_bytes() / BLOCK)
        .map(|blocks| Member { uuid: Uuid::new_v4(), blocks, holds_data: true, holds_metadata: false, stamped: 0 })
        .collect();
    // The largest disks fill last, so metadata can grow for longest there.
    let mut by_size: Vec<&mut Member> = members.iter_mut().collect();
    by_size.sort_by_key(|member| std::cmp::Reverse(member.blocks));
    by_size.into_iter().take(2).for_each(|member| member.holds_metadata = true);
    let pool = Pool::new(members, 1);

    let volume = Arc::new(Unscheduled(devices));
    pool.disks().try_for_each(|(disk, _)| volume.on(disk, |named| wipe(&*named.device)))?;
    let store = Store::open(volume, pool.clone(), labels, 4 * MIB)?;
    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let mut batch = Batch::default();
    batch.put(&Item::Inode(Ino::ROOT, Inode::new(FileType::Directory.as_raw_mode() | 0o755, uid, gid)));
    batch.put(&Item::Counters(Counters { next_ino: Ino(Ino::ROOT.0 + 1), inodes: 1, unwritten_blocks: 0 }));
    let mut allocator = Allocator::new(&pool);
    store.commit(batch, &mut |purpose, pages| allocator.allocate_metadata(purpose, pages))?;
    store.stamp_all()?;
    Ok(pool)
}
