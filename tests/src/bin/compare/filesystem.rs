//! The filesystems that are compared, and how each is made and mounted.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::command;
use crate::shelf::Shelf;

/// XFS gets a filesystem on each disk with the load spread evenly, which is the best that a union of them could do.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Filesystem {
    /// One pool, with default options
    Tactfs,
    /// One XFS on each disk, with the long-standing default readahead of 128 KiB (Linux 6.18 gives spinning disks 2 MiB or more)
    Xfs,
    /// The same with a readahead of 8 MiB
    XfsTuned,
}

impl Filesystem {
    fn read_ahead_kib(self) -> u32 {
        if self == Self::XfsTuned { 8192 } else { 128 }
    }

    pub fn format(self, tactfs: &Path, shelf: &Shelf) -> Result<()> {
        if self == Self::Tactfs {
            return command::run(Command::new(tactfs).arg("mkfs").args(shelf.devices()), 0).map(drop);
        }
        shelf.devices().try_for_each(|device| command::run(Command::new("mkfs.xfs").arg("-K").arg(device), 0).map(drop))
    }

    pub fn mount(self, tactfs: &Path, shelf: &Shelf) -> Result<Mounted> {
        let mut mounted = Mounted { directories: Vec::new(), tactfs: (self == Self::Tactfs).then(|| tactfs.into()) };
        if self == Self::Tactfs {
            let directory = shelf.mount_point("pool")?;
            command::run_to_end(Command::new(tactfs).arg("mount").args(shelf.devices()).arg(&directory))?;
            mounted.directories.push(directory);
            return Ok(mounted);
        }
        for (number, device) in shelf.devices().enumerate() {
            let directory = shelf.mount_point(&format!("xfs{number}"))?;
            // tactfs does not record access times either.
            command::run_to_end(
                Command::new("mount").args(["-t", "xfs", "-o", "noatime"]).arg(device).arg(&directory),
            )?;
            mounted.directories.push(directory);
        }
        shelf.set_read_ahead(self.read_ahead_kib())?;
        Ok(mounted)
    }
}

pub struct Mounted {
    pub directories: Vec<PathBuf>,
    /// The program that unmounts a pool, if this is one.
    tactfs: Option<PathBuf>,
}

impl Mounted {
    /// Returns once the disks are released.
    pub fn unmount(mut self) -> Result<()> {
        while let Some(directory) = self.directories.last() {
            command::run_to_end(self.unmount_command().arg(directory))?;
            self.directories.pop();
        }
        Ok(())
    }

    fn unmount_command(&self) -> Command {
        let mut command = Command::new(self.tactfs.as_deref().unwrap_or(Path::new("umount")));
        command.args(self.tactfs.is_some().then_some("umount"));
        command
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        for directory in &self.directories {
            let unmount = |flags: &[&str]| command::run_to_end(self.unmount_command().args(flags).arg(directory));
            if let Err(error) = unmount(&[]).or_else(|_| unmount(&["--lazy"])) {
                eprintln!("{error:#}");
            }
        }
    }
}
