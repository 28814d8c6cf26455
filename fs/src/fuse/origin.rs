//! Who made a request, and what that entitles them to.
//!
//! A mount that can be idmapped is told no caller's IDs, so /proc is asked, and only when the answer matters.

use fuser::Request;
use tactfs_layout::inode::Inode;

use crate::caller::{Caller, Capability};
use crate::namespace::GROUP_EXECUTE;

#[derive(Clone, Copy)]
pub(super) struct Origin {
    /// Zero if it is outside the daemon's PID namespace.
    pub thread: u32,
    pub uid: Option<u32>,
    gid: Option<u32>,
}

impl Origin {
    pub fn of(request: &Request) -> Self {
        Self { thread: request.pid(), uid: request.uid(), gid: request.gid() }
    }

    pub fn caller(self) -> Option<Caller> {
        Caller::new(self.thread)
    }

    /// Whether changing a file's contents leaves its set-ID bits alone.
    pub fn may_keep_privileges(self) -> bool {
        self.caller().map_or(self.uid == Some(0), |caller| caller.has_everywhere(Capability::SetFileIds))
    }

    /// Whether it is in the inode's group, or needs not be.
    pub fn may_keep_set_gid(self, inode: &Inode) -> bool {
        let Some(caller) = self.caller() else { return self.uid == Some(0) || self.gid == Some(inode.gid) };
        // Which mount the request came through can only be guessed, so that must not decide whom a program runs as.
        let is_harmless = inode.is_directory() || inode.mode & GROUP_EXECUTE == 0;
        let owner = (inode.uid, inode.gid);
        let owner = is_harmless.then(|| caller.through_idmapped_mount(owner)).flatten().unwrap_or(owner);
        self.gid == Some(inode.gid) || caller.is_in_group(owner.1) || caller.has_over(Capability::SetFileIds, owner)
    }

    /// The kernel guards the values by itself. So if in doubt the names are shown, lest a backup miss them.
    pub fn may_list_trusted_attributes(self) -> bool {
        let by_uid = self.uid.is_none_or(|uid| uid == 0);
        self.caller().map_or(by_uid, |caller| caller.has_everywhere(Capability::Administer))
    }
}
