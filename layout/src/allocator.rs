//! Hands out free blocks so that what is read together lies together.
//!
//! Each tenant allocates from a window of its own on each disk, so files written at the same time do not interleave.
//! Windows exist only in memory and still count as free: they are given up when space runs short. Large files fill a disk
//! from its fast outer edge; metadata and small files start at mid-stroke, where the arm is never far away.

use std::collections::HashMap;
use std::ops::Range;

use crate::error::{Result, StoreError};
use crate::free_runs::FreeRuns;
use crate::superblock::Pool;
use crate::units::{Address, BLOCK, DiskId, Ino, MIB, Run};

const MIB_BLOCKS: u64 = MIB / BLOCK;

/// Table pages are kept apart from the database's, so that mounting reads them in a few long runs.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum MetadataUse {
    Pages,
    Table,
}

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Tenant {
    File(Ino),
    SmallFiles,
    Metadata(MetadataUse),
}

struct Disk {
    free: FreeRuns,
    windows: HashMap<Tenant, Range<u64>>,
    /// With the windows.
    free_blocks: u64,
    usable_blocks: u64,
    metadata_blocks: u64,
    middle: u64,
    holds_data: bool,
    holds_metadata: bool,
    /// Always kept from file data, so that a full pool can still commit and delete.
    working_reserve: u64,
    /// Kept for metadata to grow into, so that the free space reported is what data can really use.
    metadata_allowance: u64,
}

impl Disk {
    fn room_for_data(&self) -> u64 {
        let reserve = self.working_reserve + self.metadata_allowance.saturating_sub(self.metadata_blocks);
        if self.holds_data { self.free_blocks.saturating_sub(reserve) } else { 0 }
    }

    /// How long a new window should be, and the shortest gap worth starting one in.
    fn window_blocks(&self, tenant: Tenant) -> (u64, u64) {
        let (longest, shortest) = match tenant {
            Tenant::File(_) => (256 * MIB_BLOCKS, 32 * MIB_BLOCKS),
            Tenant::SmallFiles => (128 * MIB_BLOCKS, MIB_BLOCKS),
            Tenant::Metadata(MetadataUse::Pages) => (32 * MIB_BLOCKS, MIB_BLOCKS / 4),
            Tenant::Metadata(MetadataUse::Table) => (4 * MIB_BLOCKS, MIB_BLOCKS / 4),
        };
        let wanted = longest.min(self.free_blocks / 16);
        (wanted, shortest.min(wanted))
    }

    /// Takes `blocks` adjoining blocks, or as many as adjoin anywhere.
    fn allocate(&mut self, tenant: Tenant, blocks: u64, after: Option<u64>) -> Option<Range<u64>> {
        let mut window = self.windows.remove(&tenant).unwrap_or_default();
        if window.end - window.start < blocks {
            let after = if window.end > 0 { Some(window.start) } else { after };
            self.free.give(window);
            window = self.open_window(tenant, blocks, after)?;
        }
        let taken = window.start..window.end.min(window.start + blocks);
        self.windows.insert(tenant, taken.end..window.end);
        self.free_blocks -= taken.end - taken.start;
        Some(taken)
    }

    fn open_window(&mut self, tenant: Tenant, blocks: u64, after: Option<u64>) -> Option<Range<u64>> {
        let (wanted, shortest) = self.window_blocks(tenant);
        let is_file = matches!(tenant, Tenant::File(_));
        // Metadata frees what it leaves behind, so it goes back to mid-stroke instead of creeping on.
        let after = after.filter(|_| !matches!(tenant, Tenant::Metadata(_)));
        let goal = if is_file { 0 } else { self.middle };
        let in_place = after.and_then(|block| self.free.containing(block).map(|run| block..run.end));
        let mut gap = in_place
            .filter(|run| run.end - run.start >= blocks)
            .or_else(|| self.free.find(goal, shortest.max(blocks)))
            .or_else(|| self.free.find(goal, blocks));
        if gap.is_none() {
            self.windows.drain().for_each(|(_, window)| self.free.give(window));
            gap = self.free.find(goal, blocks).or_else(|| self.free.longest());
        }
        let gap = gap?;
        let window = gap.start..gap.end.min(gap.start + wanted.max(blocks));
        self.free.take(window.clone());
        Some(window)
    }
}

