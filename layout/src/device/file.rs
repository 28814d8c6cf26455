//! An image file or a block device, read and written past the page cache and held exclusively.

mod discard;
mod identity;
mod presence;
mod remote;
mod shape;

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{FlockOperation, Mode, OFlags, SeekFrom};
use rustix::io::{Errno, retry_on_intr};

use self::identity::identify;
pub use self::identity::{Identity, identity};
use self::presence::Presence;
use self::shape::{shape, transfer_part};
use super::interface::{Device, Shape};
use super::open_error::OpenError;
use super::request::{ALIGNMENT, check_range, total_bytes};

const IOV_MAX: usize = 1024;
/// A server may have to restart, where a disk is only reset.
const REMOTE_TIMEOUT: Duration = Duration::from_secs(60);

/// udev takes a whole disk's lock for a moment each time a writer closes it, so that lock is worth waiting for.
const UDEV_RETRIES: u32 = 100;
const UDEV_RETRY_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    ReadWrite,
}

#[derive(Debug)]
pub struct FileDevice {
    file: File,
    is_block_device: bool,
    size_bytes: u64,
    /// Of a loop device. It is locked too, or the pool could be mounted a second time by that name.
    image: Option<File>,
    presence: Presence,
    shape: Shape,
    timeout: Option<Duration>,
}

impl FileDevice {
    /// Opens a disk and keeps every other opener out, whatever the `access`, until it is dropped.
    pub fn open(path: &Path, access: Access) -> Result<Self, OpenError> {
        Self::open_as(path, access, true)
    }

    /// Opens a disk for reading, whoever else has it, and keeps nobody out.
    pub fn glance(path: &Path) -> Result<Self, OpenError> {
        Self::open_as(path, Access::ReadOnly, false)
    }

    fn open_as(path: &Path, access: Access, is_exclusive: bool) -> Result<Self, OpenError> {
        let failed = |errno| OpenError::from_errno(path, errno);
        // Look first: merely opening a character device can have effects.
        let expected = identity(path)?;
        let is_block_device = expected.is_block_device();
        let writes = access == Access::ReadWrite;
        // Linux lets a write-protected device be opened for writing, and only fails the writes.
        if writes && expected.attribute("ro").is_some_and(|flag| flag == b"1") {
            return Err(failed(Errno::ROFS));
        }

        // NONBLOCK keeps a pipe that has just taken the name from hanging us. EXCL refuses a mounted device.
        let mut flags = OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NONBLOCK;
        flags |= if writes { OFlags::RDWR } else { OFlags::RDONLY };
        flags.set(OFlags::EXCL, is_block_device && is_exclusive);
        let file = File::from(retry_on_intr(|| rustix::fs::open(path, flags, Mode::empty())).map_err(failed)?);
        if identify(path, &rustix::fs::fstat(&file).map_err(failed)?)? != expected {
            return Err(failed(Errno::STALE));
        }
        let mut image = None;
        if is_exclusive {
            let locked = if is_block_device { lock_block_device(&file) } else { lock_image(&file) };
            locked.map_err(failed)?;
            // The image may be out of this user's or this namespace's reach.
            let flags = OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NONBLOCK;
            image =
                expected.image().and_then(|image| rustix::fs::open(image, flags, Mode::empty()).ok()).map(File::from);
            if image.as_ref().is_some_and(|image| lock_image(image) == Err(Errno::WOULDBLOCK)) {
                return Err(failed(Errno::BUSY));
            }
        }

        // Either call also clears NONBLOCK.
        match rustix::fs::fcntl_setfl(&file, OFlags::DIRECT) {
            Err(Errno::INVAL) => {
                tracing::warn!("the filesystem holding {} refuses direct I/O; using its cache", path.display());
                rustix::fs::fcntl_setfl(&file, OFlags::empty()).map_err(failed)?;
            }
            result => result.map_err(failed)?,
        }
        let end = rustix::fs::seek(&file, SeekFrom::End(0)).map_err(failed)?;
        let (shape, presence, timeout) =
            (shape(&file, path, expected, end), Presence::of(expected), expected.timeout());
        let timeout = if shape.is_remote { timeout.max(Some(REMOTE_TIMEOUT)) } else { timeout };
        Ok(Self { file, is_block_device, size_bytes: end - end % ALIGNMENT as u64, image, presence, shape, timeout })
    }
}

fn lock_image(file: &File) -> rustix::io::Result<()> {
    rustix::fs::flock(file, FlockOperation::NonBlockingLockExclusive)
}

/// `O_EXCL` keeps other daemons out. This lock is for partitioning tools, and is shared because udev handles no event
/// of a disk that is locked exclusively.
fn lock_block_device(file: &File) -> rustix::io::Result<()> {
    let mut retries = UDEV_RETRIES;
    loop {
        match rustix::fs::flock(file, FlockOperation::NonBlockingLockShared) {
            Err(Errno::WOULDBLOCK) if retries > 0 => retries -= 1,
            result => return result,
        }
        std::thread::sleep(UDEV_RETRY_PAUSE);
    }
}

impl Drop for FileDevice {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread is spawning shares the lock until it execs.
        for file in self.image.iter().chain([&self.file]) {
            let _ = rustix::fs::flock(file, FlockOperation::Unlock);
        }
    }
}

impl Device for FileDevice {
    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        check_range(offset, buffer.len(), self.size_bytes)?;
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        check_range(offset, total_bytes(parts), self.size_bytes)?;
        write_all(offset, parts, |offset, batch| rustix::io::pwritev(&self.file, batch, offset))
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn discard(&self, offset: u64, bytes: u64) -> io::Result<()> {
        check_range(offset, bytes as usize, self.size_bytes)?;
        discard::discard(&self.file, self.is_block_device, offset, bytes)
    }

