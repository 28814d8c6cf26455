//! Any device, slowed in real time to the pace of a spinning disk.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::interface::Device;
use super::mechanics::{Drive, Mechanics};
use super::request::total_bytes;

/// Only the timing is modelled: bytes, errors and durability are the inner device's.
pub struct ModelledDisk {
    inner: Arc<dyn Device>,
    drive: Mutex<Drive>,
    spun_up: Instant,
}

impl ModelledDisk {
    pub fn new(inner: Arc<dyn Device>, mechanics: Mechanics) -> Self {
        let drive = Mutex::new(Drive::new(mechanics, inner.size_bytes()));
        Self { inner, drive, spun_up: Instant::now() }
    }

    /// The real work runs within the modelled time, so the two do not add up.
    fn paced(
        &self,
        book: impl FnOnce(&mut Drive, f64) -> f64,
        work: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let done_s = book(&mut self.drive.lock(), self.spun_up.elapsed().as_secs_f64());
        work()?;
        std::thread::sleep(Duration::from_secs_f64(done_s).saturating_sub(self.spun_up.elapsed()));
        Ok(())
    }
}

impl Device for ModelledDisk {
    fn size_bytes(&self) -> u64 {
        self.inner.size_bytes()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let bytes = buffer.len() as u64;
        self.paced(|drive, now_s| drive.read(now_s, offset, bytes), || self.inner.read_at(offset, buffer))
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let bytes = total_bytes(parts) as u64;
        self.paced(|drive, now_s| drive.write(now_s, offset, bytes), || self.inner.write_at(offset, parts))
    }

    fn flush(&self) -> io::Result<()> {
        self.paced(|drive, now_s| drive.flush(now_s), || self.inner.flush())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::MemoryDisk;
    use crate::device::request::aligned;

    #[test]
    fn bytes_and_errors_pass_through() {
        let disk = ModelledDisk::new(Arc::new(MemoryDisk::new(1 << 30)), Mechanics::HDD_7200);
        disk.write_at(1 << 29, &[IoSlice::new(&aligned(8192, 7))]).unwrap();
        disk.flush().unwrap();
        let mut buffer = aligned(8192, 0);
        disk.read_at(1 << 29, &mut buffer).unwrap();
        assert_eq!(buffer[..], [7; 8192]);
        assert!(disk.read_at(1 << 30, &mut buffer).is_err());
    }
}
