//! All disks of a pool, as the metadata store sees them.

use std::collections::BTreeSet;
use std::io::{self, IoSlice};

use parking_lot::Mutex;

use crate::assembly::NamedDevice;
use crate::buffer::{Buffer, Slice};
use crate::units::{Address, BLOCK, DiskId, MIB, Run};

/// How a read fails if its disk cannot be reached, which says nothing of what is stored there.
#[doc(hidden)]
pub const OUT: io::ErrorKind = io::ErrorKind::NotConnected;

/// Each call returns when all of it is done. A mounted pool routes these through the disks' schedulers.
///
/// A disk on which a write or a flush fails is offline until the commit has ended, and that is how the failure is reported.
pub trait Volume: Send + Sync {
    fn read(&self, run: Run) -> io::Result<Buffer>;

    /// Reads one of `runs`, which is the first unless its disk does not answer, and says which. With `is_every_copy`,
    /// there is no other place to read from, and it may wait longer.
    #[doc(hidden)]
    fn read_any(&self, runs: &[Run], _is_every_copy: bool) -> (usize, io::Result<Buffer>) {
        (0, self.read(runs[0]))
    }

    /// Each list of slices is written back to back.
    fn write(&self, writes: Vec<(Address, Vec<Slice>)>);

    fn flush(&self, disks: &[DiskId]);

    fn is_online(&self, disk: DiskId) -> bool;

    /// How many requests have failed on a disk since it joined the pool, if that is known. Superblocks keep the highest.
    #[doc(hidden)]
    fn errors(&self, _disk: DiskId) -> u64 {
        0
    }

    /// Whether a cache has the metadata page that lies there.
    #[doc(hidden)]
    fn has_cached(&self, _page: Address) -> bool {
        false
    }

    /// That page, if what the cache has `is_right`.
    #[doc(hidden)]
    fn read_cached(&self, _page: Address, _is_right: &dyn Fn(&[u8]) -> bool) -> Option<Slice> {
        None
    }

    /// Offers the cache metadata pages that adjoin. It does not wait.
    #[doc(hidden)]
    fn cache(&self, _first: Address, _pages: &[Slice]) {}

    /// For pages that are no longer in use.
    #[doc(hidden)]
    fn uncache(&self, _pages: &[Address]) {}
}

/// Joins single blocks into writes of up to 1 MiB.
pub(crate) fn joined(mut blocks: Vec<(Address, Slice)>) -> Vec<(Address, Vec<Slice>)> {
    blocks.sort_by_key(|(address, _)| *address);
    let runs = blocks.chunk_by(|(a, _), (b, _)| a.plus(1) == *b).flat_map(|run| run.chunks((MIB / BLOCK) as usize));
    runs.map(|run| (run[0].0, run.iter().map(|(_, block)| block.clone()).collect())).collect()
}

/// The disks with no scheduler in front, for when the pool is not mounted.
pub struct Unscheduled {
    devices: Vec<Option<NamedDevice>>,
    failed: Mutex<BTreeSet<DiskId>>,
    first_failure: Mutex<Option<io::Error>>,
}

impl Unscheduled {
    pub fn new(devices: Vec<Option<NamedDevice>>) -> Self {
        Self { devices, failed: Mutex::default(), first_failure: Mutex::default() }
    }

    /// Fails if any write or flush has.
    pub fn check(&self) -> io::Result<()> {
        self.first_failure.lock().take().map_or(Ok(()), Err)
    }

    fn on<T>(&self, disk: DiskId, action: impl FnOnce(&NamedDevice) -> io::Result<T>) -> io::Result<T> {
        let named = self.devices.get(disk.index()).and_then(Option::as_ref);
        let named = named.ok_or_else(|| io::Error::other("the disk is missing"))?;
        action(named).map_err(|error| io::Error::new(error.kind(), format!("{:?} failed: {error}", named.path)))
    }

    fn change(&self, disk: DiskId, action: impl FnOnce(&NamedDevice) -> io::Result<()>) {
        if let Err(error) = self.on(disk, action) {
            if self.failed.lock().insert(disk) {
                tracing::error!("{error}; check the disk and its cable");
            }
            self.first_failure.lock().get_or_insert(error);
        }
    }
}

impl Volume for Unscheduled {
    fn read(&self, run: Run) -> io::Result<Buffer> {
        let mut buffer = Buffer::for_overwrite(run.blocks * BLOCK);
        self.on(run.start.disk, |named| named.device.read_at(run.start.offset(), &mut buffer)).map(|()| buffer)
    }

    fn write(&self, writes: Vec<(Address, Vec<Slice>)>) {
        for (at, slices) in writes {
            let parts: Vec<IoSlice<'_>> = slices.iter().map(|slice| IoSlice::new(slice)).collect();
            self.change(at.disk, |named| named.device.write_at(at.offset(), &parts));
        }
    }

    fn flush(&self, disks: &[DiskId]) {
        disks.iter().for_each(|&disk| self.change(disk, |named| named.device.flush()));
    }

    fn is_online(&self, disk: DiskId) -> bool {
        self.devices.get(disk.index()).is_some_and(Option::is_some) && !self.failed.lock().contains(&disk)
    }
}
