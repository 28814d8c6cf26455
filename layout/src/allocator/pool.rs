//! The space of all disks, and which of them file data goes to.

use std::cmp::Reverse;
use std::ops::Range;

use super::disk::Disk;
use super::domains::Rooms;
use super::free_runs::FreeRuns;
use super::tenant::Tenant;
use crate::extent::MAX_COPIES;
use crate::superblock::{Pool, Standing};
use crate::units::{Address, DiskId, Ino, Run};

/// What file data needs.
#[derive(Clone, Copy)]
pub struct Wanted {
    /// `None` for a small file.
    pub file: Option<Ino>,
    /// Counts the turns of the disks.
    pub turn: u64,
    pub blocks: u64,
    pub copies: u64,
}

pub struct Allocator {
    pub(super) disks: Vec<Disk>,
    /// The disks that take data, in the order of their turns. One that has failed keeps its turn.
    pub(super) ring: Vec<DiskId>,
    pub(super) sole_metadata_disk: Option<DiskId>,
    /// How the pool keeps files that have no setting of their own, and how many copies its metadata has.
    pub(super) copies: u8,
    pub(super) parity: u8,
    pub(super) mirror_count: usize,
}

impl Allocator {
    /// For a pool with nothing in it.
    pub fn new(pool: &Pool) -> Self {
        let (disks, ring, sole_metadata_disk, copies, parity, mirror_count) = Default::default();
        let mut allocator = Self { disks, ring, sole_metadata_disk, copies, parity, mirror_count };
        allocator.update(pool);
        allocator
    }

    /// Takes in a change of members.
    pub fn update(&mut self, pool: &Pool) {
        let pool_blocks = pool.disks().map(|(_, member)| member.blocks).sum();
        for (index, member) in pool.members.iter().enumerate() {
            if self.disks.get(index).is_none_or(|disk| disk.member.uuid != member.uuid) {
                self.disks.splice(index..self.disks.len().min(index + 1), [Disk::new(member)]);
                let outpost = pool.places(DiskId(index as u16)).outpost();
                outpost.into_iter().for_each(|outpost| self.disks[index].set_aside(outpost));
            }
            self.disks[index].update(member, pool_blocks);
            self.disks[index].domain = pool.failure_domain(DiskId(index as u16));
        }
        let ring = pool.disks().filter(|(_, member)| member.holds_data && member.standing == Standing::Active);
        self.ring = ring.map(|(disk, _)| disk).collect();
        self.sole_metadata_disk = pool.sole_metadata_disk();
        (self.copies, self.parity, self.mirror_count) = (pool.copies, pool.parity, pool.mirrors());
    }

    /// Of a file that has no setting of its own.
    pub fn usual_copies(&self) -> u64 {
        self.copies.into()
    }

    pub fn has_parity(&self) -> bool {
        self.parity > 0
    }

    pub fn take_offline(&mut self, disk: DiskId) {
        self.disks[disk.index()].online = false;
    }

    #[doc(hidden)]
    pub fn bring_online(&mut self, disk: DiskId) {
        self.disks[disk.index()].online = true;
    }

    pub fn fail_together(&self, one: DiskId, other: DiskId) -> bool {
        let domain = |disk: DiskId| self.disks.get(disk.index()).map(|disk| disk.domain);
        domain(one) == domain(other)
    }

    /// Marks a run as used, unless some of it is not free.
    pub(crate) fn mark_data(&mut self, run: Run) -> bool {
        self.disks
            .get_mut(run.start.disk.index())
            .is_some_and(|disk| disk.member.standing != Standing::Retired && disk.mark(run.range()))
    }

    pub(crate) fn mark_metadata(&mut self, block: Address) -> bool {
        self.mark_metadata_run(Run { start: block, blocks: 1 })
    }

    pub(crate) fn mark_metadata_run(&mut self, run: Run) -> bool {
        let taken = self.mark_data(run);
        if taken {
            self.disks[run.start.disk.index()].metadata_blocks += run.blocks;
        }
        taken
    }

