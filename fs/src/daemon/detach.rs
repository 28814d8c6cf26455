//! Takes mounts away.

use std::io;
use std::path::Path;
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::mount_entry::{Line, MountEntry};
use super::mount_table;

/// With `detach`, the mount goes from the directory at once even if files are open.
pub fn unmount(directory: &Path, detach: bool) -> io::Result<()> {
    match rustix::mount::unmount(directory, if detach { UnmountFlags::DETACH } else { UnmountFlags::empty() }) {
        Err(Errno::PERM) => {
            let flags = if detach { "-uz" } else { "-u" };
            let run = |helper: &str| Command::new(helper).args([flags, "--"]).arg(directory).output();
            let output = run("fusermount3").or_else(|_| run("fusermount"))?;
            let complaint = String::from_utf8_lossy(&output.stderr);
            if output.status.success() { Ok(()) } else { Err(io::Error::other(complaint.trim())) }
        }
        result => Ok(result?),
    }
}

/// Cuts a mount off from its daemon, which fails every call that waits in it, and detaches it.
#[doc(hidden)]
pub fn unmount_by_force(mount: &MountEntry) -> io::Result<()> {
    match rustix::mount::unmount(&mount.directory, UnmountFlags::FORCE | UnmountFlags::DETACH) {
        Err(Errno::PERM) => {
            // fusermount cannot force, but a connection's files belong to its owner.
            let minor = mount.device.strip_prefix("0:").ok_or(Errno::PERM)?;
            std::fs::write(format!("/sys/fs/fuse/connections/{minor}/abort"), "1").map_err(|error| {
                io::Error::new(error.kind(), format!("this needs root, or fusectl mounted for its owner: {error}"))
            })?;
            unmount(&mount.directory, true)
        }
        result => Ok(result?),
    }
}

/// The mount may have been moved, bound elsewhere or detached meanwhile, and its directory may now show another.
pub(super) fn detach_everywhere(mount: &MountEntry) -> io::Result<()> {
    let mut outcome = Ok(());
    for place in mount_table::all()?.iter().rev().filter(|other| other.device == mount.device) {
        if mount_table::at(&place.directory)?.is_some_and(|top| top.entry.device == mount.device) {
            outcome = outcome.and(unmount(&place.directory, true));
        }
    }
    outcome
}

/// Clears away what a killed daemon has left on `directory`, if that was this user's, and of the same pool.
pub(super) fn clear_dead_mount(directory: &Path, is_same_pool: impl FnOnce(&Line) -> bool) -> io::Result<()> {
    let Some(line) = mount_table::at(directory)? else { return Ok(()) };
    let could_be_ours = line.entry.is_tactfs || line.entry.is_plain_fuse;
    if !could_be_ours || mount_table::has_daemon(&line.entry) != Some(false) {
        Ok(())
    } else if is_same_pool(&line) && line.entry.owner == Some(rustix::process::getuid().as_raw()) {
        tracing::warn!(
            "replacing the mount on {directory:?}, whose daemon has ended; programs must open their files again"
        );
        unmount(directory, true)
    } else {
        let reason = "it is another mount, whose daemon has ended; run `tactfs umount` on it first";
        Err(io::Error::new(io::ErrorKind::AlreadyExists, reason))
    }
}
