//! Creating the image files that a command line names.

use std::fs::{self, OpenOptions};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

/// Images made by this run, which a failed run removes.
pub struct NewImages<'a>(Vec<&'a Path>);

impl Drop for NewImages<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| drop(fs::remove_file(path)));
    }
}

impl<'a> NewImages<'a> {
    /// Creates those of `paths` that do not exist.
    pub fn for_missing(paths: &'a [PathBuf], size: Option<u64>) -> Result<Self> {
        let mut images = Self(Vec::new());
        let is_missing =
            |path: &&PathBuf| path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound);
        paths.iter().filter(is_missing).try_for_each(|path| images.create(path, size))?;
        Ok(images)
    }

    pub fn keep(mut self) {
        self.0.clear();
    }

    fn create(&mut self, path: &'a Path, size: Option<u64>) -> Result<()> {
        let Some(size) = size else {
            bail!("{path:?} does not exist; check the name, or give --size to create an image")
        };
        let absolute = std::path::absolute(path)?;
        let directory = absolute.parent().unwrap_or(&absolute);
        if absolute.starts_with("/dev") && !absolute.starts_with("/dev/shm") {
            bail!("{path:?} does not exist, and /dev is no place for an image; check the name");
        }
        let mut create = || {
            // Whoever can read an image can read every file in the pool.
            let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
            self.0.push(path);
            file.set_len(size)?;
            fs::File::open(directory)?.sync_all()
        };
        create().with_context(|| format!("cannot create {path:?}"))
    }
}
