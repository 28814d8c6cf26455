//! Disk numbers, addresses and inode numbers.

use std::fmt;
use std::ops::Range;

/// The unit of allocation and of every transfer.
pub const BLOCK: u64 = 4096;
pub const MIB: u64 = 1 << 20;

pub const fn block_floor(bytes: u64) -> u64 {
    bytes - bytes % BLOCK
}

pub const fn block_ceil(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK)
}

/// How many blocks a byte range touches.
pub const fn blocks_in(range: &Range<u64>) -> u64 {
    range.end.div_ceil(BLOCK) - range.start / BLOCK
}

/// A member's index in the member table. Users number the disks by their positions instead.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct DiskId(pub u16);

impl DiskId {
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for DiskId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// An inode number. None is ever used twice in a pool's life.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
}

/// One block of one disk.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Address {
    pub disk: DiskId,
    pub block: u64,
}

impl Address {
    const BLOCK_BITS: u32 = 48;

    pub const fn offset(self) -> u64 {
        self.block * BLOCK
    }

    #[must_use]
    pub const fn plus(self, blocks: u64) -> Self {
        Self { disk: self.disk, block: self.block + blocks }
    }

    pub(crate) const fn pack(self) -> u64 {
        (self.disk.0 as u64) << Self::BLOCK_BITS | self.block
    }

    pub(crate) const fn unpack(packed: u64) -> Self {
        Self { disk: DiskId((packed >> Self::BLOCK_BITS) as u16), block: packed & ((1 << Self::BLOCK_BITS) - 1) }
    }
}

/// Adjoining blocks of one disk.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Run {
    pub start: Address,
    pub blocks: u64,
}

impl Run {
    pub const fn new(disk: DiskId, blocks: Range<u64>) -> Self {
        Self { start: Address { disk, block: blocks.start }, blocks: blocks.end - blocks.start }
    }

    pub const fn end(self) -> Address {
        self.start.plus(self.blocks)
    }

    pub const fn range(self) -> Range<u64> {
        self.start.block..self.start.block + self.blocks
    }
}

/// The same blocks, in order and in as few runs as possible.
pub(crate) fn merged(runs: &[Run]) -> Vec<Run> {
    let mut runs = runs.to_vec();
    runs.sort_unstable();
    runs.dedup_by(|next, kept| {
        let adjoins = kept.end() == next.start;
        kept.blocks += if adjoins { next.blocks } else { 0 };
        adjoins
    });
    runs
}
