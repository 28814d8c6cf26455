//! Moves the parts of a file that are not where its plan puts them.
//!
//! Moving is making stored data dirty again, unchanged. Write-back then places it as it would a copy, and all that makes
//! writes safe against readers, writers and crashes holds for it too.

use std::ops::Range;

use tactfs_layout::inode::Stripe;
use tactfs_layout::placement::{Cutting, Unit};
use tactfs_layout::units::{BLOCK, MIB, Run, block_ceil, blocks_in};

use crate::engine::Engine;
use crate::error::Result;
use crate::settle::{BACKGROUND, Subject};
use crate::state::{State, Step};

const MOVE_BYTES: u64 = 16 * MIB;
/// Databases and disk images are overwritten in place. Their units are rewritten only once in this many pieces.
const UNTIMED_PIECES: usize = 5;
const UNITS_PER_STEP: usize = 1024;

impl State {
    /// The next unit from `offset` on that holds data, and whether it is misplaced.
    fn judge_unit(&mut self, subject: Subject, offset: u64) -> Step<Option<(Range<u64>, bool)>> {
        let Subject { ino, size, .. } = subject;
        let Some((first, _)) = self.nodes.file(ino)?.1.extents.overlapping(offset..u64::MAX).next() else {
            return Ok(None);
        };
        let plan = self.plan(ino)?;
        let Unit { range, disk, .. } = plan.unit_at(first.start.max(offset));
        let range = range.start..range.end.min(block_ceil(size));
        let (is_small, is_confined) =
            (matches!(plan.cutting, Cutting::Small { .. }), plan.stripe == Some(Stripe::OneDisk));
        let content = self.nodes.file(ino)?.1;
        let is_timed = !content.timing.stored.is_empty();

        let mut runs: Vec<(u64, Run)> = Vec::new();
        content
            .extents
            .parts(range.clone())
            .for_each(|(at, extent)| runs.extend(extent.mapped().take(1).map(|run| (at, run))));
        let breaks = runs.windows(2).filter(|pair| {
            let adjoin_in_file = pair[0].0 + pair[0].1.blocks * BLOCK == pair[1].0;
            adjoin_in_file && pair[0].1.end() != pair[1].1.start
        });
        let pieces = 1 + breaks.count();
        let has_room = self.allocator.room_on(disk) >= blocks_in(&range);
        let strayed = !is_small && has_room && runs.iter().any(|(_, run)| run.start.disk != disk);
        let misplaced =
            if is_timed { pieces > 1 || strayed } else { pieces >= UNTIMED_PIECES || (strayed && is_confined) };
        Ok((!range.is_empty() && range.end > offset).then_some((range, misplaced)))
    }

    fn move_ranges(&mut self, subject: Subject, ranges: &[Range<u64>], upcoming: &[Range<u64>]) -> Step<()> {
        self.check_unchanged(subject)?;
        let ino = subject.ino;
        ranges.iter().chain(upcoming).try_for_each(|range| self.fetch(ino, range.clone(), BACKGROUND))?;
        let mut parts = Vec::new();
        for range in ranges {
            parts.extend(self.gather(ino, range.clone(), BACKGROUND)?);
        }
        self.check_space(parts.iter().map(|(at, part)| blocks_in(&(*at..at + part.len() as u64))).sum(), 0)?;
        parts.into_iter().try_for_each(|(offset, part)| self.make_dirty(ino, offset, part))?;
        self.start_jobs(ino, u64::MAX)
    }
}

/// Groups ranges into batches of about `batch_bytes`. Only a range longer than that is split.
fn batches(ranges: impl Iterator<Item = Range<u64>>, batch_bytes: u64) -> Vec<Vec<Range<u64>>> {
    let (mut batches, mut bytes) = (Vec::<Vec<Range<u64>>>::new(), batch_bytes);
    for range in ranges {
        for start in range.clone().step_by(batch_bytes as usize) {
            if bytes >= batch_bytes {
                batches.push(Vec::new());
                bytes = 0;
            }
            let piece = start..range.end.min(start + batch_bytes);
            bytes += piece.end - piece.start;
            batches.last_mut().into_iter().for_each(|batch| batch.push(piece.clone()));
        }
    }
    batches
}

impl Engine {
    pub(crate) async fn recut(&self, subject: Subject) -> Result<()> {
        self.write_back(subject.ino).await?;
        let mut units: Vec<(Range<u64>, bool)> = Vec::new();
        let mut judge = |state: &mut State| {
            state.check_unchanged(subject)?;
            for _ in 0..UNITS_PER_STEP {
                match state.judge_unit(subject, units.last().map_or(0, |(range, _)| range.end))? {
                    Some(unit) => units.push(unit),
                    None => return Ok(true),
                }
            }
            Ok(false)
        };
        while !self.step(&mut judge).await? {}

        // A few strays are moved alone. With many, all moves, so that the fragments on each disk adjoin again.
        let misplaced = units.iter().filter(|(_, misplaced)| *misplaced).count();
        let move_all = misplaced > 2 && misplaced > units.len() / 4;
        let ranges = units.into_iter().filter(|(_, misplaced)| *misplaced || move_all).map(|(range, _)| range);
        let batches = batches(ranges, MOVE_BYTES.min(block_ceil(self.lock().budget.total_bytes / 16)));
        self.lock().unsettled.recutting = Some(subject.ino);
        let moved = self.move_batches(subject, &batches).await;
        let mut state = self.lock();
        state.unsettled.recutting = None;
        if state.nodes.peek_content(subject.ino).is_none_or(|content| content.writers == 0) {
            state.allocator.close_windows(subject.ino);
        }
        moved
    }

    async fn move_batches(&self, subject: Subject, batches: &[Vec<Range<u64>>]) -> Result<()> {
        for (index, batch) in batches.iter().enumerate() {
            let upcoming = batches.get(index + 1).map_or(&[][..], Vec::as_slice);
            self.step_with_space(|state| state.move_ranges(subject, batch, upcoming)).await?;
            let last = self.lock().serial;
            self.step(|state| state.await_jobs(subject.ino, last)).await?;
        }
        Ok(())
    }
}
