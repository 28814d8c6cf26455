//! A regular file's data, in layers: what is not yet being written, then what is, then what is stored.
//!
//! In every layer an entry starts on a block boundary, and none reaches past the end of the file. What no layer covers
//! reads as zeros.

use std::collections::VecDeque;
use std::ops::Range;

use tactfs_layout::buffer::Slice;
use tactfs_layout::extent::ExtentMap;
use tactfs_layout::item::{Item, Key};
use tactfs_layout::range_map::{RangeMap, Span, intersection};
use tactfs_layout::units::{Ino, block_ceil, blocks_in};

use crate::state::{State, Step};
use crate::timing::Timing;
use crate::write_job::Job;

#[derive(Default)]
pub(crate) struct Content {
    pub fresh: RangeMap<Slice>,
    pub fresh_blocks: u64,
    /// Oldest first.
    pub jobs: VecDeque<Job>,
    pub extents: ExtentMap,
    /// Preallocated, in whole blocks. May reach past the end of the file.
    pub unwritten: RangeMap<u64>,
    pub timing: Timing,
    pub writers: u32,
}

/// The blocks that the entries of `map` have inside `range`.
pub(crate) fn blocks_within<V: Span>(map: &RangeMap<V>, range: &Range<u64>) -> u64 {
    map.overlapping(range.clone()).map(|(entry, _)| blocks_in(&intersection(&entry, range))).sum()
}

/// The parts of `ranges` that `map` does not cover.
pub(crate) fn uncovered<V: Span>(ranges: Vec<Range<u64>>, map: &RangeMap<V>) -> Vec<Range<u64>> {
    if map.is_empty() { ranges } else { ranges.into_iter().flat_map(|range| map.gaps(range)).collect() }
}

/// The whole blocks in `ranges`, whose ends are on block boundaries.
pub(crate) fn whole_blocks(ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.into_iter().map(|range| block_ceil(range.start)..range.end).filter(|range| !range.is_empty()).collect()
}

impl Content {
    pub fn is_dirty(&self) -> bool {
        !self.fresh.is_empty() || !self.jobs.is_empty()
    }

    /// Newest first.
    pub fn dirty_layers(&self) -> impl Iterator<Item = &RangeMap<Slice>> {
        std::iter::once(&self.fresh).chain(self.jobs.iter().rev().map(|job| &job.data))
    }

    pub fn dirty_blocks(&self) -> u64 {
        self.fresh_blocks + self.jobs.iter().map(|job| job.blocks).sum::<u64>()
    }

    /// The parts of `range` that hold no data.
    pub fn holes(&self, range: Range<u64>) -> Vec<Range<u64>> {
        self.dirty_layers().fold(self.extents.gaps(range), uncovered)
    }

    /// The data that covers `offset` in the layer where it reaches furthest, or else the next data after it.
    pub fn data_from(&self, offset: u64) -> Option<Range<u64>> {
        let dirty = self.dirty_layers().filter_map(|layer| layer.overlapping(offset..u64::MAX).next());
        let stored = self.extents.overlapping(offset..u64::MAX).next().map(|(range, _)| range);
        let firsts =
            dirty.map(|(range, _)| range).chain(stored).map(|range| range.start.max(offset)..block_ceil(range.end));
        firsts.min_by_key(|range| (range.start, std::cmp::Reverse(range.end)))
    }

    pub fn memory_bytes(&self, blocks: u64) -> u64 {
        let checksum_bytes = blocks / 4;
        size_of::<Self>() as u64 + 700 + 200 * self.extents.len() as u64 + checksum_bytes + self.timing.memory_bytes()
    }
}

impl State {
    /// Removes the extents in `range`, and frees their blocks as of the next commit.
    pub fn cut_extents(&mut self, ino: Ino, range: Range<u64>) -> Step<()> {
        let (inode, content) = self.nodes.file(ino)?;
        let batch = &mut self.ledger.batch;
        while let Some((was, former)) = content.extents.cut_first(range.clone()) {
            batch.delete_extent(ino, was.start, &former);
            inode.blocks = inode.blocks.saturating_sub(blocks_in(&was));
            for (kept, extent) in content.extents.overlapping(was.clone()) {
                batch.put_extent(ino, kept.start, extent);
                inode.blocks += blocks_in(&kept);
            }
            content.extents.released_by(was.start, &former).into_iter().for_each(|run| batch.free(run));
        }
        Ok(())
    }

    /// Takes back the preallocation of a range of whole blocks.
    pub fn cut_unwritten(&mut self, ino: Ino, range: Range<u64>) -> Step<()> {
        let (inode, content) = self.nodes.file(ino)?;
        let (ledger, copies) = (&mut self.ledger, inode.copies(self.pool.copies));
        while let Some((was, _)) = content.unwritten.cut_first(range.clone()) {
            let blocks = blocks_in(&intersection(&was, &range));
            inode.blocks = inode.blocks.saturating_sub(blocks);
            ledger.counters.unwritten_blocks = ledger.counters.unwritten_blocks.saturating_sub(blocks * copies);
            ledger.batch.delete(Key::unwritten(ino, was.start));
            for (range, _) in content.unwritten.overlapping(was) {
                ledger.batch.put(&Item::Unwritten { ino, range });
            }
        }
        Ok(())
    }

    /// Removes a range from every layer. It must end on a block boundary or at the end of the file.
    pub fn cut_data(&mut self, ino: Ino, range: Range<u64>) -> Step<()> {
        let whole = block_ceil(range.start)..range.end;
        let (inode, content) = self.nodes.file(ino)?;
        let fresh_blocks = blocks_within(&content.fresh, &whole);
        content.fresh.remove(range.clone());
        content.fresh_blocks -= fresh_blocks;
        self.write_back.promised_blocks -= fresh_blocks * inode.copies(self.pool.copies);
        content.jobs.iter_mut().for_each(|job| job.data.remove(range.clone()));
        self.cut_extents(ino, range.clone())?;
        self.cut_unwritten(ino, whole)?;
        self.invalidate(ino, range);
        Ok(())
    }
}
