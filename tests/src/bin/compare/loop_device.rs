//! A loop device that is detached, and given back its settings, when it is dropped.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::command;
use crate::disk_files::MAX_REQUEST_KIB;

const ROTATIONAL: &str = "rotational";
const MAX_REQUEST: &str = "max_sectors_kb";
const READ_AHEAD: &str = "read_ahead_kb";
/// In the order in which they are put back: the others move the readahead.
const SETTINGS: [&str; 3] = [ROTATIONAL, MAX_REQUEST, READ_AHEAD];

pub struct LoopDevice {
    pub path: PathBuf,
    /// Settings outlive the attachment, and would surprise the device's next user.
    earlier_settings: Vec<(PathBuf, String)>,
}

impl LoopDevice {
    /// As a spinning disk.
    pub fn attach(file: &Path) -> Result<Self> {
        let device = Self::attach_with(file, &["--direct-io=on"])?;
        device.set(ROTATIONAL, 1)?;
        // A larger request would be split by FUSE, and its halves reordered as no drive would.
        device.set(MAX_REQUEST, MAX_REQUEST_KIB).map(|()| device)
    }

    /// As an SSD.
    pub fn attach_solid(file: &Path) -> Result<Self> {
        let device = Self::attach_with(file, &[])?;
        device.set(ROTATIONAL, 0).map(|()| device)
    }

    fn attach_with(file: &Path, more_flags: &[&str]) -> Result<Self> {
        let flags = ["--find", "--show", "--sector-size=4096"];
        let path = command::run_to_end(Command::new("losetup").args(flags).args(more_flags).arg(file))?.into();
        let mut device = Self { path, earlier_settings: Vec::new() };
        for setting in SETTINGS.map(|name| device.setting(name)) {
            let earlier = fs::read_to_string(&setting).with_context(|| format!("cannot read {setting:?}"))?;
            device.earlier_settings.push((setting, earlier));
        }
        Ok(device)
    }

    /// The kernel raises it again whenever the device's limits change, as they do during mkfs.xfs.
    pub fn set_read_ahead(&self, kib: u32) -> Result<()> {
        self.set(READ_AHEAD, kib)
    }

    fn setting(&self, name: &str) -> PathBuf {
        Path::new("/sys/block").join(self.path.file_name().unwrap_or_default()).join("queue").join(name)
    }

    fn set(&self, name: &str, value: u32) -> Result<()> {
        let setting = self.setting(name);
        fs::write(&setting, value.to_string()).with_context(|| format!("cannot set {setting:?}"))
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        self.earlier_settings.iter().for_each(|(setting, value)| drop(fs::write(setting, value)));
        if let Err(error) = command::run_to_end(Command::new("losetup").arg("--detach").arg(&self.path)) {
            eprintln!("{error:#}");
        }
    }
}
