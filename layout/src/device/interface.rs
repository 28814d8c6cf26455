//! What every disk can do.

use std::io::{self, IoSlice};
use std::time::Duration;

/// What the kernel says of a disk.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub sector_bytes: u64,
    /// With the sectors after the last whole block.
    pub whole_bytes: u64,
    pub says_it_rotates: bool,
    /// It is the device mapper's, so a cipher may turn what was never written into noise.
    pub is_mapped: bool,
    /// It is an RBD image or an NBD export, which other hosts may reach too.
    pub is_remote: bool,
}

/// A disk. Offsets, lengths and the addresses of buffers are multiples of 4096.
pub trait Device: Send + Sync {
    /// The usable size, which does not change while the device is open.
    fn size_bytes(&self) -> u64;

    /// Fills all of `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Writes all of `parts` back to back, or fails. Until a later `flush` returns, a power cut may keep or lose any
    /// sector of the write.
    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()>;

    /// Makes every write that has returned durable.
    fn flush(&self) -> io::Result<()>;

    /// Says that some bytes are no longer needed, and may from now on read as anything.
    #[doc(hidden)]
    fn discard(&self, _offset: u64, _bytes: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// False once the disk is known to have gone. It sends the disk nothing and does not wait, so it can be polled.
    fn is_present(&self) -> bool {
        true
    }

    /// How long the kernel gives it for a command, if that is known.
    #[doc(hidden)]
    fn timeout(&self) -> Option<Duration> {
        None
    }

    #[doc(hidden)]
    fn shape(&self) -> Shape {
        Shape {
            sector_bytes: 512,
            whole_bytes: self.size_bytes(),
            says_it_rotates: false,
            is_mapped: false,
            is_remote: false,
        }
    }

    /// The sectors after the last whole block, which only a partition table uses.
    #[doc(hidden)]
    fn read_remainder(&self) -> io::Result<Vec<u8>> {
        Ok(Vec::new())
    }

    /// Writes all of those sectors.
    #[doc(hidden)]
    fn write_remainder(&self, _bytes: &[u8]) -> io::Result<()> {
        Ok(())
    }
}
