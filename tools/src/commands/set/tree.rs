//! Walks the files and directories below a directory, on its mount only.
//!
//! Entries are reached through the descriptors of their directories, so whoever swaps a directory for a symbolic link
//! during the walk cannot lead it elsewhere.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::{Mode, OFlags};

/// Each level holds a descriptor.
const MAX_DEPTH: usize = 500;

pub struct Entry {
    /// A short path that is good during the visit. Its last part must not be followed.
    pub reach: PathBuf,
    pub is_file: bool,
}

/// Gets the path to show, and the entry or why it could not be read. An error ends the walk.
pub type Visit<'a> = dyn FnMut(&Path, io::Result<Entry>) -> Result<()> + 'a;

/// A directory is visited before its entries.
pub fn walk(top: &Path, visit: &mut Visit<'_>) -> Result<()> {
    descend(top, top, top.metadata()?.dev(), 0, visit)
}

/// The open directory, and the paths that reach its entries through it.
fn list(reach: &Path, depth: usize) -> io::Result<(File, Vec<PathBuf>)> {
    if depth == MAX_DEPTH {
        return Err(io::Error::other(format!("it lies {MAX_DEPTH} directories deep; run the command on it")));
    }
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let directory = File::from(rustix::fs::open(reach, flags, Mode::empty())?);
    let entries = fs::read_dir(format!("/proc/self/fd/{}", directory.as_raw_fd()))?;
    Ok((directory, entries.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?))
}

fn descend(path: &Path, reach: &Path, device: u64, depth: usize, visit: &mut Visit<'_>) -> Result<()> {
    let (_directory, entries) = match list(reach, depth) {
        Ok(listed) => listed,
        Err(error) => return visit(path, Err(error)),
    };
    for reach in entries {
        let path = path.join(reach.file_name().unwrap_or_default());
        match reach.symlink_metadata() {
            Ok(found) if found.dev() != device => {}
            Ok(found) if found.is_file() => visit(&path, Ok(Entry { reach, is_file: true }))?,
            Ok(found) if found.is_dir() => {
                visit(&path, Ok(Entry { reach: reach.clone(), is_file: false }))?;
                descend(&path, &reach, device, depth + 1, visit)?;
            }
            Ok(_) => {}
            Err(error) => visit(&path, Err(error))?,
        }
    }
    Ok(())
}