    /// It grows with the gaps between what is used.
    pub fn memory_bytes(&self) -> u64 {
        self.disks.iter().map(Disk::memory_bytes).sum()
    }

    /// The disk whose turn it is. A second copy goes to the disk of the next turn.
    pub fn disk_of_turn(&self, turn: u64) -> DiskId {
        self.ring[(turn % self.ring.len() as u64) as usize]
    }

    pub fn room_on(&self, disk: DiskId) -> u64 {
        self.disks[disk.index()].room_for_data()
    }

    /// As many of `copies` as there are working disks for that do not fail together.
    pub fn possible_copies(&self, copies: u64) -> u64 {
        let domains = self.disks.iter().filter(|disk| disk.takes_data()).map(|disk| disk.domain);
        let count = domains.clone().enumerate().filter(|&(at, own)| domains.clone().take(at).all(|other| other != own));
        count.take(copies as usize).count() as u64
    }

    /// Blocks that file data with this many copies may still take, counting every copy.
    pub fn room_for_data(&self, copies: u64) -> u64 {
        let rooms = Rooms::of(&self.disks, Disk::room_for_data);
        rooms.in_rows(copies.min(rooms.len()))
    }

    /// The same for an empty pool.
    pub fn capacity(&self, copies: u64) -> u64 {
        Rooms::of(&self.disks, Disk::capacity).in_rows(self.possible_copies(copies))
    }

    pub fn free_runs_on(&self, disk: DiskId) -> FreeRuns {
        self.disks[disk.index()].free_runs().clone()
    }

    pub fn used_on(&self, disk: DiskId) -> u64 {
        self.disks[disk.index()].used_blocks()
    }

    pub fn data_on(&self, disk: DiskId) -> u64 {
        self.used_on(disk) - self.disks[disk.index()].metadata_blocks
    }

    /// The blocks of a disk from the first that is used to the last.
    pub fn occupied_on(&self, disk: DiskId) -> Range<u64> {
        self.disks[disk.index()].occupied()
    }

    /// Takes runs of one length, up to the blocks wanted, on different disks: one for each copy, or as many as possible.
    ///
    /// `after` says where the file's previous data ends, for a copy and a disk.
    pub fn allocate_data(&mut self, wanted: Wanted, after: impl Fn(usize, DiskId) -> Option<u64>) -> Vec<Run> {
        let disks = self.choose_disks(wanted);
        // Data dips into the reserve only if it was lent space, or if metadata or a failed disk has taken what was promised.
        let rooms = disks.iter().map(|&disk| match self.room_on(disk) {
            0 => self.disks[disk.index()].placeable_blocks(),
            room => room,
        });
        let domains = Vec::from_iter(disks.iter().map(|disk| self.disks[disk.index()].domain));
        let most = Rooms::of(&self.disks, Disk::room_for_data).most_without_stranding(&domains);
        let blocks = rooms.fold(wanted.blocks.min(most), u64::min);
        let copies = disks.into_iter().enumerate().map(|(copy, disk)| match wanted.file {
            Some(ino) => (disk, Tenant::File(ino, copy), after(copy, disk)),
            None => (disk, Tenant::SmallFiles, None),
        });
        self.take_level_runs(copies.collect(), blocks)
    }

    /// Takes a run on each disk, all as long as the shortest that one of them has.
    pub(super) fn take_level_runs(&mut self, wanted: Vec<(DiskId, Tenant, Option<u64>)>, mut blocks: u64) -> Vec<Run> {
        let mut runs = Vec::new();
        for (disk, tenant, after) in wanted {
            if let Some(taken) = self.disks[disk.index()].allocate(tenant, blocks, after) {
                blocks = taken.end - taken.start;
                runs.push(Run::new(disk, taken));
            }
        }
        for run in &mut runs {
            self.disks[run.start.disk.index()].release(run.start.block + blocks..run.end().block);
            run.blocks = blocks;
        }
        runs
    }

