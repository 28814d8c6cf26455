//! What the blocks in a cache are copies of.

use std::ops::Range;

use twox_hash::XxHash3_128;
use zerocopy::IntoBytes;
use zerocopy::little_endian::U64;

use crate::extent::Extent;
use crate::range_map::Span;
use crate::units::{BLOCK, DiskId, Ino};

/// Names blocks whose contents never change: a file's as one commit left them, counted from the start of the file.
/// Inode 0 stands for the metadata pages of the disk `base`, which are known by their addresses.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Source {
    pub ino: Ino,
    pub generation: u64,
    /// Tells apart the extents that store more than they map, and so may disagree with a neighbour on a block.
    pub base: u64,
}

/// The blocks of its file that an extent at `offset` stores.
pub fn stored_blocks(offset: u64, extent: &Extent) -> Range<u64> {
    let first = offset.saturating_sub(extent.skipped_bytes()) / BLOCK;
    first..first + extent.stored().next().map_or(0, |run| run.blocks)
}

impl Source {
    pub const PAGES: Ino = Ino(0);

    pub fn of_pages(disk: DiskId) -> Self {
        Self { ino: Self::PAGES, generation: 0, base: disk.0.into() }
    }

    /// Of a whole extent as its file's map has it, at `offset`.
    pub fn of(ino: Ino, offset: u64, extent: &Extent) -> Self {
        let blocks = stored_blocks(offset, extent);
        let is_cut = blocks != (offset / BLOCK..(offset + extent.span()).div_ceil(BLOCK));
        let address = extent.stored().next().filter(|_| is_cut).map(|run| run.start.pack());
        let base = address.map_or(0, |address| address.wrapping_sub(blocks.start) | 1 << 63);
        Self { ino, generation: extent.generation(), base }
    }

    /// Marks data as this source's from `first_block` on, or takes the mark off again. Whatever else a place in the cache
    /// may hold then fails the extent's checksums, even if it has the same CRC, as all blocks do that end with their own.
    pub fn toggle_mark(self, salt: u64, first_block: u64, data: &mut [u8]) {
        for (number, block) in (first_block..).zip(data.as_chunks_mut::<{ BLOCK as usize }>().0) {
            let name = [salt, self.ino.0, self.generation, self.base, number].map(U64::new);
            let mark = XxHash3_128::oneshot(name.as_bytes()).to_le_bytes();
            block.iter_mut().zip(mark).for_each(|(byte, mark)| *byte ^= mark);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::buffer::Buffer;
    use crate::checksum;
    use crate::units::Address;

    #[test]
    fn another_block_with_the_same_checksum_does_not_pass_for_the_one_that_is_wanted() {
        let self_checked = |filling: u8| {
            let mut block = vec![filling; BLOCK as usize - 4];
            block.extend(checksum::of_chunks([&block[..]], BLOCK as usize)[0].to_le_bytes());
            block
        };
        let (wanted, mut other) = (self_checked(1), self_checked(2));
        let extent = Extent::new(&[Address { disk: DiskId(0), block: 0 }], &[Buffer::copy_of(&wanted).into()]);
        assert!(extent.damage(&other).is_empty());
        for generation in [1, 2] {
            Source { ino: Ino(5), generation, base: 0 }.toggle_mark(9, 0, &mut other);
        }
        assert!(!extent.damage(&other).is_empty());
    }
}
