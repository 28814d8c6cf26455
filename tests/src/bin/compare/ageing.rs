//! Gives a filesystem a past, so that its files and its free space lie in the gaps that deletions have left.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use rand::prelude::*;

use crate::command;

const FILE_MIB: std::ops::Range<u64> = 16..96;

/// The files that stand in for the rest of a library, in one filesystem.
pub struct Filler {
    directory: PathBuf,
    /// With their mebibytes.
    files: Vec<(PathBuf, u64)>,
    made: u64,
    full_mib: u64,
    random: SmallRng,
}

impl Filler {
    /// Fills the filesystem, and then frees half of it.
    pub fn begin(directory: &Path) -> Result<Self> {
        let random = SmallRng::seed_from_u64(3);
        let mut filler = Self { directory: directory.into(), files: Vec::new(), made: 0, full_mib: 0, random };
        filler.fill()?;
        filler.full_mib = filler.files.iter().map(|(_, mib)| mib).sum();
        filler.free(filler.full_mib / 2).map(|()| filler)
    }

    /// Fills it again, and then frees a tenth.
    pub fn finish(mut self) -> Result<()> {
        self.fill()?;
        self.free(self.full_mib / 10)
    }

    fn fill(&mut self) -> Result<()> {
        loop {
            self.made += 1;
            let (path, mib) = (self.directory.join(format!("filler{}", self.made)), self.random.random_range(FILE_MIB));
            let mut dd = Command::new("dd");
            dd.env("LC_ALL", "C").args(["if=/dev/zero", "bs=1M", "conv=fsync", &format!("count={mib}")]);
            match command::run(dd.arg(format!("of={}", path.display())), 0) {
                Ok(_) => self.files.push((path, mib)),
                Err(error) if error.to_string().contains("No space left") => return remove(&path),
                Err(error) => return Err(error),
            }
        }
    }

    fn free(&mut self, wanted_mib: u64) -> Result<()> {
        self.files.shuffle(&mut self.random);
        let mut freed_mib = 0;
        while freed_mib < wanted_mib
            && let Some((path, mib)) = self.files.pop()
        {
            remove(&path)?;
            freed_mib += mib;
        }
        command::run(Command::new("sync").arg(&self.directory), 0).map(drop)
    }
}

fn remove(path: &Path) -> Result<()> {
    command::run(Command::new("rm").arg("-f").arg(path), 0).map(drop)
}