    pub(super) fn choose_disks(&self, wanted: Wanted) -> Vec<DiskId> {
        let copies = self.possible_copies(wanted.copies);
        let mut by_room: Vec<DiskId> =
            self.ring.iter().copied().filter(|disk| self.disks[disk.index()].placeable_blocks() > 0).collect();
        by_room.sort_by_key(|&disk| Reverse((self.room_on(disk), self.disks[disk.index()].free_blocks)));
        let mut chosen = Vec::new();
        for turn in wanted.turn..wanted.turn + copies {
            let is_apart = |disk: &DiskId| !chosen.iter().any(|&other| self.fail_together(*disk, other));
            let is_fit = |disk: &DiskId| self.room_on(*disk) >= wanted.blocks && is_apart(disk);
            let fit: Vec<DiskId> = self.ring.iter().copied().filter(is_fit).collect();
            let disk = (Some(self.disk_of_turn(turn)).filter(is_fit))
                .or_else(|| turn.checked_rem(fit.len() as u64).map(|index| fit[index as usize]))
                .or_else(|| by_room.iter().copied().find(is_apart));
            chosen.extend(disk);
        }
        // Once a disk has as much room as the others can match, copies that passed it by would strand some of that.
        let domain_of = |disk: &DiskId| self.disks[disk.index()].domain;
        let rooms = Rooms::of(&self.disks, Disk::room_for_data);
        let indispensable = if chosen.len() > 1 { rooms.indispensable(copies, wanted.blocks) } else { Vec::new() };
        for &domain in &indispensable {
            if !chosen.iter().any(|disk| domain_of(disk) == domain) {
                let spare = (0..chosen.len()).rev().filter(|&copy| !indispensable.contains(&domain_of(&chosen[copy])));
                let spare = spare.min_by_key(|&copy| self.room_on(chosen[copy]) > 0);
                if let Some((copy, &roomiest)) = spare.zip(by_room.iter().find(|disk| domain_of(disk) == domain)) {
                    chosen.remove(copy);
                    chosen.push(roomiest);
                }
            }
        }
        chosen
    }

    pub fn release_data(&mut self, run: Run) {
        self.disks[run.start.disk.index()].release(run.range());
    }

    pub fn release_metadata(&mut self, block: Address) {
        self.release_data(Run { start: block, blocks: 1 });
        self.disks[block.disk.index()].metadata_blocks -= 1;
    }

