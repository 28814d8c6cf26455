//! The pool's members, which of them work, and what their going and coming calls for.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::buffer::Slice;
use tactfs_layout::calibration::Calibration;
use tactfs_layout::lease::Lease;
use tactfs_layout::superblock::{Pool, Standing};
use tactfs_layout::units::{Address, DiskId, Run};
use tactfs_qos::request::{Class, Ticket};

use super::absentee::{Absentee, Arrival};
use super::disk::Disk;
use super::disks::Disks;
use super::likeness::Recognised;

/// Whether the pool waits for a disk.
#[derive(Clone, Default, Eq, PartialEq)]
pub(crate) enum HoldUp {
    #[default]
    None,
    Passing,
    /// For so long that programs are given this error.
    TooLong(String),
}

pub(crate) struct Members {
    disks: Arc<Disks>,
    /// As of the last change of members.
    pool: Pool,
    /// The members whose going offline has been acted on, each with the count of `writes` by then.
    offline: BTreeMap<DiskId, u64>,
    /// Those of them that a survey has been started for.
    given_up: BTreeSet<DiskId>,
    /// Disks whose coming or going calls for a survey that has not begun.
    lagging: BTreeSet<DiskId>,
    /// Why what was last found of an absent disk was not taken for it.
    refusals: BTreeMap<DiskId, String>,
    hold_up: HoldUp,
    writes: Cell<u64>,
    lease: Option<Lease>,
    is_discarding: bool,
}

