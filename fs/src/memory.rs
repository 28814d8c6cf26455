//! How the one memory budget is shared.

use tactfs_layout::units::{BLOCK, MIB};

use crate::state::State;

#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub total_bytes: u64,
}

impl Budget {
    pub const MIN_BYTES: u64 = 32 * MIB;

    /// For the database's cache of pages.
    pub fn database_bytes(self) -> u64 {
        self.total_bytes / 8
    }

    /// For inodes, directories and extent maps. Those in use may exceed it, at the cost of cached data.
    pub fn nodes_bytes(self) -> u64 {
        self.total_bytes / 8
    }

    /// For data that is not yet written.
    pub fn dirty_bytes(self) -> u64 {
        (self.total_bytes / 4).min(512 * MIB)
    }

    /// For the look-ahead of admitted streams.
    pub fn stream_bytes(self) -> u64 {
        self.total_bytes / 8 * 7
    }

    /// For the read-ahead of one bulk reader.
    pub fn read_ahead_bytes(self) -> u64 {
        (self.total_bytes / 12).min(256 * MIB)
    }
}

impl State {
    /// What is left for clean data.
    pub fn cache_limit_bytes(&self) -> u64 {
        let database_bytes = self.budget.database_bytes().min(self.allocator.metadata_blocks() * BLOCK);
        let others = database_bytes + self.nodes.memory_bytes() + self.write_back.memory.bytes();
        self.budget.total_bytes.saturating_sub(others).max(self.budget.total_bytes / 4)
    }
}
