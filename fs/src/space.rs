//! How much can still be written.
//!
//! Space is promised when data is accepted and placed when it is written back, so a full pool fails the `write`, never
//! the write-back.

use tactfs_layout::units::{BLOCK, Ino, MIB};

use crate::content::blocks_within;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::state::{State, Step};

/// An overwrite needs new blocks before it frees the old. A full pool lends it this many from the reserve.
const OVERWRITE_LOAN_BLOCKS: u64 = 2 * MIB / BLOCK;
/// The kernel may let go of an unlinked file only while the first attempt is under way.
const RECOVERY_ATTEMPTS: usize = 4;
/// About what an empty file takes in the metadata.
const INODE_BYTES: u64 = 512;

/// In blocks of 4096 bytes, of files with the pool's usual number of copies.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub total_blocks: u64,
    pub free_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

impl State {
    /// What files have been promised and has no place yet, counting every copy.
    pub fn promised_blocks(&self) -> u64 {
        self.ledger.counters.unwritten_blocks + self.write_back.promised_blocks
    }

    /// How many copies a file's data should have.
    pub fn copies_of(&self, ino: Ino) -> u64 {
        self.nodes.peek(ino).map_or(1, |node| node.inode.copies(self.pool.copies))
    }

    /// What a file can grow by.
    pub fn available_blocks(&self, copies: u64) -> u64 {
        self.allocator.room_for_data(copies).saturating_sub(self.promised_blocks()) / copies
    }

    pub fn check_metadata_space(&self) -> Result<()> {
        if self.allocator.is_metadata_short() { Err(Error::NoSpace) } else { Ok(()) }
    }

    /// Checks that a file can be promised `new_blocks`, and `replacing_blocks` more that will free as many.
    pub fn check_space(&self, ino: Ino, new_blocks: u64, replacing_blocks: u64) -> Result<()> {
        let copies = self.copies_of(ino);
        let (room, wanted) = (self.allocator.room_for_data(copies), self.promised_blocks() + new_blocks * copies);
        let lent = self.ledger.pending_free_blocks() + self.write_back.writing_blocks;
        let loan = (OVERWRITE_LOAN_BLOCKS * copies).saturating_sub(lent);
        let fits = (new_blocks == 0 || wanted <= room)
            && (replacing_blocks == 0 || wanted + replacing_blocks * copies <= room + loan);
        if fits { self.check_metadata_space() } else { Err(Error::NoSpace) }
    }

    /// Adjusts what a file has been promised, before it changes to this many copies.
    pub fn promise_copies(&mut self, ino: Ino, copies: u64) -> Step<()> {
        let (inode, content) = self.nodes.file(ino)?;
        let unwritten_blocks = blocks_within(&content.unwritten, &(0..u64::MAX));
        let (blocks, fresh_blocks) = (inode.blocks + content.dirty_blocks(), content.fresh_blocks);
        let before = self.copies_of(ino);
        // Stored data can wait for room on a second disk, but what is promised must find it.
        let owed_blocks = unwritten_blocks + fresh_blocks;
        let lacks_room = blocks > self.available_blocks(1)
            || (owed_blocks > 0 && self.promised_blocks() + owed_blocks > self.allocator.room_for_data(copies));
        if self.allocator.possible_copies(copies) > before && lacks_room {
            return Err(Error::NoSpace.into());
        }
        let adjust = |total: &mut u64, blocks: u64| *total = (*total + blocks * copies).saturating_sub(blocks * before);
        adjust(&mut self.write_back.promised_blocks, fresh_blocks);
        adjust(&mut self.ledger.counters.unwritten_blocks, unwritten_blocks);
        Ok(())
    }

    fn is_freeing(&self) -> bool {
        self.ledger.pending_free_blocks() > 0 || self.orphans.is_reclaiming()
    }

    pub fn space(&self) -> Space {
        let copies = self.pool.copies.into();
        let total_blocks = self.allocator.capacity(copies) / copies;
        let room = self.allocator.room_for_data(copies) + self.ledger.pending_free_blocks();
        let free_blocks = (room.saturating_sub(self.promised_blocks()) / copies).min(total_blocks);
        let free_blocks = if self.allocator.is_metadata_short() { 0 } else { free_blocks };
        let free_inodes = free_blocks.min(self.allocator.room_for_metadata()) * (BLOCK / INODE_BYTES);
        Space { total_blocks, free_blocks, inodes: self.ledger.counters.inodes + free_inodes, free_inodes }
    }
}

impl Engine {
    pub fn space(&self) -> Space {
        self.lock().space()
    }

    /// Runs a step that needs space. If there is none, finishes whatever is about to free some and tries again.
    pub(crate) async fn step_with_space<T>(&self, mut step: impl FnMut(&mut State) -> Step<T>) -> Result<T> {
        let mut result = self.step(&mut step).await;
        for attempt in 0..RECOVERY_ATTEMPTS {
            if !matches!(result, Err(Error::NoSpace)) || (attempt > 0 && !self.lock().is_freeing()) {
                break;
            }
            self.sync().await?;
            result = self.step(&mut step).await;
        }
        result
    }
}
