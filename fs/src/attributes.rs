//! What `stat` shows, and changing it. Whether the caller may is the kernel's to check.

use tactfs_layout::inode::{Inode, Timestamp};
use tactfs_layout::units::{BLOCK, Ino};

use crate::acl;
use crate::engine::Engine;
use crate::error::Result;
use crate::state::{State, Step};

pub const SET_UID: u32 = 0o4000;
pub const SET_GID: u32 = 0o2000;
const GROUP_EXECUTE: u32 = 0o010;
const PERMISSIONS: u32 = 0o7777;
const CAPABILITIES: &[u8] = b"security.capability";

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

impl State {
    pub fn attributes(&mut self, ino: Ino) -> Step<Attributes> {
        let node = self.nodes.head(ino)?;
        let mut inode = node.inode.clone();
        if inode.is_directory() {
            (inode.size, inode.blocks) = (BLOCK, 1);
        }
        // Programs take a file with fewer blocks than bytes for sparse, so data counts before it is written.
        let dirty_blocks = node.content().map_or(0, |content| content.dirty_blocks());
        inode.blocks = inode.blocks.max((inode.blocks + dirty_blocks).min(inode.size.div_ceil(BLOCK)));
        if dirty_blocks > 0 && node.content().is_some_and(|content| !content.unwritten.is_empty()) {
            inode.blocks = node.inode.blocks + dirty_blocks;
        }
        Ok(Attributes { ino, inode })
    }

    /// A file's capabilities do not survive a change to its contents or its owner.
    pub fn drop_capabilities(&mut self, ino: Ino) -> Step<()> {
        if self.nodes.head(ino)?.attributes.contains_key(CAPABILITIES) {
            self.put_attribute(ino, CAPABILITIES, None)
        } else {
            Ok(())
        }
    }

    fn change(&mut self, ino: Ino, changes: &Changes) -> Step<Attributes> {
        self.admit_change()?;
        let is_directory = self.nodes.head(ino)?.inode.is_directory();
        if let Some(size) = changes.size {
            self.truncate(ino, size)?;
        }
        if (changes.uid.is_some() || changes.gid.is_some()) && !is_directory {
            self.drop_capabilities(ino)?;
        }
        let node = self.nodes.head(ino)?;
        let inode = &mut node.inode;
        inode.mode = changes.permissions.map_or(inode.mode, |bits| inode.mode & !PERMISSIONS | bits & PERMISSIONS);
        inode.mode &= !if changes.drop_privileges { privileges(inode) } else { 0 };
        inode.uid = changes.uid.unwrap_or(inode.uid);
        inode.gid = changes.gid.unwrap_or(inode.gid);
        inode.accessed = changes.accessed.unwrap_or(inode.accessed);
        inode.modified = changes.modified.unwrap_or(inode.modified);
        inode.changed = Timestamp::now();
        if let Some(list) = node.attributes.get(acl::ACCESS).filter(|_| changes.permissions.is_some()) {
            let list = acl::with_mode(list, node.inode.mode);
            self.put_attribute(ino, acl::ACCESS, Some(&list))?;
        }
        self.mark_changed(ino);
        self.attributes(ino)
    }
}

impl Engine {
    pub async fn attributes(&self, ino: Ino) -> Result<Attributes> {
        self.step(|state| state.attributes(ino)).await
    }

    pub async fn change(&self, ino: Ino, changes: &Changes) -> Result<Attributes> {
        self.step(|state| state.change(ino, changes)).await
    }

    /// Clears set-user-ID and set-group-ID ahead of an unprivileged write, and returns whether either was set.
    pub async fn drop_privileges(&self, ino: Ino) -> Result<bool> {
        self.step(|state| {
            if privileges(&state.nodes.head(ino)?.inode) == 0 {
                return Ok(false);
            }
            state.change(ino, &Changes { drop_privileges: true, ..Changes::default() }).map(|_| true)
        })
        .await
    }
}
