//! A temporary folder for images and mount points.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

pub struct Scratch(TempDir);

impl Default for Scratch {
    fn default() -> Self {
        assert!(rustix::process::geteuid().is_root(), "these tests need root; use tests/run");
        let directory = TempDir::with_prefix("tactfs-test-").unwrap();
        // Some tests act as other users.
        fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
        Self(directory)
    }
}

impl Scratch {
    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    /// Makes a blank, sparse image.
    pub fn image(&self, name: &str, bytes: u64) -> PathBuf {
        let path = self.path(name);
        File::create_new(&path).unwrap().set_len(bytes).unwrap();
        path
    }
}