    /// Gives up a file's windows, once it has stopped growing.
    pub fn close_windows(&mut self, ino: Ino) {
        for disk in &mut self.disks {
            (0..MAX_COPIES).for_each(|copy| disk.close_window(Tenant::File(ino, copy)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::prelude::*;

    use super::*;
    use crate::allocator::tenant::MetadataUse;
    use crate::superblock::tests::pool;

    #[test]
    fn files_written_at_once_do_not_interleave_and_second_copies_are_chained() {
        let mut pool = pool(3);
        pool.members.iter_mut().for_each(|member| member.blocks = 1 << 22);
        let mut allocator = Allocator::new(&pool);
        let mut ends = std::collections::HashMap::new();
        for (turn, file) in (0..60).flat_map(|turn| (0..8).map(move |file| (turn, file))) {
            let runs =
                allocator.allocate_data(Wanted { file: Some(Ino(file)), turn, blocks: 700, copies: 2 }, |_, _| None);
            assert_eq!(
                runs.iter().map(|run| u64::from(run.start.disk.0)).collect::<Vec<_>>(),
                [turn % 3, (turn + 1) % 3]
            );
            for (copy, run) in runs.into_iter().enumerate() {
                assert!(ends.insert((file, copy, run.start.disk), run.end()).is_none_or(|end| end == run.start));
            }
        }
    }

    #[test]
    fn films_stay_in_long_runs_in_a_pool_that_is_nearly_full_and_much_rewritten() {
        let mut pool = pool(2);
        pool.members.iter_mut().for_each(|member| member.blocks = 1 << 24);
        let (mut allocator, mut random) = (Allocator::new(&pool), StdRng::seed_from_u64(4));
        let (mut films, capacity) = (Vec::<Vec<Run>>::new(), allocator.capacity(1));
        for round in 0..600 {
            while allocator.room_for_data(1) < capacity / 8 {
                films
                    .swap_remove(random.random_range(0..films.len()))
                    .into_iter()
                    .for_each(|run| allocator.release_data(run));
            }
            let mut writing =
                [0, 1, 2].map(|writer| (Ino(3 * round + writer), random.random_range(30..600), Vec::new()));
            for turn in 0..600 {
                for (ino, _, runs) in writing.iter_mut().filter(|(_, seconds, _)| turn < *seconds) {
                    let blocks = random.random_range(400..1200);
                    runs.extend(
                        allocator.allocate_data(Wanted { file: Some(*ino), turn, blocks, copies: 1 }, |_, _| None),
                    );
                    assert_eq!(runs[runs.len() - 1].blocks, blocks, "a fragment was split");
                }
            }
            for (ino, _, runs) in writing {
                allocator.close_windows(ino);
                films.push(runs);
            }
        }
        let runs: usize = films.iter().map(|film| crate::units::merged(film).len()).sum();
        assert!(films.iter().map(Vec::len).sum::<usize>() > 12 * runs, "fewer than 12 fragments to a run");
    }

    #[test]
    fn all_reported_room_can_be_allocated_and_no_block_twice() {
        let of_three = [(1, [1, 1, 3]), (2, [1, 1, 3]), (2, [2, 2, 3]), (2, [1, 1, 1]), (2, [1, 4, 4]), (3, [1, 2, 2])];
        let of_more = [(3, vec![1, 1, 1, 1]), (3, vec![1, 1, 2, 5]), (3, vec![1, 2, 2, 3, 3])];
        for (copies, sizes) in of_three.map(|(copies, sizes)| (copies, sizes.to_vec())).into_iter().chain(of_more) {
            let mut pool = pool(sizes.len());
            pool.members.iter_mut().zip(&sizes).for_each(|(member, size)| member.blocks *= size);
            let (mut allocator, mut random) = (Allocator::new(&pool), StdRng::seed_from_u64(3));
            let (mut held, mut taken) = (Vec::new(), HashSet::new());
            for _ in 0..4 {
                let mut room = allocator.room_for_data(copies) / copies;
                while room > 0 {
                    let (file, turn) = (Some(Ino(random.random_range(0..20))), random.random::<u32>().into());
                    let blocks = random.random_range(1..300).min(room);
                    let runs = allocator.allocate_data(Wanted { file, turn, blocks, copies }, |_, _| None);
                    assert_eq!(runs.iter().map(|run| run.start.disk).collect::<HashSet<_>>().len() as u64, copies);
                    for run in &runs {
                        let usable = pool.members[run.start.disk.index()].usable();
                        assert!(usable.iter().any(|half| half.start <= run.start.block && run.end().block <= half.end));
                        assert!(run.range().all(|block| taken.insert((run.start.disk, block))));
                    }
                    room -= runs[0].blocks;
                    assert_eq!(allocator.room_for_data(copies) / copies, room);
                    held.push(runs);
                }
                assert!(!allocator.is_metadata_short());
                assert_eq!(taken.len() as u64 / copies, allocator.capacity(copies) / copies, "{copies} {sizes:?}");
                held.shuffle(&mut random);
                for run in held.split_off(held.len() / 2).into_iter().flatten() {
                    assert!(run.range().all(|block| taken.remove(&(run.start.disk, block))));
                    allocator.release_data(run);
                }
            }
            assert_eq!(allocator.allocate_metadata(MetadataUse::Pages, 2000).unwrap().len(), 2);
        }
    }
}
