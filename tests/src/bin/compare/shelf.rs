//! A set of blank disks, offered as block devices.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use fuser::{Config, Session};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::mount::UnmountFlags;
use tempfile::TempDir;

use crate::disk::{Disk, act_as_hardware};
use crate::disk_files::DiskFiles;
use crate::loop_device::LoopDevice;

const DISK_FILES: &str = "disks";
const PREFIX: &str = "tactfs-compare-";

pub struct Shelf {
    devices: Vec<LoopDevice>,
    timed: Arc<AtomicBool>,
    folder: TempDir,
}

impl Shelf {
    pub fn new(count: usize, disk_bytes: usize) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix(PREFIX).tempdir()?;
        let mut shelf = Self { devices: Vec::new(), timed: Arc::new(AtomicBool::new(true)), folder };
        let disks = (0..count).map(|_| Disk::start(disk_bytes, shelf.timed.clone())).collect::<Result<_, _>>()?;
        let files = shelf.mount_point(DISK_FILES)?;
        let mut config = Config::default();
        config.n_threads = Some(count);
        let session = Session::new(DiskFiles(disks), &files, &config).context("cannot mount the modelled disks")?;
        std::thread::Builder::new().name("fuse".into()).spawn(move || {
            act_as_hardware();
            session.run()
        })?;

        for number in 0..count {
            shelf.devices.push(LoopDevice::attach(&files.join(number.to_string()))?);
        }
        Ok(shelf)
    }

    /// Of images in memory, with no mechanics.
    pub fn unmodelled(count: usize, disk_bytes: usize) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix(PREFIX).tempdir_in("/dev/shm")?;
        let attach = |number: usize| {
            let image = folder.path().join(number.to_string());
            fallocate(File::create(&image)?, FallocateFlags::empty(), 0, disk_bytes as u64)
                .context("/dev/shm is too small for the images; give a lower --disk-gib")?;
            LoopDevice::attach_solid(&image)
        };
        Ok(Self { devices: (0..count).map(attach).collect::<Result<_>>()?, timed: Arc::default(), folder })
    }

    pub fn devices(&self) -> impl Iterator<Item = &Path> {
        self.devices.iter().map(|device| device.path.as_path())
    }

    pub fn set_read_ahead(&self, kib: u32) -> Result<()> {
        self.devices.iter().try_for_each(|device| device.set_read_ahead(kib))
    }

    /// An empty directory that goes when the shelf does.
    pub fn mount_point(&self, name: &str) -> Result<PathBuf> {
        let path = self.folder.path().join(name);
        std::fs::create_dir_all(&path).with_context(|| format!("cannot create {path:?}"))?;
        Ok(path)
    }

    /// Switches the mechanics on or off.
    pub fn set_timed(&self, timed: bool) {
        self.timed.store(timed, Ordering::Relaxed);
    }
}

impl Drop for Shelf {
    fn drop(&mut self) {
        self.devices.clear();
        _ = rustix::mount::unmount(self.folder.path().join(DISK_FILES), UnmountFlags::DETACH);
    }
}
