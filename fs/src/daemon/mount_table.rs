//! Finds mounts in the kernel's table. Finding one does not touch it: it may be dead, stuck or closed to the caller.

use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

pub use super::mount_entry::MountEntry;
use super::mount_entry::{Line, parse};
use super::rendezvous;

/// Resolves links as far as the path can be followed.
pub(super) fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    path.canonicalize().or_else(|error| match (error.kind(), path.parent(), path.file_name()) {
        (io::ErrorKind::NotFound, ..) => Err(error),
        (_, Some(parent), Some(name)) => Ok(resolve(parent)?.join(name)),
        _ => Err(error),
    })
}

pub(super) fn read() -> io::Result<Vec<Line>> {
    Ok(std::fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// With `nosubtype` and `fsname=`, only its daemon shows that a mount is ours.
fn recognise(mut entry: MountEntry) -> MountEntry {
    entry.is_tactfs = entry.is_tactfs || (entry.is_plain_fuse && matches!(rendezvous::connect(&entry), Ok(Some(_))));
    entry
}

pub fn all() -> io::Result<Vec<MountEntry>> {
    Ok(read()?.into_iter().map(|line| recognise(line.entry)).collect())
}

/// The topmost mount on a directory that is named as in the table.
pub(super) fn at(directory: &Path) -> io::Result<Option<Line>> {
    Ok(read()?.into_iter().rfind(|line| line.entry.directory == directory))
}

/// The mount that `path` is in, and whether `path` is its root.
pub fn containing(path: &Path) -> io::Result<(MountEntry, bool)> {
    let path = resolve(path)?;
    let entries = read()?.into_iter().map(|line| line.entry).filter(|entry| path.starts_with(&entry.directory));
    // Of mounts on one directory the last covers the others, and `max_by_key` gives the last.
    let entry = entries.max_by_key(|entry| entry.directory.as_os_str().len()).ok_or(io::ErrorKind::NotFound)?;
    let is_root = entry.directory == path;
    Ok((recognise(entry), is_root))
}

/// Asks a FUSE mount itself, and so waits for a daemon that is stuck. `None` if the mount is closed to the caller.
#[doc(hidden)]
pub fn has_daemon(mount: &MountEntry) -> Option<bool> {
    // The kernel would answer `stat` from its cache. It answers this alone only for a stranger, and with zeros.
    match rustix::fs::statfs(&mount.directory) {
        Ok(space) => (space.f_namelen > 0).then_some(true),
        Err(errno) => matches!(errno, Errno::NOTCONN | Errno::CONNABORTED).then_some(false),
    }
}
