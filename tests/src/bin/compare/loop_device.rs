//! A loop device that is detached, and given back its settings, when it is dropped.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::command;

pub struct LoopDevice {
    pub path: PathBuf,
    /// Settings outlive the attachment, and would surprise the device's next user.
    earlier_settings: Vec<(PathBuf, String)>,
}

impl LoopDevice {
    /// `settings` are files of the device's queue in sysfs.
    pub fn attach(file: &Path, settings: &[(&str, u32)]) -> Result<Self> {
        let flags = ["--find", "--show", "--direct-io=on", "--sector-size=4096"];
        let path = command::run_to_end(Command::new("losetup").args(flags).arg(file))?.into();
        let mut device = Self { path, earlier_settings: Vec::new() };
        let queue = Path::new("/sys/block").join(device.path.file_name().unwrap_or_default()).join("queue");
        for (name, value) in settings {
            let setting = queue.join(name);
            let earlier = fs::read_to_string(&setting).with_context(|| format!("cannot read {setting:?}"))?;
            fs::write(&setting, value.to_string()).with_context(|| format!("cannot set {setting:?}"))?;
            device.earlier_settings.push((setting, earlier));
        }
        Ok(device)
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        self.earlier_settings.iter().rev().for_each(|(setting, value)| drop(fs::write(setting, value)));
        if let Err(error) = command::run_to_end(Command::new("losetup").arg("--detach").arg(&self.path)) {
            eprintln!("{error:#}");
        }
    }
}
