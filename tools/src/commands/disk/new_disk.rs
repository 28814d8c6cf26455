//! A disk that is about to be wiped for a mounted pool.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use tactfs_fs::control::Request;
use tactfs_fs::report::Status;
use tactfs_layout::assembly::{NamedDevice, identify};
use tactfs_layout::device::identity;

use crate::daemon;
use crate::disks::image_size::ImageSize;

#[derive(clap::Args)]
pub struct NewDisk {
    /// A block device or an image file
    #[arg(value_name = "NEW")]
    pub path: PathBuf,
    /// The size of the image file if it does not exist, and with --force if it does
    #[arg(long, allow_hyphen_values = true, value_parser = ImageSize::parse)]
    pub size: Option<ImageSize>,
    /// Destroy whatever the new disk holds
    #[arg(long)]
    pub force: bool,
}

impl NewDisk {
    /// Refuses one that is or was a member, and has something that the pool still needs.
    pub fn check_expendable(directory: &Path, status: &Status, opened: &[NamedDevice]) -> Result<()> {
        let labels = opened.iter().filter_map(|named| identify(named).ok());
        for own in labels.filter(|label| label.pool.uuid.to_string() == status.uuid) {
            daemon::ask::<()>(directory, &Request::CheckExpendable { member: own.member().uuid.into_bytes() })?;
        }
        Ok(())
    }
}

/// A pool that held one of its own disks could never be mounted again.
pub fn check_outside(directory: &Path, disk: &Path) -> Result<()> {
    let looped = identity(disk).ok().and_then(|disk| disk.attribute("loop/backing_file"));
    let storage = looped.map_or_else(|| disk.to_owned(), |name| PathBuf::from(OsString::from_vec(name)));
    let (pool, _) = daemon::mount_of(directory)?;
    let is_inside = daemon::mount_of(&storage).is_ok_and(|(mount, _)| mount.device == pool.device);
    ensure!(!is_inside, "{storage:?} lies in the pool itself; put the image on another filesystem");
    Ok(())
}
