//! Disks that fail, join and leave while the pool is mounted.

use crossbeam::sync::WaitGroup;
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::calibration::Calibration;
use tactfs_layout::error::StoreError;
use tactfs_layout::store::Superblocks;
use tactfs_layout::superblock::{MAX_DISKS, MAX_MIRRORS, MIN_DISK_BYTES, Member, Pool, Standing, Superblock};
use tactfs_layout::units::{Address, BLOCK, DiskId, MIB};
use tactfs_layout::volume::Volume;
use tactfs_qos::request::Class;

use crate::disk::Disk;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::state::State;

fn refusal<T>(reason: String) -> Result<T> {
    Err(Error::Declined(reason))
}

/// Durably writes `contents` wherever a disk of this size has a superblock.
fn fill_slots(worker: &Disk, disk: DiskId, blocks: u64, contents: Slice) {
    let all = WaitGroup::new();
    for block in Member::slots(blocks) {
        let one = all.clone();
        worker.write(Address { disk, block }, vec![contents.clone()], Class::Interactive, true, move |_| drop(one));
    }
    all.wait();
}

/// What a new disk is for.
#[derive(Clone, Copy)]
enum Joining {
    Data,
    Metadata,
    /// Takes the place and the role of the disk with this number.
    Replacing(usize),
}

impl State {
    /// Stops placing anything on disks that have failed, and has a survey find what that has cost.
    pub fn notice_failures(&mut self) {
        let failed = self.pool.disks().map(|(disk, _)| disk);
        let failed: Vec<DiskId> =
            failed.filter(|&disk| !self.offline.contains(&disk) && !self.disks.is_online(disk)).collect();
        if failed.is_empty() {
            return;
        }
        failed.iter().for_each(|&disk| self.allocator.take_offline(disk));
        self.offline.extend(failed);
        if self.allocator.mirrors().is_empty() {
            let is_sole = self.pool.sole_metadata_disk().is_some();
            self.halt(&if is_sole { "the only disk with the metadata has failed" } else { "every disk has failed" });
        }
        self.start_survey(false, false);
    }

    /// A disk that is being removed and has nothing left on it.
    pub fn emptied_disk(&self) -> Option<DiskId> {
        let mut draining = self.pool.disks().filter(|(_, member)| member.standing == Standing::Draining);
        draining.find(|&(disk, _)| self.allocator.used_on(disk) == 0).map(|(disk, _)| disk)
    }

    fn disk_numbered(&self, number: usize) -> Result<DiskId> {
        let found = self.pool.disks().nth(number).map(|(disk, _)| disk);
        found.map_or_else(|| refusal(format!("the pool has no disk {number}; `tactfs status` lists them")), Ok)
    }

    /// Gives the members of `changed` their roles, and checks that those that take the metadata on have room for it.
    fn check_metadata_fits(&self, changed: &mut Pool) -> Result<()> {
        changed.assign_mirrors();
        let Some(disk) = self.allocator.too_full_for_metadata(changed) else { return Ok(()) };
        let needed = (self.allocator.metadata_blocks() * BLOCK).div_ceil(MIB);
        refusal(if changed.members[disk.index()].holds_data {
            let number = self.pool.number_of(disk);
            format!(
                "disk {number} has no room for the {needed} MiB of metadata; delete files, or replace the disk instead"
            )
        } else {
            format!("the new disk is too small for {needed} MiB of metadata and a reserve; give a larger one")
        })
    }

    /// About how much data a new disk can take. One that is no smaller than the old can take all that could.
    fn room_in_place_of(&self, old: DiskId, blocks: u64) -> u64 {
        let is_no_smaller = blocks >= self.pool.members[old.index()].blocks;
        let inherited = if is_no_smaller { self.allocator.data_on(old) + self.allocator.room_on(old) } else { 0 };
        inherited.max(blocks - blocks / 32)
    }

    /// Checks that the other disks, with `new_blocks` more, can take over the data of one and keep what is promised.
    fn check_dispensable(&self, disk: DiskId, new_blocks: u64) -> Result<()> {
        let others = self.pool.disks().filter(|(other, member)| {
            *other != disk && member.standing == Standing::Active && member.holds_data && !self.offline.contains(other)
        });
        let mut rooms: Vec<u64> = others.map(|(other, _)| self.allocator.room_on(other)).collect();
        rooms.extend((new_blocks > 0).then_some(new_blocks));
        // The room on a disk that has failed is gone already, so no promise is lost with it.
        let promised = if self.offline.contains(&disk) { 0 } else { self.promised_blocks() };
        let (copies, room) = (self.pool.copies, rooms.iter().sum::<u64>());
        let needed = self.allocator.data_on(disk) + promised;
        if rooms.len() < copies.into() {
            refusal(format!(
                "the pool needs {copies} working disks, and would have {}; add or replace one",
                rooms.len()
            ))
        } else if room < needed {
            let (room, needed) = (room * BLOCK / MIB, (needed * BLOCK).div_ceil(MIB));
            refusal(format!(
                "the other disks must take {needed} MiB, and have room for {room} MiB; delete files or add a disk"
            ))
        } else {
            Ok(())
        }
    }
}

