//! `-N` of mount(8) and umount(8).

use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

/// Enters the mount namespace that a file such as /proc/1/ns/mnt stands for. The process must have only one thread.
pub fn enter(namespace: Option<&Path>) -> Result<()> {
    let Some(path) = namespace else { return Ok(()) };
    let entered =
        File::open(path).and_then(|file| Ok(move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Mount))?));
    entered.with_context(|| format!("cannot enter the mount namespace {path:?}; as root, give /proc/PID/ns/mnt"))
}
