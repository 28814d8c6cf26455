//! Finding the daemon behind a path.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use tactfs_fs::control::{Client, Request};
use tactfs_fs::mount_table::{self, MountEntry};

/// The tactfs mount that `path` is in, and whether `path` is its root.
pub fn mount_of(path: &Path) -> Result<(MountEntry, bool)> {
    let (mount, is_root) = mount_table::containing(path).with_context(|| format!("cannot find {path:?}"))?;
    ensure!(mount.is_tactfs, "{path:?} is not on a tactfs mount; mount the pool with `tactfs mount`");
    Ok((mount, is_root))
}

pub fn ask<T: DeserializeOwned>(path: &Path, request: &Request) -> Result<T> {
    let (mount, _) = mount_of(path)?;
    let mut client = Client::connect(&mount)?.with_context(|| {
        format!("the daemon of {:?} is not running; run `tactfs umount` on it and mount it again", mount.directory)
    })?;
    client.ask(request).with_context(|| format!("{path:?}"))
}
