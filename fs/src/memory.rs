//! How the one memory budget is shared.

use tactfs_layout::units::{BLOCK, MIB};
use tactfs_qos::fetching;
use tactfs_qos::lookahead::Lookahead;

use crate::state::State;

#[derive(Clone, Copy)]
pub struct Budget {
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

    /// Admission lets streams have all of it.
    pub fn buffer_bytes(self) -> u64 {
        fetching::buffer_bytes(self.total_bytes)
    }
}

/// Streams that have this much playing time in memory can fetch several fragments for each seek.
const EFFICIENT_BUFFER_S: f64 = 3.0;
/// More than this in flight makes no copy faster.
const MAX_BULK_BYTES: u64 = 512 * MIB;

impl State {
    /// What bulk writers may have together, and what bulk readers may: it shrinks as streams need more.
    pub fn bulk_limit_bytes(&self) -> u64 {
        let for_streams = (EFFICIENT_BUFFER_S * self.reservations.admitted_bytes_per_s) as u64;
        let (spare, total) = (self.budget.buffer_bytes().saturating_sub(for_streams), self.budget.total_bytes);
        (spare / 2).clamp(total / 16, total / 4).min(MAX_BULK_BYTES)
    }

    pub fn read_ahead_limit_bytes(&self) -> u64 {
        (self.bulk_limit_bytes() / self.reservations.copiers.max(3)).max(MIB)
    }

    /// Streams get the buffers that bulk work is not using.
    pub fn lookahead(&self) -> Lookahead {
        let bulk_bytes = self.write_back.memory.bytes() + self.reservations.copiers * self.read_ahead_limit_bytes();
        let buffer_bytes = self.budget.buffer_bytes().saturating_sub(bulk_bytes);
        let lookahead = self.fetching.lookahead(buffer_bytes, self.reservations.admitted_bytes_per_s);
        // The cache goes over its limit only for data that readers are yet to reach.
        if self.cache.memory_bytes() > self.cache_limit_bytes() + 8 * MIB { lookahead.shortened() } else { lookahead }
    }

    /// What is left for clean data.
    pub fn cache_limit_bytes(&self) -> u64 {
        let database_bytes = self.budget.database_bytes().min(self.allocator.metadata_blocks() * BLOCK);
        let others = database_bytes + self.nodes.memory_bytes() + self.write_back.memory.bytes();
        self.budget.total_bytes.saturating_sub(others).max(self.budget.total_bytes / 4)
    }
}
