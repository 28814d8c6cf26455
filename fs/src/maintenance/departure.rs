//! Whether the disks that stay can take over from those that leave.

use std::collections::BTreeMap;

use tactfs_layout::superblock::Standing;
use tactfs_layout::units::{BLOCK, DiskId, MIB};

use super::census::Census;
use crate::error::{Error, Result};
use crate::space::SpaceAccount;
use crate::volume::Members;

pub(crate) struct Departure {
    /// The one that is asked for, and those already on their way.
    leaving: Vec<DiskId>,
    /// Of the working disks that stay, and of a new one.
    rooms: BTreeMap<Option<DiskId>, u64>,
    /// What the leaving disks hold, and what has been promised and has no place yet.
    needed_blocks: u64,
    /// What they hold.
    stored_blocks: u64,
    copies: u8,
}

/// How many blocks `rooms` can hold two copies of.
fn pairs(rooms: &BTreeMap<Option<DiskId>, u64>) -> u64 {
    let (total, largest) = (rooms.values().sum::<u64>(), rooms.values().copied().max().unwrap_or(0));
    (total / 2).min(total - largest)
}

fn lack_of_room(what: &str, needed_blocks: u64, room_blocks: u64) -> Error {
    let (needed, room) = ((needed_blocks * BLOCK).div_ceil(MIB), room_blocks * BLOCK / MIB);
    Error::Declined(format!(
        "the other disks must take {what}{needed} MiB, and have room for {room} MiB; delete files or add a disk"
    ))
}

impl Departure {
    /// Of a disk that holds data, with another of `new_blocks` in its place if that is given.
    pub fn new(members: &Members, space: &SpaceAccount, disk: DiskId, new_blocks: Option<u64>) -> Self {
        let (pool, allocator) = (members.pool(), space.allocator());
        // What is left on a disk that has failed may have no other copy, and then never moves.
        let is_on_its_way = |other: DiskId| members.is_leaving(other) && !members.is_offline(other);
        let leaving =
            Vec::from_iter(pool.disks().map(|(id, _)| id).filter(|&other| other == disk || is_on_its_way(other)));
        let staying = members
            .working()
            .filter(|&other| other != disk && pool.members[other.index()].standing == Standing::Active);
        let mut rooms = BTreeMap::from_iter(staying.map(|other| (Some(other), allocator.room_on(other))));
        rooms.extend(new_blocks.map(|blocks| {
            // One that is no smaller than the old can take all that could.
            let is_no_smaller = blocks >= pool.members[disk.index()].blocks;
            let inherited = if is_no_smaller { allocator.data_on(disk) + allocator.room_on(disk) } else { 0 };
            (None, inherited.max(blocks - blocks / 32))
        }));
        let stored_blocks = leaving.iter().map(|&disk| allocator.data_on(disk)).sum();
        // The room on a disk that has failed is gone already, so no promise is lost with it.
        let promised_blocks = if members.is_offline(disk) { 0 } else { space.promised_blocks() };
        Self { leaving, rooms, needed_blocks: stored_blocks + promised_blocks, stored_blocks, copies: pool.copies }
    }

    /// By the totals.
    pub fn check(&self) -> Result<()> {
        let (copies, disks, room) = (self.copies, self.rooms.len(), self.rooms.values().sum::<u64>());
        if disks < copies.into() {
            Err(Error::Declined(format!(
                "the pool needs {copies} working disks, and would have {disks}; add or replace one"
            )))
        } else if room < self.needed_blocks {
            Err(lack_of_room("", self.needed_blocks, room))
        } else {
            Ok(())
        }
    }

    /// Whether it takes a census to tell that every second copy will find a disk of its own.
    pub fn is_doubtful(&self) -> bool {
        let is_replaced = self.rooms.get(&None).is_some_and(|&room| room >= self.stored_blocks);
        self.rooms.len() > 1 && !is_replaced && pairs(&self.rooms) < self.stored_blocks
    }

    pub fn check_second_copies(mut self, census: &Census) -> Result<()> {
        let mut doubled_blocks = 0;
        for (group, blocks) in
            census.groups().filter(|(group, _)| group.disks.iter().any(|disk| self.leaving.contains(disk)))
        {
            doubled_blocks += if group.copies > 1 { blocks } else { 0 };
            // Its copy on a disk that stays is written anew too, which frees the old.
            group.disks.iter().for_each(|&disk| _ = self.rooms.entry(Some(disk)).and_modify(|room| *room += blocks));
        }
        let room = pairs(&self.rooms);
        if room < doubled_blocks { Err(lack_of_room("two copies of ", doubled_blocks, room)) } else { Ok(()) }
    }
}
