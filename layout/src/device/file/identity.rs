//! Which disk a path names, and what the kernel knows of it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{FileType, Stat};

use crate::device::open_error::OpenError;

/// Equal for all names of one disk: symbolic links, hard links and device nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    device: u64,
    /// `None` for a block device.
    inode: Option<u64>,
}

/// Identifies a disk without opening it.
pub fn identity(path: &Path) -> Result<Identity, OpenError> {
    identify(path, &rustix::fs::stat(path).map_err(|errno| OpenError::from_errno(path, errno))?)
}

pub(super) fn identify(path: &Path, stat: &Stat) -> Result<Identity, OpenError> {
    let kind = match FileType::from_raw_mode(stat.st_mode) {
        FileType::RegularFile => return Ok(Identity { device: stat.st_dev, inode: Some(stat.st_ino) }),
        FileType::BlockDevice => return Ok(Identity { device: stat.st_rdev, inode: None }),
        FileType::Directory => "a directory",
        FileType::CharacterDevice => "a character device",
        FileType::Fifo => "a pipe",
        FileType::Socket => "a socket",
        FileType::Symlink | FileType::Unknown => "a special file",
    };
    Err(OpenError::NotADisk { path: path.to_owned(), kind })
}

impl Identity {
    pub fn is_block_device(self) -> bool {
        self.inode.is_none()
    }

    /// Of a block device, or of the filesystem that an image is on.
    pub(super) fn device_numbers(self) -> (u32, u32) {
        (rustix::fs::major(self.device), rustix::fs::minor(self.device))
    }

    pub(super) fn in_sysfs(self, name: &str) -> Option<PathBuf> {
        let (major, minor) = self.device_numbers();
        self.is_block_device().then(|| format!("/sys/dev/block/{major}:{minor}/{name}").into())
    }

    /// One of a block device's files in sysfs, without its newline.
    pub fn attribute(self, name: &str) -> Option<Vec<u8>> {
        let mut text = std::fs::read(self.in_sysfs(name)?).ok()?;
        text.pop_if(|last| *last == b'\n');
        Some(text)
    }

    /// The block layer's timeout for a command, which is that of `device/timeout` for a SCSI disk. It is kept within
    /// reason, since network devices and virtual machines have hours there, and tuning guides a few seconds.
    pub(super) fn timeout(self) -> Option<Duration> {
        // A partition has no queue of its own.
        let text = self.attribute("queue/io_timeout").or_else(|| self.attribute("../queue/io_timeout"))?;
        let timeout = Duration::from_millis(str::from_utf8(&text).ok()?.parse().ok()?);
        Some(timeout.clamp(Duration::from_secs(10), Duration::from_secs(180)))
    }

    /// Has udev look at a block device again. By itself it does so only when the last writer closes it.
    #[doc(hidden)]
    pub fn announce_change(self) {
        if let Some(events) = self.in_sysfs("uevent") {
            // Only root may, and only names in lsblk and /dev/disk depend on it.
            _ = std::fs::write(events, "change");
        }
    }

    /// The file of which this is a loop device, if it shows the whole file.
    pub(super) fn image(self) -> Option<PathBuf> {
        let is_whole = self.attribute("loop/offset")? == b"0" && self.attribute("loop/sizelimit")? == b"0";
        let path = PathBuf::from(OsString::from_vec(self.attribute("loop/backing_file")?));
        (is_whole && path.is_file()).then_some(path)
    }

    /// That of its image, if it is a loop device, and else its own.
    pub fn of_storage(self) -> Self {
        self.image().and_then(|image| identity(&image).ok()).unwrap_or(self)
    }

    /// Whether another block device is built on it, as on one path to a multipath disk or on a member of a RAID.
    pub fn is_held(self) -> bool {
        self.in_sysfs("holders").and_then(|holders| holders.read_dir().ok()?.next()).is_some()
    }
}
