//! The one folder of a directory that the benchmark may touch.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::workload;

const NAME: &str = "tactfs-bench";
/// Tells our folder from another of the same name, and is locked during a run.
const MARKER: &str = ".made-by-tactfs-bench";

pub struct Folder {
    pub path: PathBuf,
    /// Whether it outlives the run. At first, only one that an earlier run left does.
    pub keep: bool,
    device: u64,
    lock: Option<File>,
}

impl Folder {
    pub fn claim(directory: &Path) -> Result<Self> {
        let path = directory.join(NAME);
        let existed = match fs::DirBuilder::new().mode(0o700).create(&path) {
            Ok(()) => false,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => true,
            Err(error) => bail!("cannot make a folder in {directory:?}: {error}; name a directory you can write in"),
        };
        let mut folder = Self { path, keep: existed, device: 0, lock: None };
        let (path, marker) = (&folder.path, folder.path.join(MARKER));
        let metadata = path.symlink_metadata()?;
        if existed {
            let is_ours = metadata.is_dir() && marker.is_file();
            ensure!(is_ours, "{path:?} was not made by this command; move it away, or name another directory");
            // Its owner could fill it with links to files that this run would then overwrite.
            let owner = metadata.uid();
            ensure!(owner == rustix::process::geteuid().as_raw(), "{path:?} belongs to user {owner}; remove it first");
        }
        let lock = File::options().append(true).create(true).open(&marker);
        let lock = lock.with_context(|| format!("cannot write in {path:?}"))?;
        // Any other failure is a filesystem without locks, which can still be measured.
        if matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
            folder.keep = true;
            bail!("{directory:?} is given twice, or another benchmark is running in it");
        }
        (folder.device, folder.lock) = (metadata.dev(), Some(lock));
        Ok(folder)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // On NFS and some FUSE filesystems an open file keeps its directory from being removed.
        self.lock = None;
        if !self.keep
            && let Err(error) = fs::remove_dir_all(&self.path)
        {
            eprintln!("tactfs: cannot remove {:?}: {error}", self.path);
        }
    }
}

/// Checks that `bytes` fit when spread evenly over `folders`, of which several may be on one filesystem.
pub fn check_room(folders: &[Folder], bytes: u64) -> Result<()> {
    folders.iter().try_for_each(|folder| {
        let sharing = folders.iter().filter(|other| other.device == folder.device).count();
        workload::check_free_space(&folder.path, bytes / folders.len() as u64 * sharing as u64)
    })
}
