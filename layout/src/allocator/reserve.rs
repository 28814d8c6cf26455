//! How the blocks that are kept from file data may be used, so that a full pool keeps its promises.
//!
//! Of a disk's working reserve, the first quarter is for metadata to overshoot into, and about the second is lent to
//! overwrites. Nothing new is accepted with less than three eighths left, and data is never placed in the last quarter,
//! which is for the commits that delete.

use super::disk::{Disk, MIB_BLOCKS};
use super::pool::Allocator;

/// The largest request from the kernel, widened at both ends to whole mebibytes and chunks.
const LEAST_LOAN_BLOCKS: u64 = MIB_BLOCKS * 9 / 4;

/// Of the disks that metadata goes to, by the one that has least.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct MetadataRoom {
    /// What metadata can grow by without taking from any promise; below zero if it has.
    pub spare_blocks: i64,
    /// What a commit may use for a moment.
    pub working_blocks: u64,
    /// What would be spare in a pool full of large files.
    pub allowance_blocks: u64,
    /// Only deleting is safe.
    pub is_exhausted: bool,
}

impl Allocator {
    /// Keeps at least this much from data on each disk that holds metadata.
    #[doc(hidden)]
    pub fn owe_metadata(&mut self, blocks: u64) {
        self.disks.iter_mut().for_each(|disk| disk.metadata_owed = blocks);
    }

    /// The room for data, less what some disks have given of what they keep back. It may be below zero.
    #[doc(hidden)]
    pub fn net_room_for_data(&self, copies: u64) -> i64 {
        let net: i64 = self.data_disks().map(|disk| disk.free_blocks as i64 - disk.kept_blocks() as i64).sum();
        net.min(self.room_for_data(copies) as i64)
    }

    /// What overwrites may take, of each copy, before the blocks that they replace are free.
    #[doc(hidden)]
    pub fn loan_blocks(&self) -> u64 {
        self.data_disks().map(|disk| disk.working_reserve() / 4).min().unwrap_or(0).max(LEAST_LOAN_BLOCKS)
    }

    /// What data that was promised or lent space can still be accepted for, counting every copy.
    #[doc(hidden)]
    pub fn last_room_for_data(&self) -> u64 {
        self.data_disks().map(|disk| disk.free_blocks.saturating_sub(disk.last_blocks())).sum()
    }

    /// `unpromised_blocks` of the room for data are not spoken for; below zero if more is promised than there is.
    #[doc(hidden)]
    pub fn metadata_room(&self, unpromised_blocks: i64) -> MetadataRoom {
        let mirrors: Vec<&Disk> = self.mirrors().iter().map(|id| &self.disks[id.index()]).collect();
        let share = unpromised_blocks / mirrors.iter().filter(|disk| disk.takes_data()).count().max(1) as i64;
        let room_on = |disk: &&Disk| {
            let promised = if disk.takes_data() { (disk.room_for_data() as i64 - share).max(0) } else { 0 };
            let (unclaimed, floor) = (disk.free_blocks as i64 - promised, disk.working_reserve() * 3 / 4);
            MetadataRoom {
                spare_blocks: unclaimed - (floor + disk.metadata_owed) as i64,
                working_blocks: (unclaimed.max(floor as i64) as u64).min(disk.free_blocks),
                allowance_blocks: disk.metadata_allowance.max(disk.working_reserve() / 4),
                is_exhausted: disk.free_blocks < disk.last_blocks(),
            }
        };
        let least = |a: MetadataRoom, b: MetadataRoom| MetadataRoom {
            spare_blocks: a.spare_blocks.min(b.spare_blocks),
            working_blocks: a.working_blocks.min(b.working_blocks),
            allowance_blocks: a.allowance_blocks.min(b.allowance_blocks),
            is_exhausted: a.is_exhausted || b.is_exhausted,
        };
        let none = MetadataRoom { spare_blocks: -1, working_blocks: 0, allowance_blocks: 0, is_exhausted: true };
        mirrors.iter().map(room_on).reduce(least).unwrap_or(none)
    }

    /// Whether metadata has outgrown what is kept for it, so that it takes from the room for data.
    #[doc(hidden)]
    pub fn has_metadata_overflowed(&self) -> bool {
        self.disks.iter().any(|disk| disk.online && disk.metadata_blocks > disk.metadata_allowance)
    }

    fn data_disks(&self) -> impl Iterator<Item = &Disk> {
        self.disks.iter().filter(|disk| disk.takes_data())
    }
}