    fn is_present(&self) -> bool {
        self.presence.holds(&self.file, self.size_bytes)
    }

    fn timeout(&self) -> Option<Duration> {
        self.timeout
    }

    fn shape(&self) -> Shape {
        self.shape
    }

    fn read_remainder(&self) -> io::Result<Vec<u8>> {
        let mut block = memmap2::MmapMut::map_anon(ALIGNMENT)?;
        let part = &mut block[..self.shape.whole_bytes.saturating_sub(self.size_bytes) as usize];
        transfer_part(&self.file, || self.file.read_exact_at(part, self.size_bytes)).map(|()| part.to_vec())
    }

    fn write_remainder(&self, bytes: &[u8]) -> io::Result<()> {
        check_range(self.size_bytes, bytes.len(), self.shape.whole_bytes)?;
        let mut block = memmap2::MmapMut::map_anon(ALIGNMENT)?;
        block[..bytes.len()].copy_from_slice(bytes);
        transfer_part(&self.file, || self.file.write_all_at(&block[..bytes.len()], self.size_bytes))
    }
}

fn write_all(
    mut offset: u64,
    parts: &[IoSlice<'_>],
    mut write: impl FnMut(u64, &[IoSlice<'_>]) -> rustix::io::Result<usize>,
) -> io::Result<()> {
    let mut parts: Vec<_> = parts.iter().copied().filter(|part| !part.is_empty()).collect();
    let mut left = &mut parts[..];
    while !left.is_empty() {
        let written = retry_on_intr(|| write(offset, &left[..left.len().min(IOV_MAX)]))?;
        if written == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        offset += written as u64;
        IoSlice::advance_slices(&mut left, written);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use rustix::fs::FileType;

    use super::*;
    use crate::device::request::aligned;

    fn image(bytes: u64) -> (tempfile::TempDir, PathBuf) {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("disk.img");
        File::create(&path).unwrap().set_len(bytes).unwrap();
        (directory, path)
    }

    #[test]
    fn more_parts_than_one_call_takes_come_back_in_order() {
        let (_directory, path) = image(16 << 20);
        let device = FileDevice::open(&path, Access::ReadWrite).unwrap();
        let mut written = aligned(2500 * 4096, 0);
        written.chunks_mut(4096).enumerate().for_each(|(index, block)| block.fill((index % 251) as u8));
        device.write_at(8192, &written.chunks(4096).map(IoSlice::new).collect::<Vec<_>>()).unwrap();
        device.flush().unwrap();
        let mut read = aligned(written.len(), 0);
        device.read_at(8192, &mut read).unwrap();
        assert!(read[..] == written[..]);
    }

    #[test]
    fn short_and_interrupted_writes_are_resumed() {
        let (mut stored, mut interrupt) = (Vec::new(), false);
        let parts = [&b"abcde"[..], b"", b"fg", b""].map(IoSlice::new);
        let outcome = write_all(10, &parts, |offset, batch| {
            assert_eq!(offset, 10 + stored.len() as u64);
            interrupt = !interrupt;
            if interrupt {
                return Err(Errno::INTR);
            }
            stored.extend(batch.iter().flat_map(|part| part.iter().copied()).take(3));
            Ok(total_bytes(batch).min(3))
        });
        assert!(outcome.is_ok() && stored == b"abcdefg");
        assert!(write_all(0, &parts, |_, _| Ok(0)).is_err());
    }

    #[test]
    fn the_size_is_whole_blocks_and_nothing_goes_beyond_it() {
        let (_directory, path) = image(10_000);
        let device = FileDevice::open(&path, Access::ReadWrite).unwrap();
        assert_eq!(device.size_bytes(), 8192);
        assert!(device.write_at(8192, &[IoSlice::new(&aligned(4096, 1))]).is_err());
        assert!(device.read_at(4096, &mut aligned(8192, 0)).is_err());
        assert_eq!(path.metadata().unwrap().len(), 10_000);
    }

    #[test]
    fn an_open_disk_is_in_use_until_dropped() {
        let (_directory, path) = image(4096);
        let device = FileDevice::open(&path, Access::ReadOnly).unwrap();
        assert!(device.write_at(0, &[IoSlice::new(&aligned(4096, 1))]).is_err());
        assert!(matches!(FileDevice::open(&path, Access::ReadOnly), Err(OpenError::InUse { .. })));
        drop(device);
        FileDevice::open(&path, Access::ReadWrite).unwrap();
    }

    #[test]
    fn what_is_no_disk_is_refused_by_name() {
        let directory = tempfile::tempdir().unwrap();
        let pipe = directory.path().join("pipe");
        assert!(matches!(FileDevice::open(&pipe, Access::ReadOnly), Err(OpenError::Missing { .. })));
        rustix::fs::mknodat(rustix::fs::CWD, &pipe, FileType::Fifo, Mode::RWXU, 0).unwrap();
        for path in [&pipe, directory.path()] {
            let error = FileDevice::open(path, Access::ReadOnly).unwrap_err();
            assert!(matches!(error, OpenError::NotADisk { .. }));
            assert!(error.to_string().contains(path.to_str().unwrap()));
        }
    }

    #[test]
    fn links_share_an_identity_and_copies_do_not() {
        let (directory, path) = image(4096);
        let [soft, hard, copy] = ["soft", "hard", "copy"].map(|name| directory.path().join(name));
        std::os::unix::fs::symlink(&path, &soft).unwrap();
        std::fs::hard_link(&path, &hard).unwrap();
        std::fs::copy(&path, &copy).unwrap();
        let same = [soft, hard, copy].map(|other| identity(&other).unwrap() == identity(&path).unwrap());
        assert_eq!(same, [true, true, false]);
    }
}
