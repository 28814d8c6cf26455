//! The free blocks of one disk, found by place or by size.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// A search by place gives up after this many runs and takes the best fit instead.
const SEARCH_LIMIT: usize = 512;

#[derive(Clone, Default)]
pub struct FreeRuns {
    ends_by_start: BTreeMap<u64, u64>,
    /// As (length, start).
    by_length: BTreeSet<(u64, u64)>,
}

impl FreeRuns {
    /// Each run is in two trees, whose nodes may be half full.
    pub fn memory_bytes(&self) -> u64 {
        (4 * size_of::<Range<u64>>() * self.by_length.len()) as u64
    }

    fn add(&mut self, run: Range<u64>) {
        if !run.is_empty() {
            self.ends_by_start.insert(run.start, run.end);
            self.by_length.insert((run.end - run.start, run.start));
        }
    }

    fn forget(&mut self, run: &Range<u64>) {
        self.ends_by_start.remove(&run.start);
        self.by_length.remove(&(run.end - run.start, run.start));
    }

    pub fn containing(&self, block: u64) -> Option<Range<u64>> {
        self.ends_by_start.range(..=block).next_back().map(|(&start, &end)| start..end).filter(|run| block < run.end)
    }

    pub fn give(&mut self, mut run: Range<u64>) {
        if run.is_empty() {
            return;
        }
        for neighbour in [self.containing(run.start.wrapping_sub(1)), self.containing(run.end)].into_iter().flatten() {
            self.forget(&neighbour);
            run = run.start.min(neighbour.start)..run.end.max(neighbour.end);
        }
        self.add(run);
    }

    /// Takes `run` if all of it is free.
    pub fn take(&mut self, run: Range<u64>) -> bool {
        let Some(whole) = self.containing(run.start).filter(|whole| run.end <= whole.end) else { return false };
        self.forget(&whole);
        self.add(whole.start..run.start);
        self.add(run.end..whole.end);
        true
    }

    /// A run of at least `blocks`, preferably the first that starts at or after `goal`.
    pub fn find(&self, goal: u64, blocks: u64) -> Option<Range<u64>> {
        let &(length, start) = self.by_length.range((blocks, 0)..).next()?;
        let mut onward = self.ends_by_start.range(goal..).take(SEARCH_LIMIT).map(|(&start, &end)| start..end);
        Some(onward.find(|run| run.end - run.start >= blocks).unwrap_or(start..start + length))
    }

    /// Takes whatever is free of `blocks`.
    pub fn take_within(&mut self, blocks: Range<u64>) -> Vec<Range<u64>> {
        let runs = self.ends_by_start.range(..blocks.end).rev().take_while(|&(_, &end)| end > blocks.start);
        let parts = Vec::from_iter(runs.map(|(&start, &end)| start.max(blocks.start)..end.min(blocks.end)));
        parts.iter().for_each(|part| _ = self.take(part.clone()));
        parts
    }

    pub fn longest(&self) -> Option<Range<u64>> {
        self.by_length.last().map(|&(length, start)| start..start + length)
    }
}
