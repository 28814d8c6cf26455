//! How a pool is mounted, and what the kernel is told of that.

use fuser::MountOption;
use rustix::mount::MountFlags;

/// As [`MountOption::CUSTOM`]: mounts as `fuseblk`, which `syncfs` reaches.
#[doc(hidden)]
pub const SYNCFS: &str = "syncfs";
/// As [`MountOption::CUSTOM`]: as in mount(8).
#[doc(hidden)]
pub const NOSYMFOLLOW: &str = "nosymfollow";

#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    pub allow_other: bool,
    /// What the mount table shows as the source, instead of the pool's UUID.
    pub name: Option<String>,
    /// Makes the type in the mount table `fuse` instead of `fuse.tactfs`.
    pub no_subtype: bool,
    /// What the kernel is told, such as `ro` or `noexec`.
    pub flags: Vec<MountOption>,
}

impl MountOptions {
    /// The options that fuser has no name for.
    pub(super) fn custom(&self) -> impl Iterator<Item = &str> {
        self.flags.iter().filter_map(|flag| if let MountOption::CUSTOM(text) = flag { Some(&**text) } else { None })
    }

    pub(super) fn wants_syncfs(&self) -> bool {
        self.custom().any(|option| option == SYNCFS)
    }

    pub(super) fn kernel_flags(&self) -> MountFlags {
        let mut flags = MountFlags::NODEV | MountFlags::NOSUID;
        for flag in &self.flags {
            match flag {
                MountOption::Dev => flags.remove(MountFlags::NODEV),
                MountOption::Suid => flags.remove(MountFlags::NOSUID),
                MountOption::RO => flags.insert(MountFlags::RDONLY),
                MountOption::NoExec => flags.insert(MountFlags::NOEXEC),
                MountOption::NoAtime => flags.insert(MountFlags::NOATIME),
                MountOption::Sync => flags.insert(MountFlags::SYNCHRONOUS),
                MountOption::CUSTOM(text) if text == NOSYMFOLLOW => flags.insert(MountFlags::NOSYMFOLLOW),
                _ => {}
            }
        }
        flags
    }
}