impl Members {
    pub fn new(disks: Arc<Disks>, pool: Pool, lease: Option<Lease>) -> Self {
        let (offline, given_up, lagging, refusals, hold_up, writes) = Default::default();
        Self { disks, pool, offline, given_up, lagging, refusals, hold_up, writes, lease, is_discarding: false }
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// For waiting on them without the engine's lock.
    pub fn disks(&self) -> Arc<Disks> {
        self.disks.clone()
    }

    pub fn disk(&self, id: DiskId) -> Arc<Disk> {
        self.disks.get(id)
    }

    pub fn all(&self) -> impl Iterator<Item = (DiskId, Arc<Disk>)> {
        self.pool.disks().map(|(id, _)| (id, self.disk(id)))
    }

    /// Whether nothing may be placed on it. It may still be read.
    pub fn is_offline(&self, id: DiskId) -> bool {
        self.offline.contains_key(&id)
    }

    /// Whether it is being removed, or has been.
    pub fn is_leaving(&self, id: DiskId) -> bool {
        self.pool.members.get(id.index()).is_some_and(|member| member.standing != Standing::Active)
    }

    /// The working disks that hold data.
    pub fn working(&self) -> impl Iterator<Item = DiskId> {
        self.pool.disks().filter(|(id, member)| member.holds_data && !self.is_offline(*id)).map(|(id, _)| id)
    }

    /// A working disk that is leaving, although too few others are left to keep the copies.
    pub fn indispensable(&self) -> Option<DiskId> {
        let staying = self.working().filter(|&id| !self.is_leaving(id)).count();
        self.working().find(|&id| self.is_leaving(id)).filter(|_| staying < self.pool.copies.into())
    }

    /// Of the disk that has least.
    pub fn slack_s(&self) -> f64 {
        self.all().map(|(_, disk)| disk.slack_s()).fold(f64::INFINITY, f64::min)
    }

    /// A cause, after its disk as an owner knows it: by its number in `status`, and its path.
    pub fn blame(&self, id: DiskId, cause: impl Display) -> String {
        let path = self.disk(id).path().map_or("missing".into(), |path| format!("{path:?}"));
        format!("disk {} ({path}): {cause}", self.pool.number_of(id))
    }

    /// Counts a wrong checksum against a disk, and returns it as an error.
    pub fn count_wrong_checksum(&self, id: DiskId) -> io::Error {
        self.disk(id).counters().errors.fetch_add(1, Ordering::Relaxed);
        io::Error::other("wrong checksum")
    }

    /// Done once the data has been flushed as well.
    pub fn write(
        &self,
        at: Address,
        data: Vec<Slice>,
        class: Class,
        done: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> Option<Ticket> {
        self.writes.set(self.writes.get() + 1);
        self.disk(at.disk).write(at, data, class, true, done)
    }

    /// Starts the worker of a disk that is not yet a member.
    pub fn start_disk(&self, named: NamedDevice, calibration: &Calibration) -> io::Result<Arc<Disk>> {
        self.disks.start_joining(self.guarded(named)?, calibration)
    }

    fn guarded(&self, named: NamedDevice) -> io::Result<NamedDevice> {
        self.lease.as_ref().map_or(Ok(named.clone()), |lease| lease.guard(named))
    }

    /// Why the disks are another host's now, if they are.
    pub fn lease_loss(&self) -> Option<&str> {
        self.lease.as_ref()?.loss()
    }

    pub fn start_discarding(&mut self) {
        self.is_discarding = true;
    }

    /// For data that a commit has freed. A spinning disk gains little from being told, and would be woken for it.
    pub fn handle_freed(&self, runs: &[Run]) {
        for run in runs.iter().filter(|_| self.is_discarding) {
            let disk = self.disk(run.start.disk);
            if disk.is_remote || !disk.model.is_rotational() {
                disk.discard(run.range());
            }
        }
    }

    pub fn handle_change(&mut self, pool: Pool) {
        let stays = |disk: &DiskId| pool.members[disk.index()].standing != Standing::Retired;
        self.offline.retain(|disk, _| stays(disk));
        self.refusals.retain(|disk, _| stays(disk));
        self.given_up.retain(stays);
        self.disks.needs().pool = pool.clone();
        self.pool = pool;
    }

    /// So that a scrub tries them again.
    pub fn forget_bad_sectors(&self) {
        self.all().for_each(|(_, disk)| disk.forget_bad_sectors());
    }
}

/// Disks that sleep.
impl Members {
    /// Whether none has been used lately, and some may be asleep.
    pub fn is_resting(&self) -> bool {
        let mut spinning = self.all().filter(|(_, disk)| disk.model.is_rotational() && disk.is_online()).peekable();
        spinning.peek().is_some() && spinning.all(|(_, disk)| disk.is_resting())
    }

    /// Of the disk that was used last.
    pub fn idle_s(&self) -> f64 {
        self.all().filter(|(_, disk)| disk.is_online()).map(|(_, disk)| disk.idle_s()).fold(f64::INFINITY, f64::min)
    }

    pub fn is_any_waking(&self) -> bool {
        self.all().any(|(_, disk)| disk.is_waking())
    }

    pub fn is_waking_for_writes(&self) -> bool {
        self.all().any(|(_, disk)| disk.is_waking() && disk.has_writes())
    }

    pub fn wake(&self, disks: impl Iterator<Item = DiskId>) {
        BTreeSet::from_iter(disks).into_iter().for_each(|id| self.disk(id).wake());
    }
}

/// Disks that go.
impl Members {
    /// The members that have gone offline since the last call. Each is logged.
    pub fn take_failed(&mut self) -> Vec<DiskId> {
        let failed = Vec::from_iter(self.all().filter(|(id, disk)| !self.is_offline(*id) && !disk.is_online()));
        for (id, disk) in &failed {
            if let Some(cause) = disk.trouble() {
                tracing::error!(
                    "{}; the pool goes on without it, and takes it back when it works again. Check its cable, or if it is \
                     dead run `tactfs disk replace DIR {} NEW`",
                    self.blame(*id, cause),
                    self.pool.number_of(*id)
                );
            }
            self.offline.insert(*id, self.writes.get());
            self.lagging.remove(id);
        }
        failed.into_iter().map(|(id, _)| id).collect()
    }

    /// The offline disks that have become unreachable since the last call, so that what they hold should be looked into.
    pub fn take_given_up(&mut self) -> Vec<DiskId> {
        let is_new = |id: &DiskId| !self.given_up.contains(id) && self.disk(*id).is_unreachable();
        let given_up = Vec::from_iter(self.offline.keys().copied().filter(is_new));
        self.given_up.extend(&given_up);
        given_up
    }

    pub fn has_unreachable(&self) -> bool {
        self.all().any(|(_, disk)| disk.is_unreachable())
    }

    /// Whether a disk is yet to be either taken back or given up, or its survey to begin.
    pub fn is_in_suspense(&self) -> bool {
        let is_in_suspense = |(id, disk): (DiskId, Arc<Disk>)| {
            let condition = disk.condition();
            match self.is_offline(id) {
                false => condition.has_outage,
                true if disk.probation_s() == Some(0.0) => true,
                true => !condition.is_answering && !self.given_up.contains(&id),
            }
        };
        self.owes_survey() || self.all().any(is_in_suspense)
    }

    pub fn hold_up(&self) -> &HoldUp {
        &self.hold_up
    }

    /// To be called often. `lacks_room` says whether the others would be short of space without a disk.
    pub fn review(&mut self, lacks_room: impl Fn(DiskId) -> bool) {
        let conditions = Vec::from_iter(self.all().map(|(id, disk)| (id, disk.condition())));
        let troubled = conditions.iter().filter(|(_, disk)| disk.has_outage || !disk.is_answering);
        let staying = || self.working().filter(|&id| !self.is_leaving(id)).count();
        // A replacement is called off if the new disk goes out, or too few others are left.
        let ends_a_change = |id: DiskId| {
            !self.is_leaving(id)
                && self.pool.disks().any(|(other, _)| self.is_leaving(other) && !self.is_offline(other))
                && (self.pool.members[id.index()].behind || staying() <= self.pool.copies.into())
        };
        let costly = troubled.clone().filter(|&&(id, disk)| disk.is_online && (ends_a_change(id) || lacks_room(id)));
        let costly = costly.map(|(id, _)| *id).collect();
        self.disks.needs().costly = costly;

        let is_starved = self.disks.is_starved();
        // The watchdog is about to put out one that can be spared.
        let is_needed = |id: DiskId| !self.disks.needs().can_spare(id, &conditions.iter().copied().collect());
        let awaited = troubled.clone().find(|&&(id, disk)| disk.is_online && disk.is_exhausted && is_needed(id));
        let awaited = awaited.or(troubled.clone().find(|(_, disk)| is_starved && disk.is_unreachable));
        let hold_up = match awaited {
            Some(&(id, _)) => HoldUp::TooLong(self.blame(id, self.disk(id).trouble().unwrap_or_default())),
            None if troubled.clone().any(|(_, disk)| disk.is_online || !disk.is_unreachable) => HoldUp::Passing,
            None => HoldUp::None,
        };
        match (&self.hold_up, &hold_up) {
            (HoldUp::TooLong(_), HoldUp::TooLong(_)) => {}
            (_, HoldUp::TooLong(cause)) => tracing::error!(
                "{cause}; the pool cannot go on without it. Programs get errors until it is back, and what they have \
                 written is kept in memory, so connect it before you unmount"
            ),
            (HoldUp::TooLong(_), _) => tracing::warn!("the disks that the pool was waiting for work again"),
            _ => {}
        }
        self.hold_up = hold_up;
    }

    /// Whether a disk is in trouble that the pool cannot go on without.
    pub fn is_waiting(&self) -> bool {
        let conditions = BTreeMap::from_iter(self.all().map(|(id, disk)| (id, disk.condition())));
        let mut troubled = self.all().filter(|(_, disk)| disk.is_online() && disk.trouble().is_some());
        self.disks.is_starved() || troubled.any(|(id, _)| !self.disks.needs().can_spare(id, &conditions))
    }
}

/// Disks that come back.
impl Members {
    pub fn absentees(&self) -> Vec<Absentee> {
        let disks = self.pool.disks();
        disks.filter_map(|(id, member)| Absentee::of(&self.disks, id, member.uuid, member.blocks)).collect()
    }

    fn is_still_absent(&self, absentee: &Absentee) -> bool {
        let is_absent = !self.disk(absentee.id).is_answering();
        is_absent && absentee.is_current() && self.pool.disks().any(|(_, member)| member.uuid == absentee.uuid)
    }

    /// Has a disk read from now on. If it is offline, it is yet to be taken back.
    pub fn handle_arrival(&mut self, absentee: &Absentee, Arrival { named, recognised }: Arrival) -> io::Result<()> {
        let id = absentee.id;
        if !self.is_still_absent(absentee) {
            return Ok(());
        } else if absentee.path.is_none() {
            let disk = self.disks.start_member(id, Some(self.guarded(named)?), &recognised.label.calibration)?;
            disk.put_out();
            self.disks.insert(id, disk);
        } else if !self.disk(id).change_device(Some(self.guarded(named)?)) {
            // It is being tried under its old name, and is offered again if that fails.
            return Ok(());
        }
        self.refusals.remove(&id);
        tracing::info!("{}", self.blame(id, "it has been found under this name"));
        Ok(())
    }

    pub fn handle_refusal(&mut self, absentee: &Absentee, path: &Path, reason: &str) {
        let refusal = format!("{path:?} was not taken for it: {reason}");
        if self.is_still_absent(absentee) && self.refusals.insert(absentee.id, refusal.clone()) != Some(refusal.clone())
        {
            tracing::warn!("{}; see `tactfs status DIR`", self.blame(absentee.id, refusal));
        }
    }

    pub fn refusal(&self, id: DiskId) -> Option<&str> {
        self.refusals.get(&id).map(String::as_str).filter(|_| !self.disk(id).is_working())
    }

    /// A disk that is ready to be taken back. None is while the pool waits for another, since the stamp would leave it
    /// naming metadata that only that one has.
    pub fn returning(&self) -> Option<DiskId> {
        let is_ready = |id: &DiskId| self.disk(*id).probation_s() == Some(0.0);
        self.offline.keys().copied().find(is_ready).filter(|_| !self.is_waiting())
    }

    /// Brings a disk online, if it still works. No commit may be under way. Also returns whether it may lack something,
    /// as one does that `is_behind`.
    pub fn take_back(&mut self, id: DiskId, is_behind: bool) -> Option<(Recognised, bool)> {
        let recognised = self.disk(id).take_back()?;
        let has_missed_writes = self.offline.remove(&id) != Some(self.writes.get());
        let is_lagging = self.given_up.remove(&id) || has_missed_writes || is_behind;
        self.refusals.remove(&id);
        self.lagging.extend(is_lagging.then_some(id));
        Some((recognised, is_lagging))
    }

    /// For a survey that resumes, and has passed files that may have changed while a disk was away.
    pub fn note_behind(&mut self) {
        let behind = self.pool.disks().filter(|(id, member)| member.behind && !self.offline.contains_key(id));
        self.lagging.extend(behind.map(|(id, _)| id));
    }

    pub fn owe_survey(&mut self, disks: Vec<DiskId>) {
        self.lagging.extend(disks);
    }

    pub fn owes_survey(&self) -> bool {
        !self.lagging.is_empty()
    }

    pub fn handle_survey_started(&mut self) {
        self.lagging.clear();
    }
}
