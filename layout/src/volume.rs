//! All disks of a pool, as the metadata store sees them.

use std::io;

use crate::buffer::{Buffer, Slice};
use crate::units::{Address, DiskId, Run};

/// Each call returns when all of it is done. A mounted pool routes these through the disks' schedulers.
pub trait Volume: Send + Sync {
    fn read(&self, run: Run) -> io::Result<Buffer>;

    /// Each slice is one block.
    fn write(&self, writes: Vec<(Address, Slice)>) -> io::Result<()>;

    fn flush(&self, disks: &[DiskId]) -> io::Result<()>;
}
