//! The blocks that have been freed on one disk, until it has been told. It does no I/O, and its times are uptimes.
//!
//! A block may be allocated again while it waits here. Every write therefore takes its blocks out before it is queued,
//! and waits if they are just being discarded.

use std::collections::VecDeque;
use std::ops::Range;

use tactfs_layout::allocator::FreeRuns;
use tactfs_layout::range_map::intersection;
use tactfs_layout::units::{BLOCK, MIB};

/// A batch gathers for this long and then waits as long again, so that a drive which drops flushes has stored what took
/// the place of its blocks.
const BATCH_S: f64 = 5.0;
const MAX_BATCHES: usize = 16;
/// A disk that is never idle forgets what is freed beyond this, for `trim` to find.
const MAX_BATCH_MEMORY_BYTES: u64 = MIB;
/// Many devices serve nothing else during a discard, so each is sized to take no longer than this.
const LONGEST_S: f64 = 0.05;
const BLOCKS_AT_ONCE: Range<u64> = MIB / BLOCK..1024 * MIB / BLOCK;

pub(super) struct Discards {
    /// With the time at which each was begun.
    batches: VecDeque<(f64, FreeRuns)>,
    under_way: Option<Range<u64>>,
    holds_up_a_write: bool,
    blocks_at_once: u64,
    is_supported: bool,
}

impl Default for Discards {
    fn default() -> Self {
        let (batches, under_way, holds_up_a_write) = Default::default();
        Self { batches, under_way, holds_up_a_write, blocks_at_once: 4 * BLOCKS_AT_ONCE.start, is_supported: true }
    }
}

impl Discards {
    /// As far as is known.
    pub fn is_supported(&self) -> bool {
        self.is_supported
    }

    pub fn is_done(&self) -> bool {
        self.under_way.is_none() && self.batches.iter().all(|(_, runs)| runs.longest().is_none())
    }

    pub fn is_due(&self, now_s: f64) -> bool {
        self.under_way.is_none() && self.batches.front().is_some_and(|(began_s, _)| now_s >= began_s + 2.0 * BATCH_S)
    }

    pub fn holds_up_a_write(&self) -> bool {
        self.holds_up_a_write
    }

    pub fn handle_freed(&mut self, now_s: f64, blocks: Range<u64>) {
        let is_closed = |(began_s, _): &(f64, FreeRuns)| now_s >= began_s + BATCH_S;
        if self.is_supported && self.batches.len() < MAX_BATCHES && self.batches.back().is_none_or(is_closed) {
            self.batches.push_back((now_s, FreeRuns::default()));
        }
        if let Some(batch) = self.batches.back_mut().filter(|(_, runs)| runs.memory_bytes() < MAX_BATCH_MEMORY_BYTES) {
            batch.0 = if is_closed(batch) { now_s } else { batch.0 };
            batch.1.take_within(blocks.clone());
            batch.1.give(blocks);
        }
    }

    /// Puts all of a disk's free blocks in the place of what waits.
    pub fn replace_with(&mut self, free: FreeRuns) {
        self.batches = VecDeque::from_iter(self.is_supported.then_some((f64::NEG_INFINITY, free)));
    }

    pub fn hurry(&mut self) {
        self.batches.iter_mut().for_each(|(began_s, _)| *began_s = f64::NEG_INFINITY);
    }

    pub fn handle_write(&mut self, blocks: Range<u64>) {
        self.holds_up_a_write |= self.under_way.as_ref().is_some_and(|own| !intersection(own, &blocks).is_empty());
        self.batches.iter_mut().for_each(|(_, runs)| drop(runs.take_within(blocks.clone())));
    }

    /// The blocks to discard now. The longest runs go first.
    pub fn begin(&mut self, now_s: f64) -> Option<Range<u64>> {
        while self.is_due(now_s) {
            let (_, runs) = self.batches.front_mut()?;
            if let Some(run) = runs.longest() {
                // Cut at a round number, since devices give back only whole units of their own.
                let blocks = run.start..run.end.min((run.start + 1).next_multiple_of(self.blocks_at_once));
                runs.take(blocks.clone());
                return Some(self.under_way.insert(blocks).clone());
            }
            self.batches.pop_front();
        }
        None
    }

    pub fn end(&mut self, took_s: f64, is_supported: bool) {
        let was_whole = self.under_way.take().is_some_and(|blocks| blocks.end - blocks.start == self.blocks_at_once);
        self.blocks_at_once = match took_s {
            LONGEST_S.. => self.blocks_at_once / 2,
            _ if was_whole && took_s < LONGEST_S / 3.0 => self.blocks_at_once * 2,
            _ => self.blocks_at_once,
        }
        .clamp(BLOCKS_AT_ONCE.start, BLOCKS_AT_ONCE.end);
        (self.holds_up_a_write, self.is_supported) = (false, is_supported);
        self.batches.retain(|_| is_supported);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_again_is_left_out_and_a_write_waits_only_for_its_own_blocks() {
        let mut discards = Discards::default();
        [0..40, 40..100].into_iter().for_each(|blocks| discards.handle_freed(1.0, blocks));
        discards.handle_write(70..80);
        assert_eq!([10.0, 11.0, 11.0].map(|now_s| discards.begin(now_s)), [None, Some(0..70), None]);
        discards.handle_write(90..100);
        assert!(!discards.holds_up_a_write());
        discards.handle_write(69..70);
        assert!(discards.holds_up_a_write());
        discards.end(0.0, true);
        assert_eq!((discards.holds_up_a_write(), discards.begin(11.0)), (false, Some(80..90)));
    }

    #[test]
    fn each_discard_is_sized_to_keep_the_device_for_only_a_moment() {
        for s_per_block in [1e-8, 1e-6, 1e-4] {
            let (mut discards, mut times_s) = (Discards::default(), Vec::new());
            discards.handle_freed(0.0, 0..1 << 22);
            while let Some(blocks) = discards.begin(10.0) {
                times_s.push((blocks.end - blocks.start) as f64 * s_per_block);
                discards.end(times_s[times_s.len() - 1], true);
            }
            assert!(discards.is_done() && times_s[2..].iter().all(|&time_s| time_s < LONGEST_S));
            assert!((times_s.len() as f64) < 40.0 + times_s.iter().sum::<f64>() / (LONGEST_S / 4.0));
        }
    }
}
