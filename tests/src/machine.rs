//! A machine of a test's own: a private mount namespace with the package unpacked, an empty fstab, and no disk but the
//! test's. Nothing that a script does there reaches the real system.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use crate::command::{Run, build_directory, command, tactfs_path};
use crate::data::MIB;
use crate::loop_device::LoopDevice;
use crate::scratch::Scratch;

/// The Debian package of the binary under test.
pub fn package() -> &'static Path {
    static PACKAGE: OnceLock<PathBuf> = OnceLock::new();
    PACKAGE.get_or_init(|| {
        let mut script = command(concat!(env!("CARGO_MANIFEST_DIR"), "/../tools/package"));
        script.arg("--binary").arg(tactfs_path()).arg("--output").arg(build_directory());
        script.env("DPKG_DEB_COMPRESSOR_TYPE", "none").succeeds().trim_end().into()
    })
}

pub struct Machine {
    /// Dropped before their images.
    disks: Vec<(String, LoopDevice)>,
    /// Where scripts start. What the machine logs to syslog goes to a socket `log` here, if there is one.
    pub scratch: Scratch,
}

impl Machine {
    /// Each disk is a blank loop device on `disks/NAME`. A script makes it appear as `/dev/NAME` with `plug NAME`.
    pub fn with_disks(names: &[&str]) -> Self {
        let scratch = Scratch::default();
        std::fs::create_dir(scratch.path("disks")).unwrap();
        let attach = |name: &&str| LoopDevice::attach(&scratch.image(&format!("disks/{name}"), 128 * MIB as u64), 512);
        Self { disks: names.iter().map(|name| (name.to_string(), attach(name))).collect(), scratch }
    }

    /// A bash script that stops at its first failure, and has the functions of machine.sh.
    pub fn script(&self, script: &str) -> Command {
        let mut isolated = command("unshare");
        isolated.args(["--mount", "--propagation=private", "--pid", "--kill-child", "--mount-proc", "bash", "-c"]);
        isolated.arg([include_str!("machine.sh"), script].concat()).arg("machine").arg(package());
        for (name, device) in &self.disks {
            isolated.arg(name).arg(&device.path);
        }
        isolated.current_dir(self.scratch.root());
        isolated
    }
}