/// These wait for the disks, so they are not for an executor's threads. They return once the change of members is
/// durable; a survey then moves the data.
impl Engine {
    pub(crate) fn change_members<T>(&self, change: impl FnOnce(&mut Superblocks) -> Result<T>) -> Result<T> {
        let _one_at_a_time = self.0.membership.lock();
        self.lock().check_writable()?;
        let outcome = self.0.store.update(|superblocks| {
            let outcome = change(superblocks);
            superblocks.pool.assign_mirrors();
            outcome
        });
        let (pool, mut state) = (self.0.store.pool(), self.lock());
        state.allocator.update(&pool);
        state.offline.retain(|disk| pool.members[disk.index()].standing != Standing::Retired);
        state.pool = pool;
        outcome.inspect_err(|error| state.halt(error))?
    }

    /// Adds a blank disk, in the place of the one with the number `replacing` if that is given.
    pub fn add_disk(&self, named: NamedDevice, calibration: Calibration, replacing: Option<usize>) -> Result<()> {
        self.take_in(named, calibration, replacing.map_or(Joining::Data, Joining::Replacing))
    }

    /// Adds a blank disk that takes over one copy of the metadata, and holds no data.
    pub fn add_metadata_disk(&self, named: NamedDevice, calibration: Calibration) -> Result<()> {
        self.take_in(named, calibration, Joining::Metadata)
    }

    fn take_in(&self, named: NamedDevice, calibration: Calibration, joining: Joining) -> Result<()> {
        let blocks = named.device.size_bytes() / BLOCK;
        if blocks < MIN_DISK_BYTES / BLOCK || !calibration.is_sound() {
            return refusal(format!("{:?} is too small, or has not been measured", named.path));
        }
        self.change_members(|Superblocks { pool, labels }| {
            let (state, mut changed) = (self.lock(), pool.clone());
            let old = if let Joining::Replacing(number) = joining { Some(state.disk_numbered(number)?) } else { None };
            let holds_data = old.map_or(matches!(joining, Joining::Data), |old| pool.members[old.index()].holds_data);
            let Some(new) = changed.add(blocks) else {
                return refusal(format!("a pool has at most {MAX_DISKS} disks; remove one first"));
            };
            let member = &mut changed.members[new.index()];
            // Behind, so that the next mount takes up the work if the request for a survey is lost in a crash.
            (member.holds_data, member.behind, member.lineage) = (holds_data, true, pool.lineage);
            if let Some(Ok([old, new])) = old.map(|old| changed.members.get_disjoint_mut([old.index(), new.index()])) {
                std::mem::swap(&mut old.position, &mut new.position);
                old.standing = Standing::Draining;
            }
            if holds_data {
                old.map_or(Ok(()), |old| state.check_dispensable(old, state.room_in_place_of(old, blocks)))?;
            } else if changed.metadata_disks() > MAX_MIRRORS {
                return refusal(format!("a pool has at most {MAX_MIRRORS} metadata disks; replace one instead"));
            } else {
                state.check_metadata_fits(&mut changed)?;
            }
            let worker =
                Disk::start(Some(named), blocks, &calibration, state.clock, state.policy).map_err(StoreError::from)?;
            drop(state);
            // A crash must not leave the others knowing of a disk that does not know itself. With generation 0, this
            // superblock never speaks for the pool.
            let mut first = Superblock { pool: changed.clone(), disk: new, calibration: calibration.clone() };
            first.pool.generation = 0;
            fill_slots(&worker, new, blocks, first.encode().into());
            if !worker.is_online() {
                worker.stop();
                return refusal("the new disk cannot be written; check it and its cable".into());
            }
            self.lock().disks.insert(new, worker);
            *pool = changed;
            labels.resize(pool.members.len(), calibration.clone().into());
            labels[new.index()] = calibration.into();
            Ok(())
        })?;
        self.lock().start_survey(false, matches!(joining, Joining::Data));
        pollster::block_on(self.commit())
    }

    pub fn remove_disk(&self, number: usize) -> Result<()> {
        let held_data = self.change_members(|Superblocks { pool, .. }| {
            let (state, mut changed) = (self.lock(), pool.clone());
            let disk = state.disk_numbered(number)?;
            changed.members[disk.index()].standing = Standing::Draining;
            let held_data = pool.members[disk.index()].holds_data;
            if held_data { state.check_dispensable(disk, 0) } else { state.check_metadata_fits(&mut changed) }?;
            *pool = changed;
            Ok(held_data)
        })?;
        self.lock().start_survey(false, held_data);
        pollster::block_on(self.commit())
    }

    /// Lets go of a disk that has failed, so that it can be taken in again as its own replacement.
    pub fn release_disk(&self, number: usize) -> Result<()> {
        let state = self.lock();
        let disk = state.disks.get(state.disk_numbered(number)?);
        drop(state);
        if disk.is_online() {
            return refusal(format!("disk {number} is working, and cannot replace itself"));
        }
        disk.stop();
        Ok(())
    }

    pub(crate) fn retire(&self, disk: DiskId) -> Result<()> {
        let state = self.lock();
        let (worker, blocks) = (state.disks.get(disk), state.pool.members[disk.index()].blocks);
        drop(state);
        self.lock().upkeep.is_retiring = true;
        let retired = self.change_members(|Superblocks { pool, .. }| {
            pool.members[disk.index()].standing = Standing::Retired;
            Ok(())
        });
        if retired.is_ok() {
            // With its superblocks it could be mounted alone, and would pass for the pool as it once was.
            fill_slots(&worker, disk, blocks, Buffer::copy_of(&[0]).into());
            worker.stop();
        }
        self.lock().upkeep.is_retiring = false;
        retired
    }
}
