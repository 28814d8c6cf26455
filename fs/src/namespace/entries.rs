//! Finding names, and removing them.

use tactfs_layout::inode::FileType;
use tactfs_layout::item::{MAX_NAME_BYTES, is_valid_name};
use tactfs_layout::units::Ino;

use super::holds::Namespace;
use crate::commit::Ledger;
use crate::error::Error;
use crate::inodes::{Inodes, MAX_ENTRIES, Pinned, PinnedDirectory};
use crate::step::Step;

/// Far more than a path can have; only damaged metadata reaches it.
pub(crate) const MAX_DEPTH: usize = 100_000;

/// An entry, whose inode may not be in memory.
#[derive(Clone, Copy)]
pub(super) struct Found {
    pub directory: PinnedDirectory,
    pub cookie: u64,
    pub ino: Ino,
    pub is_directory: bool,
}

pub(super) fn find(inodes: &Inodes, directory: Ino, name: &[u8]) -> Step<Option<Found>> {
    if name.len() > MAX_NAME_BYTES {
        return Err(Error::NameTooLong.into());
    }
    let directory = inodes.pin_directory(directory)?;
    let found = inodes.entries(directory).find(name);
    Ok(found.map(|(cookie, entry)| Found {
        directory,
        cookie,
        ino: entry.ino,
        is_directory: entry.kind == FileType::Directory,
    }))
}

/// `.` and `..` work too, and `.` on any inode.
pub(crate) fn look_up(inodes: &Inodes, directory: Ino, name: &[u8]) -> Step<Option<Ino>> {
    Ok(match name {
        b"." => Some(directory),
        b".." => Some(inodes.node(inodes.pin(directory)?).parent()),
        _ => find(inodes, directory, name)?.map(|found| found.ino),
    })
}

/// A name that a directory can take.
pub(super) struct Vacancy<'a> {
    pub directory: PinnedDirectory,
    pub name: &'a [u8],
}

impl<'a> Vacancy<'a> {
    pub fn find(inodes: &Inodes, directory: Ino, name: &'a [u8]) -> Step<Self> {
        if find(inodes, directory, name)?.is_some() {
            return Err(Error::Exists.into());
        }
        let directory = inodes.pin_directory(directory)?;
        if inodes.node(directory.head()).inode().links == 0 {
            Err(Error::NotFound.into())
        } else if !is_valid_name(name) {
            Err(Error::Invalid("the name is not valid").into())
        } else if inodes.entries(directory).len() >= MAX_ENTRIES {
            Err(Error::NoSpace.into())
        } else {
            Ok(Self { directory, name })
        }
    }
}

/// Of an entry, for good.
pub(crate) struct Removal {
    entry: Found,
    pin: Pinned,
}

impl Removal {
    pub fn prepare(inodes: &Inodes, directory: Ino, name: &[u8], expect_directory: bool) -> Step<Self> {
        Self::of(inodes, find(inodes, directory, name)?.ok_or(Error::NotFound)?, expect_directory)
    }

    pub(super) fn of(inodes: &Inodes, entry: Found, expect_directory: bool) -> Step<Self> {
        let pin = inodes.pin(entry.ino)?;
        match (entry.is_directory, expect_directory) {
            (true, false) => Err(Error::IsDirectory.into()),
            (false, true) => Err(Error::NotDirectory.into()),
            (true, true) if inodes.entries(inodes.pin_directory(entry.ino)?).len() > 0 => Err(Error::NotEmpty.into()),
            _ => Ok(Self { entry, pin }),
        }
    }

    pub fn apply(self, namespace: &mut Namespace, inodes: &mut Inodes, ledger: &mut Ledger) {
        inodes.detach(ledger, self.entry.directory, self.entry.cookie, self.pin);
        let inode = inodes.edit(ledger, self.pin);
        if inode.is_directory() || inode.links <= 1 {
            namespace.make_orphan(inodes, ledger, self.pin);
            namespace.release_if_unused(inodes, self.pin.ino());
        } else {
            inode.links -= 1;
        }
    }
}
