//! Moves the parts of a file that are not where they belong, or lack a copy.
//!
//! Moving is making stored data dirty again, unchanged. Write-back then places it as it would a copy, and all that makes
//! writes safe against readers, writers and crashes holds for it too.

use std::collections::HashMap;
use std::ops::Range;

use tactfs_layout::extent::Extent;
use tactfs_layout::inode::Stripe;
use tactfs_layout::placement::Unit;
use tactfs_layout::range_map::Span;
use tactfs_layout::superblock::Standing;
use tactfs_layout::units::{Address, BLOCK, Ino, MIB, Run, block_ceil, blocks_in};

use crate::engine::Engine;
use crate::error::Result;
use crate::settle::{BACKGROUND, Subject};
use crate::state::{State, Step};

const MOVE_BYTES: u64 = 16 * MIB;
/// Small enough for what a full pool lends to an overwrite.
const HEAL_BYTES: u64 = MIB;
/// Databases and disk images are overwritten in place. Their units are rewritten only once in this many pieces.
const UNTIMED_PIECES: usize = 5;
/// A file is rewritten whole, rather than in part, if that would leave it with a detour more often than this.
const BYTES_PER_DETOUR: u64 = 64 * MIB;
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

struct Verdict {
    range: Range<u64>,
    /// What there is to move. The range itself may be nearly all hole, and petabytes long.
    stored: Vec<Range<u64>>,
    must_move: bool,
    /// Where its first copy starts and ends, if it is a fragment.
    span: Option<(Address, Address)>,
}

/// The whole blocks that `extents` map, with those that adjoin in the file joined.
fn stored_ranges(extents: &[(u64, Extent)]) -> Vec<Range<u64>> {
    let mut ranges: Vec<Range<u64>> = Vec::new();
    for (start, extent) in extents {
        let end = block_ceil(start + extent.span());
        match ranges.last_mut() {
            Some(last) if last.end == *start => last.end = end,
            _ => ranges.push(*start..end),
        }
    }
    ranges
}

/// Whether to move everything, so that the fragments on each disk adjoin again, or only the units that must.
fn is_worth_moving_whole(units: &[Verdict]) -> bool {
    // The first is left out because muxers patch it, and a player reads it apart from the rest anyway.
    let (units, mut ends) = (units.get(1..).unwrap_or_default(), HashMap::new());
    let strays = units.iter().filter(|unit| unit.must_move).count();
    let spans = units.iter().filter_map(|unit| unit.span);
    let detours =
        spans.filter(|&(start, end)| ends.insert(end.disk, end).is_some_and(|previous| previous != start)).count();
    let tolerated = units.last().filter(|last| last.span.is_some()).map(|last| last.range.end / BYTES_PER_DETOUR);
    strays > 0 && (strays > units.len() / 4 || tolerated.is_some_and(|tolerated| (strays + detours) as u64 > tolerated))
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

    pub fn lacks_copies(&mut self, ino: Ino) -> Step<bool> {
        let extents = &self.nodes.file(ino)?.1.extents;
        let fewest = extents.iter().map(|(_, extent)| extent.stored().count() as u64).min();
        Ok(fewest.is_some_and(|fewest| fewest < self.allocator.possible_copies(self.copies_of(ino))))
    }

    /// Judges the next unit from `offset` on that holds data.
    fn judge_unit(&mut self, ino: Ino, offset: u64, purpose: Purpose) -> Step<Option<Verdict>> {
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
        let span =
            runs.first().zip(runs.last()).filter(|_| is_timed).map(|(first, last)| (first.1.start, last.1.end()));
        let (stored, must_move) = (stored_ranges(&extents), untidy || unprotected);
        Ok((!range.is_empty()).then_some(Verdict { range, stored, must_move, span }))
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
        let mut units: Vec<Verdict> = Vec::new();
        let mut judge = |state: &mut State| {
            state.check_purpose(purpose)?;
            for _ in 0..UNITS_PER_STEP {
                match state.judge_unit(ino, units.last().map_or(0, |unit| unit.range.end), purpose)? {
                    Some(unit) => units.push(unit),
                    None => return Ok(true),
                }
            }
            Ok(false)
        };
        while !self.step(&mut judge).await? {}

        let move_all = is_worth_moving_whole(&units);
        let ranges = units.into_iter().filter(|unit| unit.must_move || move_all).flat_map(|unit| unit.stored);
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
