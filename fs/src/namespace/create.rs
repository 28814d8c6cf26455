//! Making inodes, and giving them further names.

use std::collections::BTreeMap;

use tactfs_layout::inode::{FileType, Inode};
use tactfs_layout::units::Ino;

use super::acl;
use super::attributes::{Attributes, SET_GID};
use super::entries::Vacancy;
use super::holds::Namespace;
use crate::commit::Ledger;
use crate::error::{Error, Result};
use crate::inodes::{Inodes, Node, Pinned};
use crate::space::SpaceAccount;
use crate::step::Step;

const MAX_LINKS: u32 = 65_000;
const MAX_TARGET_BYTES: usize = 4095;

/// An inode to be made.
#[derive(Clone, Debug, Default)]
pub struct NewInode {
    /// The type and the permissions asked for.
    pub mode: u32,
    /// Ignored where the directory has a default ACL.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Of a symbolic link.
    pub target: Vec<u8>,
}

/// A new inode, with what it inherits from its directory.
pub(super) struct Draft {
    inode: Inode,
    attributes: BTreeMap<Vec<u8>, Vec<u8>>,
    target: Vec<u8>,
}

impl Draft {
    pub fn new(parent: &Node, new: &NewInode) -> Result<Self> {
        let mut inode = Inode::new(new.mode, new.uid, new.gid);
        if inode.kind() == FileType::Unknown {
            return Err(Error::Invalid("the file type is unknown"));
        } else if new.target.len() > MAX_TARGET_BYTES {
            return Err(Error::NameTooLong);
        }
        if parent.inode().mode & SET_GID != 0 {
            inode.gid = parent.inode().gid;
            inode.mode |= if inode.is_directory() { SET_GID } else { 0 };
        }
        if inode.is_directory() || inode.is_file() {
            inode.settings = parent.inode().settings;
        }
        (inode.device, inode.size) = (new.device, new.target.len() as u64);
        let attributes = match inode.kind() {
            FileType::Symlink => BTreeMap::new(),
            _ => acl::inherit(parent.attributes().get(acl::DEFAULT), &mut inode, new.umask),
        };
        Ok(Self { inode, attributes, target: new.target.clone() })
    }

    pub fn add(self, inodes: &mut Inodes, ledger: &mut Ledger) -> Pinned {
        inodes.add(ledger, self.inode, self.attributes, self.target)
    }
}

pub(crate) struct Creation<'a> {
    draft: Draft,
    vacancy: Option<Vacancy<'a>>,
}

impl<'a> Creation<'a> {
    pub fn prepare(
        inodes: &Inodes,
        space: &SpaceAccount,
        ledger: &Ledger,
        directory: Ino,
        name: Option<&'a [u8]>,
        new: &NewInode,
    ) -> Step<Self> {
        let vacancy = name.map(|name| Vacancy::find(inodes, directory, name)).transpose()?;
        space.check_metadata(ledger)?;
        Ok(Self { draft: Draft::new(inodes.node(inodes.pin(directory)?), new)?, vacancy })
    }

    /// Holds the new inode.
    pub fn apply(self, namespace: &mut Namespace, inodes: &mut Inodes, ledger: &mut Ledger) -> Attributes {
        let pin = self.draft.add(inodes, ledger);
        match self.vacancy {
            Some(Vacancy { directory, name }) => inodes.attach(ledger, directory, None, name, pin),
            None => namespace.make_orphan(inodes, ledger, pin),
        }
        namespace.hold(inodes, pin)
    }
}

pub(crate) struct Linking<'a> {
    pin: Pinned,
    vacancy: Vacancy<'a>,
    is_first_name: bool,
}

impl<'a> Linking<'a> {
    pub fn prepare(
        namespace: &Namespace,
        inodes: &Inodes,
        space: &SpaceAccount,
        ledger: &Ledger,
        ino: Ino,
        (directory, name): (Ino, &'a [u8]),
    ) -> Step<Self> {
        let vacancy = Vacancy::find(inodes, directory, name)?;
        space.check_metadata(ledger)?;
        let pin = inodes.pin(ino)?;
        let inode = inodes.node(pin).inode();
        match inode.links {
            _ if inode.is_directory() => Err(Error::NotPermitted.into()),
            MAX_LINKS.. => Err(Error::TooManyLinks.into()),
            0 if !namespace.is_orphan_in_use(ino) => Err(Error::NotFound.into()),
            links => Ok(Self { pin, vacancy, is_first_name: links == 0 }),
        }
    }

    /// A file that gets its first name must not appear without its data.
    pub fn published(&self) -> Option<Ino> {
        self.is_first_name.then_some(self.pin.ino())
    }

    /// Holds the inode.
    pub fn apply(self, namespace: &mut Namespace, inodes: &mut Inodes, ledger: &mut Ledger) -> Attributes {
        if self.is_first_name {
            namespace.adopt_orphan(ledger, self.pin.ino());
        }
        inodes.edit(ledger, self.pin).links += 1;
        inodes.attach(ledger, self.vacancy.directory, None, self.vacancy.name, self.pin);
        namespace.hold(inodes, self.pin)
    }
}
