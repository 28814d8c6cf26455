//! Block devices backed by images.

use std::path::{Path, PathBuf};

use crate::command::{Run, command};

pub struct LoopDevice {
    pub path: PathBuf,
}

impl LoopDevice {
    pub fn attach(image: &Path, sector_bytes: u32) -> Self {
        let sector_size = format!("--sector-size={sector_bytes}");
        let name = command("losetup").args(["--find", "--show", &sector_size]).arg(image).succeeds();
        Self { path: name.trim().into() }
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        _ = command("losetup").arg("--detach").arg(&self.path).status();
    }
}
