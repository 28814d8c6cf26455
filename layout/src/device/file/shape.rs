//! What the kernel says of a disk, and the sectors after its last whole block.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::OFlags;

use super::identity::Identity;
use super::remote::is_remote;
use crate::device::interface::Shape;

pub(super) fn shape(file: &File, path: &Path, identity: Identity, end: u64) -> Shape {
    let sector_bytes = identity.is_block_device().then(|| rustix::fs::ioctl_blksszget(file).ok()).flatten();
    let sector_bytes = sector_bytes.map_or(512, u64::from).max(512);
    // A partition has no queue of its own.
    let flag = identity.attribute("queue/rotational").or_else(|| identity.attribute("../queue/rotational"));
    Shape {
        sector_bytes,
        whole_bytes: end - end % sector_bytes,
        says_it_rotates: flag.is_some_and(|flag| flag == b"1"),
        is_mapped: identity.attribute("dm/name").is_some(),
        is_remote: is_remote(path),
    }
}

/// Transfers less than a block, which the filesystem under an image may allow only through its cache.
pub(super) fn transfer_part(file: &File, mut transfer: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    match transfer() {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            let flags = rustix::fs::fcntl_getfl(file)?;
            rustix::fs::fcntl_setfl(file, flags - OFlags::DIRECT)?;
            let outcome = transfer();
            rustix::fs::fcntl_setfl(file, flags)?;
            outcome
        }
        outcome => outcome,
    }
}
