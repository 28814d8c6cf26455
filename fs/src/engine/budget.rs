//! How the one memory budget is shared.

use tactfs_layout::buffer::MAX_SPARE_BYTES;
use tactfs_layout::units::{BLOCK, MIB};
use tactfs_qos::fetching;

#[derive(Clone, Copy)]
pub struct Budget {
    pub total_bytes: u64,
}

impl Budget {
    pub const MIN_BYTES: u64 = 32 * MIB;

    /// For the database's cache of pages. The page table may have as much again.
    pub fn database_bytes(self) -> u64 {
        self.total_bytes / 8
    }

    /// For inodes, directories and extent maps. Those in use may exceed it, at the cost of cached data.
    pub fn nodes_bytes(self) -> u64 {
        self.total_bytes / 8
    }

    /// For buffers that wait to be used again.
    pub(super) fn spare_bytes(self) -> u64 {
        (self.total_bytes / 16).clamp(4 * MIB, MAX_SPARE_BYTES)
    }

    /// For the index of the cache device. Data on its way there may have as much again.
    pub(super) fn flash_bytes(self) -> u64 {
        (self.total_bytes / 16).max(6 * MIB)
    }

    /// For the pages that one commit may have to copy.
    pub(super) fn batch_blocks(self) -> u64 {
        (self.total_bytes / 8).max(16 * MIB) / BLOCK
    }

    /// Admission lets streams have all of it.
    pub fn buffer_bytes(self) -> u64 {
        fetching::buffer_bytes(self.total_bytes)
    }
}
