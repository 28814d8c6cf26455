//! How much can still be written.
//!
//! Space is promised when data is accepted and placed when it is written back, so a full pool fails the `write`, never
//! the write-back.

use tactfs_layout::allocator::{Allocator, MetadataUse, Wanted};
use tactfs_layout::error::StoreError;
use tactfs_layout::store::Released;
use tactfs_layout::superblock::Pool;
use tactfs_layout::units::{Address, BLOCK, DiskId, Ino, MIB, Run};

use super::promise::{Promise, Promises};
use crate::commit::Ledger;
use crate::error::{Error, Result};
use crate::step::Step;

/// An overwrite needs new blocks before it frees the old. A full pool lends it this many from the reserve.
const OVERWRITE_LOAN_BLOCKS: u64 = 2 * MIB / BLOCK;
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

pub(crate) struct SpaceAccount {
    allocator: Allocator,
    /// Preallocated, counting every copy. These promises outlive the mount, so they are only counted.
    unwritten_blocks: u64,
    /// For dirty data that has no place yet, counting every copy.
    dirty: Promises,
    /// Of data that has a place and is on its way to it.
    writing: Promises,
}

impl SpaceAccount {
    pub fn new(allocator: Allocator, unwritten_blocks: u64) -> Self {
        Self { allocator, unwritten_blocks, dirty: Promises::default(), writing: Promises::default() }
    }

    pub fn allocator(&self) -> &Allocator {
        &self.allocator
    }

    pub fn unwritten_blocks(&self) -> u64 {
        self.unwritten_blocks
    }

    pub fn writing_blocks(&self) -> u64 {
        self.writing.blocks()
    }

    /// What files have been promised and has no place yet, counting every copy.
    pub fn promised_blocks(&self) -> u64 {
        self.unwritten_blocks + self.dirty.blocks()
    }

    /// What a file can grow by.
    pub fn available_blocks(&self, copies: u64) -> u64 {
        self.allocator.room_for_data(copies).saturating_sub(self.promised_blocks()) / copies
    }

    /// Every new change starts here. Waits while the open batch is too large to commit.
    pub fn admit_change(&self, ledger: &Ledger) -> Step<()> {
        ledger.admit_change(self.allocator.room_for_metadata())
    }

    /// The same for deleting, which goes on while the pool is being closed.
    pub fn admit_deletion(&self, ledger: &Ledger) -> Step<()> {
        ledger.limit_batch(self.allocator.room_for_metadata())
    }

    pub fn check_metadata(&self) -> Result<()> {
        if self.allocator.is_metadata_short() { Err(Error::NoSpace) } else { Ok(()) }
    }

    /// Checks that a file can be promised `new_blocks`, and `replacing_blocks` more that will free as many.
    pub fn check(&self, ledger: &Ledger, copies: u64, new_blocks: u64, replacing_blocks: u64) -> Result<()> {
        let (room, wanted) = (self.allocator.room_for_data(copies), self.promised_blocks() + new_blocks * copies);
        let lent = ledger.pending_free_blocks() + self.writing_blocks();
        let loan = (OVERWRITE_LOAN_BLOCKS * copies).saturating_sub(lent);
        let fits = (new_blocks == 0 || wanted <= room)
            && (replacing_blocks == 0 || wanted + replacing_blocks * copies <= room + loan);
        if fits { self.check_metadata() } else { Err(Error::NoSpace) }
    }

    /// Checks that a file of `blocks`, of which `owed_blocks` have no place yet, can change to this many copies.
    pub fn check_copies(&self, before: u64, copies: u64, blocks: u64, owed_blocks: u64) -> Result<()> {
        // Stored data can wait for room on a second disk, but what is promised must find it.
        let lacks_room = blocks > self.available_blocks(1)
            || (owed_blocks > 0 && self.promised_blocks() + owed_blocks > self.allocator.room_for_data(copies));
        if self.allocator.possible_copies(copies) > before && lacks_room { Err(Error::NoSpace) } else { Ok(()) }
    }

    pub fn summary(&self, ledger: &Ledger, copies: u64) -> Space {
        let total_blocks = self.allocator.capacity(copies) / copies;
        let room = self.allocator.room_for_data(copies) + ledger.pending_free_blocks();
        let free_blocks = (room.saturating_sub(self.promised_blocks()) / copies).min(total_blocks);
        let free_blocks = if self.allocator.is_metadata_short() { 0 } else { free_blocks };
        let free_inodes = free_blocks.min(self.allocator.room_for_metadata()) * (BLOCK / INODE_BYTES);
        Space { total_blocks, free_blocks, inodes: ledger.inodes() + free_inodes, free_inodes }
    }

    pub fn promise_dirty(&mut self, blocks: u64) -> Promise {
        self.dirty.make(blocks)
    }

    pub fn count_writing(&mut self, blocks: u64) -> Promise {
        self.writing.make(blocks)
    }

    pub fn promise_unwritten(&mut self, blocks: u64) {
        self.unwritten_blocks += blocks;
    }

    pub fn take_back_unwritten(&mut self, blocks: u64) {
        self.unwritten_blocks = self.unwritten_blocks.saturating_sub(blocks);
    }

    /// `after` says where the file's previous data ends, for a copy and a disk.
    pub fn allocate_data(&mut self, wanted: Wanted, after: impl Fn(usize, DiskId) -> Option<u64>) -> Vec<Run> {
        self.allocator.allocate_data(wanted, after)
    }

    pub fn allocate_metadata(&mut self, purpose: MetadataUse, pages: u64) -> Result<Vec<Vec<Address>>, StoreError> {
        self.allocator.allocate_metadata(purpose, pages)
    }

    /// The one way by which blocks become free: those that a commit has freed, or that none ever claimed.
    pub fn release(&mut self, Released { data, metadata }: Released) {
        data.into_iter().for_each(|run| self.allocator.release_data(run));
        metadata.into_iter().for_each(|block| self.allocator.release_metadata(block));
    }

    /// Gives up the space set aside for a file to grow into.
    pub fn close_windows(&mut self, ino: Ino) {
        self.allocator.close_windows(ino);
    }

    pub fn handle_failed(&mut self, disk: DiskId) {
        self.allocator.take_offline(disk);
    }

    pub fn handle_members(&mut self, pool: &Pool) {
        self.allocator.update(pool);
    }
}
