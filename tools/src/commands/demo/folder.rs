//! What lies in the demo's temporary folder, which the demo and its daemon share.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::device::{Access, Mechanics, ModelledDisk};

use crate::disks;

pub const DISKS: u64 = 2;

pub fn images(folder: &Path) -> Vec<PathBuf> {
    (0..DISKS).map(|number| folder.join(format!("disk{number}.img"))).collect()
}

pub fn mount_point(folder: &Path) -> PathBuf {
    folder.join("pool")
}

pub fn open_disks(folder: &Path) -> Result<Vec<NamedDevice>> {
    let slow_down = |NamedDevice { path, device }| NamedDevice {
        path,
        device: Arc::new(ModelledDisk::new(device, Mechanics::HDD_7200)),
    };
    Ok(disks::open(&images(folder), Access::ReadWrite)?.into_iter().map(slow_down).collect())
}

/// Removes only what the demo put in `folder`.
pub fn remove(folder: &Path) -> std::io::Result<()> {
    images(folder).iter().try_for_each(fs::remove_file)?;
    fs::remove_dir(mount_point(folder))?;
    fs::remove_dir(folder)
}
