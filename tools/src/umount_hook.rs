//! Has umount(8) run our helper, which waits until everything is written.
//!
//! Given a full path, umount(8) takes the type from `statfs`, gets `fuse`, and finds no helper, unless the mount has an
//! entry in its own table, /run/mount/utab. `--fake` changes only that table.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const HELPER: &str = "/sbin/umount.fuse.tactfs";

/// Removes the entry when it is dropped. One that a killed daemon leaves does no harm.
pub struct UmountHook(PathBuf);

impl UmountHook {
    /// `source` and `directory` are as in the mount table. Ordinary users' umount(8) needs no entry, and may make none.
    pub fn add(source: &str, directory: PathBuf) -> Option<Self> {
        let arguments = ["-t", "fuse.tactfs", "-o", "helper=fuse.tactfs", "--", source].map(OsStr::new);
        let is_needed = rustix::process::geteuid().is_root() && Path::new(HELPER).exists();
        (is_needed && fake("mount", &arguments, &directory)).then(|| Self(directory))
    }
}

impl Drop for UmountHook {
    fn drop(&mut self) {
        fake("umount", &[], &self.0);
    }
}

fn fake(program: &str, arguments: &[&OsStr], directory: &Path) -> bool {
    let mut command = Command::new(Path::new("/bin").join(program));
    command.args(["--fake", "--internal-only", "--no-canonicalize"]).args(arguments).arg(directory);
    let output = command.stdin(Stdio::null()).output();
    let has_succeeded = output.as_ref().is_ok_and(|output| output.status.success());
    if !has_succeeded {
        tracing::warn!("{program} --fake failed, so umount(8) may not wait as `tactfs umount` does: {output:?}");
    }
    has_succeeded
}
