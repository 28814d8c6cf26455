//! Whether an open block device is still there, by what the kernel already knows: a sleeping disk sleeps on.

use std::fs::File;
use std::os::fd::OwnedFd;

use rustix::fs::{Mode, OFlags, SeekFrom};
use rustix::io::Errno;

use super::identity::Identity;

/// SCSI's and NVMe's words for a device that the kernel has given up on. Those for a path that may return are not here.
const FINAL_STATES: [&[u8]; 2] = [b"offline", b"dead"];

#[derive(Debug)]
pub(super) struct Presence {
    is_block_device: bool,
    /// Held open, so that it cannot be mistaken for that of a later device with the same number.
    sysfs_folder: Option<OwnedFd>,
}

impl Presence {
    pub fn of(identity: Identity) -> Self {
        let open = |path| rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok();
        Self { is_block_device: identity.is_block_device(), sysfs_folder: identity.in_sysfs("").and_then(open) }
    }

    /// An open image cannot go, and asking after it could wait for its filesystem.
    pub fn holds(&self, file: &File, size_bytes: u64) -> bool {
        // A card reader without its card, and a network device without its server, stay and lose their size.
        let has_shrunk = || rustix::fs::seek(file, SeekFrom::End(0)).is_ok_and(|end| end < size_bytes);
        !self.is_block_device || !(has_shrunk() || self.is_removed() || self.is_given_up())
    }

    fn is_removed(&self) -> bool {
        self.read("size") == Err(Errno::NOENT)
    }

    /// A partition's state is that of the disk above it.
    fn is_given_up(&self) -> bool {
        let state = self.read("device/state").or_else(|_| self.read("../device/state"));
        state.is_ok_and(|state| FINAL_STATES.contains(&state.trim_ascii()))
    }

    fn read(&self, name: &str) -> rustix::io::Result<Vec<u8>> {
        let folder = self.sysfs_folder.as_ref().ok_or(Errno::NOTSUP)?;
        let mut text = [0; 32];
        let length = rustix::io::read(rustix::fs::openat(folder, name, OFlags::CLOEXEC, Mode::empty())?, &mut text)?;
        Ok(text[..length].to_vec())
    }
}
