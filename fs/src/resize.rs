//! Truncating, preallocating and punching holes, and finding them.

use std::ops::Range;

use tactfs_layout::inode::{MAX_FILE_BYTES, Timestamp};
use tactfs_layout::item::Item;
use tactfs_layout::units::{Ino, block_ceil, block_floor, blocks_in};

use crate::content::{uncovered, whole_blocks};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::state::{State, Step};
use crate::write::Write;

/// What `fallocate` is to do with a range.
#[derive(Clone, Copy, Debug)]
pub struct Allocation {
    /// Make it read as zeros, and free its whole blocks.
    pub punch: bool,
    /// Promise space for the first write to its holes.
    pub reserve: bool,
    /// Grow the file to cover it.
    pub extend: bool,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Seek {
    Data,
    Hole,
}

impl State {
    /// Needs no space and no I/O, because an extent may end at any byte.
    pub fn truncate(&mut self, ino: Ino, size: u64) -> Step<()> {
        if size > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge.into());
        }
        let (inode, content) = self.nodes.file(ino)?;
        let old_size = std::mem::replace(&mut inode.size, size);
        content.timing.handle_cut(size.min(old_size));
        content.jobs.iter_mut().for_each(|job| job.size = job.size.min(size));
        if size <= old_size {
            self.cut_data(ino, size..MAX_FILE_BYTES)?;
        }
        let node = self.nodes.head(ino)?;
        // With data still to be written, the stored size catches up when that is.
        node.stored_size = node.stored_size.min(size);
        self.catch_up_size(ino)?;
        if size == 0 {
            self.store_time_map(ino, None)?;
            self.set_damaged(ino, false);
        }
        self.note_reshaped(ino)
    }

    fn note_reshaped(&mut self, ino: Ino) -> Step<()> {
        let (inode, content) = self.nodes.file(ino)?;
        inode.modified = Timestamp::now();
        inode.changed = inode.modified;
        let has_data = content.is_dirty() || !content.extents.is_empty();
        if has_data && (content.timing.may_be_outdated() || inode.settings.bits_per_s.is_some()) {
            self.unsettle(ino);
        }
        self.mark_changed(ino);
        self.drop_capabilities(ino)
    }

    /// Writes zeros over a range within one block, if it holds data.
    fn zero_part_of_block(&mut self, ino: Ino, range: Range<u64>) -> Step<()> {
        self.admit_change()?;
        let (inode, content) = self.nodes.file(ino)?;
        let range = range.start..range.end.min(inode.size);
        if range.is_empty() || content.holes(range.clone()).first() == Some(&range) {
            return Ok(());
        }
        self.apply_write(ino, &mut Write::new(range.start, &vec![0; (range.end - range.start) as usize]))
    }

    fn allocate(&mut self, ino: Ino, range: Range<u64>, allocation: Allocation) -> Step<()> {
        self.admit_change()?;
        let (inner, outer) =
            (block_ceil(range.start)..block_floor(range.end), block_floor(range.start)..block_ceil(range.end));
        let punched = Some(inner).filter(|inner| allocation.punch && !inner.is_empty());
        let unpromised = |state: &mut Self| {
            let (_, content) = state.nodes.file(ino)?;
            Step::Ok(whole_blocks(uncovered(content.holes(outer.clone()), &content.unwritten)))
        };
        if allocation.reserve {
            let new_blocks: u64 = unpromised(self)?.iter().map(blocks_in).sum();
            self.check_space(ino, new_blocks, 0)?;
            if let Some(punched) = &punched {
                let (_, content) = self.nodes.file(ino)?;
                let holes: u64 = whole_blocks(content.holes(punched.clone())).iter().map(blocks_in).sum();
                self.check_space(ino, new_blocks, blocks_in(punched) - holes)?;
            }
        }
        if let Some(punched) = punched {
            self.nodes.file(ino)?.1.timing.handle_cut(punched.start);
            self.cut_data(ino, punched)?;
            self.catch_up_size(ino)?;
        }
        for range in if allocation.reserve { unpromised(self)? } else { Vec::new() } {
            let (inode, content) = self.nodes.file(ino)?;
            content.unwritten.insert(range.start, range.end - range.start);
            inode.blocks += blocks_in(&range);
            self.ledger.counters.unwritten_blocks += blocks_in(&range) * inode.copies(self.pool.copies);
            self.ledger.batch.put(&Item::Unwritten { ino, range });
        }
        if allocation.extend && range.end > self.nodes.file(ino)?.0.size {
            return self.truncate(ino, range.end);
        }
        self.note_reshaped(ino)
    }
}

impl Engine {
    pub async fn allocate(&self, ino: Ino, offset: u64, len: u64, allocation: Allocation) -> Result<()> {
        let range = offset..offset.checked_add(len).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::FileTooLarge)?;
        if range.is_empty() {
            return Err(Error::Invalid("the range is empty"));
        }
        if allocation.punch {
            let head_end = block_ceil(range.start).min(range.end);
            for edge in [range.start..head_end, block_floor(range.end).max(head_end)..range.end] {
                self.step_with_space(|state| state.zero_part_of_block(ino, edge.clone())).await?;
            }
        }
        self.step_with_space(|state| state.allocate(ino, range.clone(), allocation)).await
    }

    /// The first offset from `offset` on that is data, or that is a hole. The end of the file counts as a hole.
    pub async fn seek(&self, ino: Ino, offset: u64, wanted: Seek) -> Result<u64> {
        self.step(|state| {
            let (inode, content) = state.nodes.file(ino)?;
            if offset >= inode.size {
                return Err(Error::PastEnd.into());
            }
            // Data is counted in whole blocks.
            let mut at = block_floor(offset);
            if wanted == Seek::Data {
                return Ok(content.data_from(at).ok_or(Error::PastEnd)?.start.max(offset));
            }
            while let Some(data) = content.data_from(at).filter(|data| data.start == at) {
                at = data.end;
            }
            Ok(at.clamp(offset, inode.size))
        })
        .await
    }
}
