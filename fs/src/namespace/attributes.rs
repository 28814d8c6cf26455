//! What `stat` shows, and changing it. Whether the caller may is the kernel's to check.

use tactfs_layout::inode::{Inode, Timestamp};
use tactfs_layout::units::{BLOCK, Ino};

use super::acl;
use crate::commit::Ledger;
use crate::inodes::{Inodes, Pinned};

pub(crate) const SET_UID: u32 = 0o4000;
pub(crate) const SET_GID: u32 = 0o2000;
pub(crate) const GROUP_EXECUTE: u32 = 0o010;
const PERMISSIONS: u32 = 0o7777;

#[derive(Clone, Debug)]
pub struct Attributes {
    pub ino: Ino,
    pub inode: Inode,
}

#[derive(Clone, Debug, Default)]
pub struct Changes {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    pub drop_privileges: bool,
}

/// The mode bits that make a program run as someone else. Without group execute, set-group-ID does not.
fn privileges(inode: &Inode) -> u32 {
    let set_gid = if inode.mode & GROUP_EXECUTE != 0 { SET_GID } else { 0 };
    if inode.is_directory() { 0 } else { inode.mode & (SET_UID | set_gid) }
}

pub(crate) fn has_privileges(inode: &Inode) -> bool {
    privileges(inode) != 0
}

impl Attributes {
    pub(crate) fn of(inodes: &Inodes, pin: Pinned) -> Self {
        let node = inodes.node(pin);
        let mut inode = node.inode().clone();
        if inode.is_directory() {
            (inode.size, inode.blocks) = (BLOCK, 1);
        }
        // Programs take a file with fewer blocks than bytes for sparse, so data counts before it is written.
        if let Some(content) = node.content() {
            let with_dirty = inode.blocks + content.dirty_blocks();
            let most = if content.is_preallocated() { with_dirty } else { inode.size.div_ceil(BLOCK) };
            inode.blocks = inode.blocks.max(with_dirty.min(most));
        }
        Self { ino: pin.ino(), inode }
    }
}

impl Changes {
    /// All but the size.
    pub(crate) fn apply(&self, inodes: &mut Inodes, ledger: &mut Ledger, pin: Pinned) {
        let inode = inodes.edit(ledger, pin);
        inode.mode = self.permissions.map_or(inode.mode, |bits| inode.mode & !PERMISSIONS | bits & PERMISSIONS);
        inode.mode &= !if self.drop_privileges { privileges(inode) } else { 0 };
        inode.uid = self.uid.unwrap_or(inode.uid);
        inode.gid = self.gid.unwrap_or(inode.gid);
        inode.accessed = self.accessed.unwrap_or(inode.accessed);
        inode.modified = self.modified.unwrap_or(inode.modified);
        let mode = inode.mode;
        if (self.uid.is_some() || self.gid.is_some()) && !inode.is_directory() {
            inodes.drop_capabilities(ledger, pin);
        }
        if let Some(list) = inodes.node(pin).attributes().get(acl::ACCESS).filter(|_| self.permissions.is_some()) {
            inodes.put_attribute(ledger, pin, acl::ACCESS, Some(&acl::with_mode(list, mode)));
        }
    }
}
