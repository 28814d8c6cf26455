//! Finds dirty data its places on the disks.

use std::ops::Range;

use tactfs_layout::allocator::Wanted;
use tactfs_layout::buffer::Slice;
use tactfs_layout::extent::MAX_EXTENT_BYTES;
use tactfs_layout::range_map::RangeMap;
use tactfs_layout::store::Released;
use tactfs_layout::units::{BLOCK, DiskId, Run, blocks_in};

use crate::inodes::File;
use crate::space::SpaceAccount;

/// How far back to look for where the file's data ends on a disk.
const PREDECESSOR_EXTENTS: usize = 256;

/// A range of a file, and the blocks of each of its copies.
pub(super) struct Place {
    pub range: Range<u64>,
    pub runs: Vec<Run>,
}

/// What is to be placed: `data` before `end`, until there are `enough_bytes`.
pub(super) struct Portion<'a> {
    pub data: &'a RangeMap<Slice>,
    pub end: u64,
    pub enough_bytes: u64,
}

/// The block after the nearest data before `offset` that one of the file's copies has on `disk`.
fn predecessor<'a>(
    file: File<'_>,
    writing: impl Iterator<Item = &'a Place>,
    offset: u64,
    copy: usize,
    disk: DiskId,
) -> Option<u64> {
    let writing = writing.filter(|place| place.range.start < offset).map(|place| place.runs.get(copy).copied());
    let stored = file.content.extents().overlapping(0..offset).rev().map(|(_, extent)| extent.stored().nth(copy));
    writing
        .chain(stored)
        .take(PREDECESSOR_EXTENTS)
        .flatten()
        .find(|run| run.start.disk == disk)
        .map(|run| run.end().block)
}

/// `writing` has the places of the file's jobs, newest first. `None` if the disks have no space.
pub(super) fn place<'a>(
    space: &mut SpaceAccount,
    file: File<'_>,
    writing: impl Iterator<Item = &'a Place> + Clone,
    Portion { data, end, enough_bytes }: Portion<'_>,
) -> Option<Vec<Place>> {
    let (mut places, mut from, mut bytes, plan) = (Vec::new(), 0, 0, file.plan());
    let tenant = Some(file.ino).filter(|_| !plan.is_small());
    while let Some((first, _)) = data.overlapping(from..end).next().filter(|_| bytes < enough_bytes) {
        let start = first.start.max(from);
        let unit = plan.unit_at(start);
        let limit = unit.range.end.min(end).min(start + MAX_EXTENT_BYTES);
        let range = start..data.gaps(start..limit).first().map_or(limit, |gap| gap.start);
        let wanted = Wanted { file: tenant, turn: unit.turn, blocks: blocks_in(&range), copies: file.copies };
        let runs = space.allocate_data(wanted, |copy, disk| predecessor(file, writing.clone(), start, copy, disk));
        let Some(blocks) = runs.first().map(|run| run.blocks) else {
            give_up(space, places);
            return None;
        };
        from = range.end.min(start + blocks * BLOCK);
        bytes += blocks * BLOCK;
        places.push(Place { range: start..from, runs });
    }
    Some(places)
}

/// For places that no commit has claimed.
pub(super) fn give_up(space: &mut SpaceAccount, places: Vec<Place>) {
    space.release(Released { data: places.into_iter().flat_map(|place| place.runs).collect(), metadata: Vec::new() });
}
