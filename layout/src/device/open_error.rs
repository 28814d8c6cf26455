//! Why a disk could not be opened.

use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{path:?} does not exist; check the name, and that the disk is connected")]
    Missing { path: PathBuf },
    #[error("{path:?} is in use: mounted, or held by another program; unmount it or stop that program")]
    InUse { path: PathBuf },
    #[error("no permission to open {path:?}; run as root, or give your user access to it")]
    PermissionDenied { path: PathBuf },
    #[error("{path:?} is read-only; make it writable, or use it read-only")]
    ReadOnly { path: PathBuf },
    #[error("{path:?} is {kind}, not a disk; give a block device or an image file")]
    NotADisk { path: PathBuf, kind: &'static str },
    #[error("cannot open {path:?}: {cause}; check the path, and the kernel log for disk errors")]
    Io { path: PathBuf, cause: io::Error },
}

impl OpenError {
    pub(super) fn from_errno(path: &Path, errno: Errno) -> Self {
        let path = path.to_owned();
        match errno {
            Errno::NOENT | Errno::NOTDIR | Errno::NXIO | Errno::NODEV | Errno::NOMEDIUM => Self::Missing { path },
            Errno::BUSY | Errno::WOULDBLOCK | Errno::TXTBSY => Self::InUse { path },
            Errno::ACCESS | Errno::PERM => Self::PermissionDenied { path },
            Errno::ROFS => Self::ReadOnly { path },
            _ => Self::Io { path, cause: errno.into() },
        }
    }
}
