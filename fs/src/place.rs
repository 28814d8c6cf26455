//! Finds dirty data its places on the disks.

use std::ops::Range;

use tactfs_layout::allocator::Wanted;
use tactfs_layout::buffer::Slice;
use tactfs_layout::extent::MAX_EXTENT_BYTES;
use tactfs_layout::inode::Stripe;
use tactfs_layout::placement::{Cutting, Plan, SMALL_FILE_BYTES};
use tactfs_layout::range_map::RangeMap;
use tactfs_layout::units::{BLOCK, DiskId, Ino, Run, blocks_in};

use crate::content::Content;
use crate::error::Error;
use crate::state::{State, Step};

/// How far back to look for where the file's data ends on a disk.
const PREDECESSOR_EXTENTS: usize = 256;

/// A range of a file, and the blocks of each of its copies.
pub(crate) struct Place {
    pub range: Range<u64>,
    pub runs: Vec<Run>,
}

/// The block after the nearest data before `offset` that one of the file's copies has on `disk`.
fn predecessor(content: &Content, offset: u64, copy: usize, disk: DiskId) -> Option<u64> {
    let writing = content.jobs.iter().rev().flat_map(|job| job.places.iter().rev());
    let writing = writing.filter(|place| place.range.start < offset).map(|place| place.runs.get(copy).copied());
    let stored = content.extents.overlapping(0..offset).rev().map(|(_, extent)| extent.stored().nth(copy));
    writing
        .chain(stored)
        .take(PREDECESSOR_EXTENTS)
        .flatten()
        .find(|run| run.start.disk == disk)
        .map(|run| run.end().block)
}

impl State {
    /// Where a file's data belongs, by what is known of it now.
    pub fn plan(&mut self, ino: Ino) -> Step<Plan<'_>> {
        let node = self.nodes.whole(ino)?;
        let content = node.content().ok_or(Error::Invalid("it is not a regular file"))?;
        let cutting = match content.timing.cutting(&node.inode) {
            // A recording is small only because it has just begun.
            timed @ (Cutting::Seconds(_) | Cutting::ConstantRate { .. }) if content.writers > 0 => timed,
            _ if node.inode.size < SMALL_FILE_BYTES => Cutting::Small { directory: node.parent() },
            cutting => cutting,
        };
        Ok(Plan { ino, cutting, stripe: node.inode.settings.stripe })
    }

    /// The disk that all of a file belongs on, if it is not spread.
    pub fn only_disk(&mut self, ino: Ino) -> Step<Option<DiskId>> {
        let plan = self.plan(ino)?;
        let turn = (plan.stripe == Some(Stripe::OneDisk) || plan.is_small()).then(|| plan.unit_at(0).turn);
        Ok(turn.map(|turn| self.allocator.disk_of_turn(turn)))
    }

    /// Allocates for `data` before `end`, and stops once it has `enough_bytes`.
    pub fn place(&mut self, ino: Ino, data: &RangeMap<Slice>, end: u64, enough_bytes: u64) -> Step<Vec<Place>> {
        let (mut places, mut from, mut bytes, copies) = (Vec::new(), 0, 0, self.copies_of(ino));
        while let Some((first, _)) = data.overlapping(from..end).next().filter(|_| bytes < enough_bytes) {
            let (start, plan) = (first.start.max(from), self.plan(ino)?);
            let (unit, file) = (plan.unit_at(start), Some(ino).filter(|_| !plan.is_small()));
            let limit = unit.range.end.min(end).min(start + MAX_EXTENT_BYTES);
            let range = start..data.gaps(start..limit).first().map_or(limit, |gap| gap.start);
            let (wanted, (_, content)) =
                (Wanted { file, turn: unit.turn, blocks: blocks_in(&range), copies }, self.nodes.file(ino)?);
            let runs = self.allocator.allocate_data(wanted, |copy, disk| predecessor(content, start, copy, disk));
            let Some(blocks) = runs.first().map(|run| run.blocks) else {
                self.halt(&"no working disk has space for data that was accepted");
                return Err(self.check_writable().err().unwrap_or(Error::NoSpace).into());
            };
            from = range.end.min(start + blocks * BLOCK);
            bytes += blocks * BLOCK;
            places.push(Place { range: start..from, runs });
        }
        Ok(places)
    }

    /// Gives up the space set aside for a file to grow into, unless more is about to be written.
    pub fn close_windows_if_done(&mut self, ino: Ino) {
        let is_growing = |content: &Content| content.writers > 0 || !content.fresh.is_empty();
        if !self.nodes.peek_content(ino).is_some_and(is_growing) && !self.unsettled.moving.contains(&ino) {
            self.allocator.close_windows(ino);
        }
    }
}
