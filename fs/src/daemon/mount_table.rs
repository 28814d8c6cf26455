//! Finds mounts in the kernel's table, without touching them: they may be dead, or closed to the caller.

use std::io;
use std::path::{Path, PathBuf};

use super::control::Client;
pub use super::mount_entry::MountEntry;
use super::mount_entry::parse;

/// Resolves links as far as the path can be followed.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    path.canonicalize().or_else(|error| match (error.kind(), path.parent(), path.file_name()) {
        (io::ErrorKind::NotFound, ..) => Err(error),
        (_, Some(parent), Some(name)) => Ok(resolve(parent)?.join(name)),
        _ => Err(error),
    })
}

fn read() -> io::Result<Vec<MountEntry>> {
    Ok(std::fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// With `nosubtype` and `fsname=`, only its daemon shows that a mount is ours.
fn recognise(mut entry: MountEntry) -> MountEntry {
    entry.is_tactfs = entry.is_tactfs || (entry.is_plain_fuse && matches!(Client::connect(&entry), Ok(Some(_))));
    entry
}

pub fn all() -> io::Result<Vec<MountEntry>> {
    Ok(read()?.into_iter().map(recognise).collect())
}

/// The topmost mount on a directory that is named as in the table.
pub(crate) fn at(directory: &Path) -> io::Result<Option<MountEntry>> {
    Ok(read()?.into_iter().rfind(|entry| entry.directory == directory))
}

/// The mount that `path` is in, and whether `path` is its root.
pub fn containing(path: &Path) -> io::Result<(MountEntry, bool)> {
    let path = resolve(path)?;
    let entries = read()?.into_iter().filter(|entry| path.starts_with(&entry.directory));
    // Of mounts on one directory the last covers the others, and `max_by_key` gives the last.
    let entry = entries.max_by_key(|entry| entry.directory.as_os_str().len()).ok_or(io::ErrorKind::NotFound)?;
    let is_root = entry.directory == path;
    Ok((recognise(entry), is_root))
}
