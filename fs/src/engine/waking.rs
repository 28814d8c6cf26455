//! Once one disk is found to be spinning up, wakes the others that the same work will need, so that their waits overlap.

use tactfs_layout::inode::{Inode, Stripe};
use tactfs_layout::placement::SMALL_FILE_BYTES;
use tactfs_layout::units::Ino;

use super::state::State;

fn is_spread(inode: &Inode) -> bool {
    inode.size >= SMALL_FILE_BYTES && inode.settings.stripe != Some(Stripe::OneDisk)
}

impl State {
    /// To be called often.
    pub fn wake_together(&mut self) {
        if !self.members.is_any_waking() {
            return;
        }
        let (reads, backing) = self.reading();
        reads.wake_companions(backing);
        if self.members.is_waking_for_writes() {
            let mirrors = self.members.pool().disks().filter(|(_, member)| member.holds_metadata);
            self.members.wake(mirrors.map(|(id, _)| id));
            self.write_back.dirty_files().for_each(|ino| self.wake_for(ino));
        }
    }

    /// For a file that is about to be read or written, at places that are not known yet.
    pub fn wake_for(&self, ino: Ino) {
        if self.inodes.peek(ino).is_some_and(|node| is_spread(node.inode())) && self.members.is_any_waking() {
            self.members.wake(self.members.working());
        }
    }
}