pub struct Allocator {
    disks: Vec<Disk>,
}

impl Allocator {
    /// For a pool with nothing in it.
    pub fn new(pool: &Pool) -> Self {
        let pool_blocks: u64 = pool.members.iter().map(|member| member.blocks).sum();
        let disks = pool.members.iter().map(|member| {
            let mut free = FreeRuns::default();
            member.usable().into_iter().for_each(|half| free.give(half));
            let usable_blocks = member.usable().iter().map(|half| half.end - half.start).sum();
            let if_mirror = |blocks: u64| if member.holds_metadata { blocks } else { 0 };
            Disk {
                free,
                windows: HashMap::new(),
                free_blocks: usable_blocks,
                usable_blocks,
                metadata_blocks: 0,
                middle: member.usable()[1].start,
                holds_data: member.holds_data,
                holds_metadata: member.holds_metadata,
                working_reserve: if_mirror((member.blocks / 128).clamp(8 * MIB_BLOCKS, 1024 * MIB_BLOCKS)),
                metadata_allowance: if_mirror((pool_blocks / 256).clamp(2 * MIB_BLOCKS, member.blocks / 8)),
            }
        });
        Self { disks: disks.collect() }
    }

    /// Marks a run as used, unless some of it is not free.
    pub(crate) fn mark_data(&mut self, run: Run) -> bool {
        let Some(disk) = self.disks.get_mut(run.start.disk.index()) else { return false };
        let taken = disk.free.take(run.range());
        disk.free_blocks -= if taken { run.blocks } else { 0 };
        taken
    }

    pub(crate) fn mark_metadata(&mut self, block: Address) -> bool {
        let taken = self.mark_data(Run { start: block, blocks: 1 });
        if taken {
            self.disks[block.disk.index()].metadata_blocks += 1;
        }
        taken
    }

    /// The disks that take file data, in the order of their turns.
    pub fn data_disks(&self) -> Vec<DiskId> {
        (0..).map(DiskId).zip(&self.disks).filter(|(_, disk)| disk.holds_data).map(|(id, _)| id).collect()
    }

    pub fn room_on(&self, disk: DiskId) -> u64 {
        self.disks[disk.index()].room_for_data()
    }

    /// Blocks that file data may still take.
    pub fn room_for_data(&self) -> u64 {
        self.disks.iter().map(Disk::room_for_data).sum()
    }

    /// Blocks that file data could take in an empty pool.
    pub fn capacity(&self) -> u64 {
        let capacity = |disk: &Disk| disk.usable_blocks - disk.working_reserve - disk.metadata_allowance;
        self.disks.iter().filter(|disk| disk.holds_data).map(capacity).sum()
    }

    pub fn used_on(&self, disk: DiskId) -> u64 {
        let disk = &self.disks[disk.index()];
        disk.usable_blocks - disk.free_blocks
    }

    /// The size of one copy of the metadata.
    pub fn metadata_blocks(&self) -> u64 {
        self.disks.iter().map(|disk| disk.metadata_blocks).max().unwrap_or(0)
    }

    /// The free blocks of the fullest mirror.
    pub fn room_for_metadata(&self) -> u64 {
        self.disks.iter().filter(|disk| disk.holds_metadata).map(|disk| disk.free_blocks).min().unwrap_or(0)
    }

    /// Whether metadata has eaten so far into the reserve that only deleting is safe.
    pub fn is_metadata_short(&self) -> bool {
        self.disks.iter().any(|disk| disk.holds_metadata && disk.free_blocks < disk.working_reserve * 3 / 4)
    }

    /// Takes up to `blocks` adjoining blocks for data that space was promised to, on `disk` if that has room.
    ///
    /// `turn` picks among the other disks, and `after` says where the tenant's previous data ends on each.
    pub fn allocate_data(
        &mut self,
        tenant: Tenant,
        (disk, turn): (DiskId, u64),
        blocks: u64,
        after: impl Fn(DiskId) -> Option<u64>,
    ) -> Option<Run> {
        let disk = if self.room_on(disk) >= blocks { disk } else { self.substitute(turn, blocks)? };
        // Metadata may have grown into the promised space; then, and only then, data dips into the reserve.
        let blocks = if self.room_on(disk) > 0 { blocks.min(self.room_on(disk)) } else { blocks };
        self.disks[disk.index()].allocate(tenant, blocks, after(disk)).map(|taken| Run::new(disk, taken))
    }

