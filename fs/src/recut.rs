//! Moves the parts of a file that are not where they belong, or lack a copy.
//!
//! Moving is making stored data dirty again, unchanged. Write-back then places it as it would a copy, and all that makes
//! writes safe against readers, writers and crashes holds for it too.

use std::ops::Range;

use tactfs_layout::extent::Extent;
use tactfs_layout::inode::Stripe;
use tactfs_layout::placement::Unit;
use tactfs_layout::superblock::Standing;
use tactfs_layout::units::{BLOCK, Ino, MIB, Run, block_ceil, blocks_in};

use crate::engine::Engine;
use crate::error::Result;
use crate::settle::{BACKGROUND, Subject};
use crate::state::{State, Step};

const MOVE_BYTES: u64 = 16 * MIB;
/// Small enough for what a full pool lends to an overwrite.
const HEAL_BYTES: u64 = MIB;
/// Databases and disk images are overwritten in place. Their units are rewritten only once in this many pieces.
const UNTIMED_PIECES: usize = 5;
const UNITS_PER_STEP: usize = 1024;

#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    /// Give a file that has changed its layout. Abandoned if it changes again.
    Settle(Subject),
    /// Give a file its copies, on disks that are staying.
    Protect,
    /// That, and spread it over the disks that there now are.
    Rebalance,
    /// Replace bad copies.
    Heal,
}

impl State {
    fn check_purpose(&mut self, purpose: Purpose) -> Step<()> {
        if let Purpose::Settle(subject) = purpose { self.check_unchanged(subject) } else { self.admit_change() }
    }

    fn needs_other_copies(&self, extent: &Extent, copies: u64) -> bool {
        let is_leaving = |run: Run| {
            self.pool.members.get(run.start.disk.index()).is_some_and(|disk| disk.standing != Standing::Active)
        };
        let count = extent.stored().count() as u64;
        count > copies || count < self.allocator.possible_copies(copies) || extent.stored().any(is_leaving)
    }

    /// The next unit from `offset` on that holds data, and whether it should move.
    fn judge_unit(&mut self, ino: Ino, offset: u64, purpose: Purpose) -> Step<Option<(Range<u64>, bool)>> {
        let (inode, content) = self.nodes.file(ino)?;
        let (size, is_timed) = (inode.size, !content.timing.stored.is_empty());
        let Some((first, _)) = content.extents.overlapping(offset..u64::MAX).next() else { return Ok(None) };
        let plan = self.plan(ino)?;
        let (is_small, is_confined) = (plan.is_small(), plan.stripe == Some(Stripe::OneDisk));
        let Unit { range, turn } = plan.unit_at(first.start.max(offset));
        let range = range.start.max(offset)..range.end.min(block_ceil(size));
        let extents: Vec<(u64, Extent)> = self.nodes.file(ino)?.1.extents.parts(range.clone()).collect();

        let runs: Vec<(u64, Run)> =
            extents.iter().filter_map(|(at, extent)| Some((*at, extent.mapped().next()?))).collect();
        let breaks = runs.windows(2).filter(|pair| {
            let adjoin_in_file = pair[0].0 + pair[0].1.blocks * BLOCK == pair[1].0;
            adjoin_in_file && pair[0].1.end() != pair[1].1.start
        });
        let scattered = 1 + breaks.count() >= if is_timed { 2 } else { UNTIMED_PIECES };
        let disk = self.allocator.disk_of_turn(turn);
        let has_room = self.allocator.room_on(disk) >= blocks_in(&range);
        let strayed = !is_small && has_room && runs.iter().any(|(_, run)| run.start.disk != disk);
        let untidy = match purpose {
            Purpose::Settle(_) => scattered || (strayed && (is_timed || is_confined)),
            Purpose::Rebalance => strayed,
            Purpose::Protect | Purpose::Heal => false,
        };
        let unprotected = extents.iter().any(|(_, extent)| self.needs_other_copies(extent, self.copies_of(ino)));
        Ok((!range.is_empty()).then_some((range, untidy || unprotected)))
    }

    /// What cannot be read stays where it is.
    fn move_ranges(&mut self, ino: Ino, ranges: &[Range<u64>], upcoming: &[Range<u64>], purpose: Purpose) -> Step<()> {
        self.check_purpose(purpose)?;
        ranges.iter().chain(upcoming).try_for_each(|range| self.fetch(ino, range.clone(), BACKGROUND))?;
        let mut parts = Vec::new();
        for range in ranges {
            parts.extend(self.gather_readable(ino, range.clone(), BACKGROUND)?.0);
        }
        let blocks = parts.iter().map(|(at, part)| blocks_in(&(*at..at + part.len() as u64))).sum();
        if matches!(purpose, Purpose::Heal) {
            self.check_space(ino, 0, blocks)
        } else {
            self.check_space(ino, blocks, 0)
        }?;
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
    pub(crate) async fn recut(&self, ino: Ino, purpose: Purpose) -> Result<()> {
        self.write_back(ino).await?;
        let mut units: Vec<(Range<u64>, bool)> = Vec::new();
        let mut judge = |state: &mut State| {
            state.check_purpose(purpose)?;
            for _ in 0..UNITS_PER_STEP {
                match state.judge_unit(ino, units.last().map_or(0, |(range, _)| range.end), purpose)? {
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
        self.move_data(ino, ranges.collect(), purpose).await
    }

    /// The ranges are of whole blocks.
    pub(crate) async fn move_data(&self, ino: Ino, ranges: Vec<Range<u64>>, purpose: Purpose) -> Result<()> {
        let batch_bytes = if matches!(purpose, Purpose::Heal) { HEAL_BYTES } else { MOVE_BYTES };
        let batches = batches(ranges.into_iter(), batch_bytes.min(block_ceil(self.lock().budget.total_bytes / 16)));
        self.lock().unsettled.moving.insert(ino);
        let moved = async {
            for (index, batch) in batches.iter().enumerate() {
                let upcoming = batches.get(index + 1).map_or(&[][..], Vec::as_slice);
                self.step_with_space(|state| state.move_ranges(ino, batch, upcoming, purpose)).await?;
                let last = self.lock().serial;
                self.step(|state| state.await_jobs(ino, last)).await?;
            }
            Ok(())
        };
        let moved = moved.await;
        let mut state = self.lock();
        state.unsettled.moving.remove(&ino);
        state.close_windows_if_done(ino);
        moved
    }
}
