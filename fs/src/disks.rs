//! The workers of all disks, and the metadata store's way through them.

use std::cell::Cell;
use std::io;
use std::ops::Index;
use std::sync::Arc;

use crossbeam::channel::{self, Receiver};
use tactfs_layout::assembly::{Label, NamedDevice};
use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::superblock::Pool;
use tactfs_layout::units::{Address, BLOCK, DiskId, Run};
use tactfs_layout::volume::Volume;
use tactfs_qos::request::{Class, PIECE_BYTES};

use crate::disk::{Clock, Disk};

thread_local! {
    /// The class of this thread's metadata I/O. The database between it and the disks cannot pass one on.
    pub(crate) static METADATA_CLASS: Cell<Class> = const { Cell::new(Class::Interactive) };
}

pub(crate) struct Disks(Vec<Arc<Disk>>);

impl Disks {
    pub fn start(pool: &Pool, devices: Vec<NamedDevice>, labels: &[Label], clock: Clock) -> io::Result<Self> {
        let mut disks = Self(Vec::new());
        for ((named, label), member) in devices.into_iter().zip(labels).zip(&pool.members) {
            disks.0.push(Disk::start(named, member.blocks * BLOCK, &label.calibration, clock)?);
        }
        Ok(disks)
    }

    pub fn iter(&self) -> impl Iterator<Item = (DiskId, &Disk)> {
        (0..).map(DiskId).zip(self.0.iter().map(Arc::as_ref))
    }

    pub fn stop(&self) {
        self.0.iter().for_each(|disk| disk.stop());
    }
}

impl Drop for Disks {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Index<DiskId> for Disks {
    type Output = Disk;

    fn index(&self, disk: DiskId) -> &Disk {
        &self.0[disk.index()]
    }
}

fn outcome<T>(results: &Receiver<io::Result<T>>) -> io::Result<T> {
    results.recv().unwrap_or_else(|_| Err(io::Error::other("the disks have been released")))
}

/// Waits for all of them, even after one has failed, so that none is still under way afterwards.
fn outcome_of_all(results: &Receiver<io::Result<()>>, count: usize) -> io::Result<()> {
    (0..count).map(|_| outcome(results)).collect::<Vec<_>>().into_iter().collect()
}

impl Volume for Disks {
    fn read(&self, run: Run) -> io::Result<Buffer> {
        let disk = self.0.get(run.start.disk.index()).ok_or(io::ErrorKind::InvalidData)?;
        let (done, results) = channel::bounded(1);
        disk.read(run, METADATA_CLASS.get(), move |result| drop(done.send(result)));
        outcome(&results)
    }

    fn write(&self, mut writes: Vec<(Address, Slice)>) -> io::Result<()> {
        writes.sort_by_key(|(address, _)| *address);
        let (done, results) = channel::unbounded();
        let mut count = 0;
        for run in writes.chunk_by(|(a, _), (b, _)| a.plus(1) == *b) {
            for piece in run.chunks((PIECE_BYTES / BLOCK) as usize) {
                let (start, done) = (piece[0].0, done.clone());
                let data = piece.iter().map(|(_, block)| block.clone()).collect();
                self[start.disk].write(start, data, METADATA_CLASS.get(), move |result| drop(done.send(result)));
                count += 1;
            }
        }
        drop(done);
        outcome_of_all(&results, count)
    }

    fn flush(&self, disks: &[DiskId]) -> io::Result<()> {
        let (done, results) = channel::unbounded();
        for &disk in disks {
            let done = done.clone();
            self[disk].flush(METADATA_CLASS.get(), move |result| drop(done.send(result)));
        }
        drop(done);
        outcome_of_all(&results, disks.len())
    }
}
