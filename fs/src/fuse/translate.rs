//! The engine's types as the kernel's.

use fuser::{Errno, FileAttr, Generation, INodeNo, StatxAttr};
use tactfs_layout::inode::FileType;
use tactfs_layout::units::BLOCK;

use crate::error::Error;
use crate::namespace::Attributes;

/// Programs size their buffers by this, and each buffer is a request.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        match error {
            Error::NotFound => Self::ENOENT,
            Error::Stale => Self::ESTALE,
            Error::Exists => Self::EEXIST,
            Error::NotDirectory => Self::ENOTDIR,
            Error::IsDirectory => Self::EISDIR,
            Error::NotEmpty => Self::ENOTEMPTY,
            Error::NameTooLong => Self::ENAMETOOLONG,
            Error::TooManyLinks => Self::EMLINK,
            Error::FileTooLarge => Self::EFBIG,
            Error::NoAttribute => Self::NO_XATTR,
            Error::PastEnd => Self::ENXIO,
            Error::BadHandle => Self::EBADF,
            Error::NotPermitted | Error::Declined(_) => Self::EPERM,
            Error::Unsupported => Self::EOPNOTSUPP,
            Error::NoSpace => Self::ENOSPC,
            Error::Refused => Self::EBUSY,
            Error::ReadOnly => Self::EROFS,
            Error::Closed => Self::ENOTCONN,
            Error::Io(_) => Self::EIO,
            Error::Invalid(_) => Self::EINVAL,
        }
    }
}

pub(super) fn file_type(kind: FileType) -> fuser::FileType {
    match kind {
        FileType::Directory => fuser::FileType::Directory,
        FileType::Symlink => fuser::FileType::Symlink,
        FileType::Fifo => fuser::FileType::NamedPipe,
        FileType::Socket => fuser::FileType::Socket,
        FileType::CharacterDevice => fuser::FileType::CharDevice,
        FileType::BlockDevice => fuser::FileType::BlockDevice,
        FileType::RegularFile | FileType::Unknown => fuser::FileType::RegularFile,
    }
}

pub(super) fn generation(attributes: &Attributes) -> Generation {
    Generation(attributes.inode.generation.into())
}

impl From<&Attributes> for StatxAttr {
    fn from(attributes: &Attributes) -> Self {
        Self { btime: Some(attributes.inode.created.into()), ..FileAttr::from(attributes).into() }
    }
}

impl From<&Attributes> for FileAttr {
    fn from(Attributes { ino, inode }: &Attributes) -> Self {
        Self {
            ino: INodeNo(ino.0),
            size: inode.size,
            blocks: inode.blocks * (BLOCK / 512),
            atime: inode.accessed.into(),
            mtime: inode.modified.into(),
            ctime: inode.changed.into(),
            crtime: inode.created.into(),
            kind: file_type(inode.kind()),
            perm: (inode.mode & 0o7777) as u16,
            nlink: inode.links,
            uid: inode.uid,
            gid: inode.gid,
            rdev: inode.device,
            blksize: PREFERRED_IO_BYTES,
            flags: 0,
        }
    }
}