    fn substitute(&self, turn: u64, blocks: u64) -> Option<DiskId> {
        let disks = self.data_disks();
        let roomy: Vec<DiskId> = disks.iter().copied().filter(|&disk| self.room_on(disk) >= blocks).collect();
        let in_turn = turn.checked_rem(roomy.len() as u64).map(|index| roomy[index as usize]);
        in_turn.or_else(|| {
            disks.into_iter().max_by_key(|&disk| (self.room_on(disk), self.disks[disk.index()].free_blocks))
        })
    }

    /// Takes `pages` blocks on each mirror.
    pub fn allocate_metadata(&mut self, purpose: MetadataUse, pages: u64) -> Result<Vec<Vec<Address>>> {
        let mut mirrors = Vec::new();
        for (id, disk) in (0..).map(DiskId).zip(&mut self.disks).filter(|(_, disk)| disk.holds_metadata).take(2) {
            let mut blocks = Vec::new();
            while (blocks.len() as u64) < pages {
                let wanted = (pages - blocks.len() as u64).min(MIB_BLOCKS);
                let taken = disk.allocate(Tenant::Metadata(purpose), wanted, None).ok_or(StoreError::Full)?;
                blocks.extend(taken.map(|block| Address { disk: id, block }));
            }
            disk.metadata_blocks += pages;
            mirrors.push(blocks);
        }
        Ok(mirrors)
    }

    pub fn release_data(&mut self, run: Run) {
        let disk = &mut self.disks[run.start.disk.index()];
        disk.free.give(run.range());
        disk.free_blocks += run.blocks;
    }

    pub fn release_metadata(&mut self, block: Address) {
        self.release_data(Run { start: block, blocks: 1 });
        self.disks[block.disk.index()].metadata_blocks -= 1;
    }

    /// Gives up a file's windows, once it has stopped growing.
    pub fn close_windows(&mut self, ino: Ino) {
        for disk in &mut self.disks {
            disk.free.give(disk.windows.remove(&Tenant::File(ino)).unwrap_or_default());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::prelude::*;

    use super::*;
    use crate::superblock::tests::pool;

    #[test]
    fn files_written_at_once_do_not_interleave() {
        let mut pool = pool(1);
        pool.members[0].blocks = 1 << 22;
        let mut allocator = Allocator::new(&pool);
        let mut ends = [None; 8];
        for _ in 0..50 {
            for (file, end) in ends.iter_mut().enumerate() {
                let run =
                    allocator.allocate_data(Tenant::File(Ino(file as u64)), (DiskId(0), 0), 700, |_| None).unwrap();
                assert!(end.replace(run.end()).is_none_or(|end| end == run.start));
            }
        }
    }

    #[test]
    fn all_reported_room_can_be_allocated_and_no_block_twice() {
        let mut pool = pool(3);
        pool.members[2].blocks *= 3;
        let (mut allocator, mut random) = (Allocator::new(&pool), StdRng::seed_from_u64(3));
        let (mut runs, mut taken) = (Vec::new(), HashSet::new());
        for _ in 0..4 {
            while allocator.room_for_data() > 0 {
                let (room, tenant) = (allocator.room_for_data(), Tenant::File(Ino(random.random_range(0..20))));
                let place = (DiskId(random.random_range(0..3)), random.random());
                let run =
                    allocator.allocate_data(tenant, place, random.random_range(1..300).min(room), |_| None).unwrap();
                assert_eq!(allocator.room_for_data(), room - run.blocks);
                let usable = pool.members[run.start.disk.index()].usable();
                assert!(usable.iter().any(|half| half.start <= run.start.block && run.end().block <= half.end));
                assert!(run.range().all(|block| taken.insert((run.start.disk, block))));
                runs.push(run);
            }
            assert_eq!(taken.len() as u64, allocator.capacity());
            runs.shuffle(&mut random);
            for run in runs.split_off(runs.len() / 2) {
                assert!(run.range().all(|block| taken.remove(&(run.start.disk, block))));
                allocator.release_data(run);
            }
        }
        assert_eq!(allocator.allocate_metadata(MetadataUse::Pages, 2000).unwrap().len(), 2);
    }
}
