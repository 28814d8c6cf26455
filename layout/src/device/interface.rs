//! What every disk can do.

use std::io::{self, IoSlice};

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

    /// False once the disk is known to have gone. It sends the disk nothing and does not wait, so it can be polled.
    fn is_present(&self) -> bool {
        true
    }
}
