//! Finds one of the pool's files from outside, as a program would.

use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxFlags};
use tactfs_layout::units::Ino;

use crate::caller::Caller;

const UNOPENED: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

pub(crate) struct OwnMount {
    pub directory: PathBuf,
    /// `major:minor`.
    pub device: String,
}

pub(super) struct Whereabouts {
    pub ino: Ino,
    /// From the root of the pool.
    pub path: Option<Vec<u8>>,
    /// Threads that may have it open or mapped.
    pub holders: Vec<u32>,
    /// Whether it is worth looking through every process.
    pub is_needed: bool,
}

impl OwnMount {
    /// An `O_PATH` descriptor. The way through a process also serves a file with no name, and a mount that has been moved
    /// or detached.
    pub(super) fn find(&self, Whereabouts { ino, path, holders, is_needed }: &Whereabouts) -> Option<OwnedFd> {
        let by_process = |thread: u32| {
            let links = Caller::new(thread)?.links_to(*ino);
            let mut files = links.iter().filter_map(|link| rustix::fs::open(link, UNOPENED, Mode::empty()).ok());
            files.find(|file| self.is(file, *ino))
        };
        let by_any_process = || {
            let entries = fs::read_dir("/proc").ok().filter(|_| *is_needed)?.flatten();
            entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).find_map(by_process)
        };
        let by_path = path.as_ref().and_then(|path| self.walk(path)).filter(|file| self.is(file, *ino));
        by_path.or_else(|| holders.iter().copied().find_map(by_process)).or_else(by_any_process)
    }

    /// Name by name, so that no path is too long and no symbolic link is followed.
    fn walk(&self, path: &[u8]) -> Option<OwnedFd> {
        let root = rustix::fs::openat(CWD, &self.directory, UNOPENED, Mode::empty()).ok();
        let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(root.filter(|root| self.is(root, Ino::ROOT))?, |directory, name| {
            rustix::fs::openat(directory, name, UNOPENED | OFlags::NOFOLLOW, Mode::empty()).ok()
        })
    }

    fn is(&self, file: impl AsFd, ino: Ino) -> bool {
        let status = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::INO);
        status.is_ok_and(|status| {
            status.stx_ino == ino.0 && format!("{}:{}", status.stx_dev_major, status.stx_dev_minor) == self.device
        })
    }
}
