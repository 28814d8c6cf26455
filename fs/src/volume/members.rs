//! The pool's members, and which of them work.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::buffer::Slice;
use tactfs_layout::calibration::Calibration;
use tactfs_layout::superblock::{Pool, Standing};
use tactfs_layout::units::{Address, BLOCK, DiskId};
use tactfs_qos::policy::Policy;
use tactfs_qos::request::{Class, Ticket};

use super::disk::Disk;
use super::disks::Disks;
use crate::clock::Clock;

pub(crate) struct Members {
    disks: Arc<Disks>,
    /// As of the last change of members.
    pool: Pool,
    /// The members whose failure has been acted on.
    offline: BTreeSet<DiskId>,
    clock: Clock,
    policy: Policy,
}

impl Members {
    pub fn new(disks: Arc<Disks>, pool: Pool, clock: Clock, policy: Policy) -> Self {
        Self { disks, pool, offline: BTreeSet::new(), clock, policy }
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

    pub fn is_offline(&self, id: DiskId) -> bool {
        self.offline.contains(&id)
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
        self.pool.disks().map(|(id, _)| self.disk(id).slack_s()).fold(f64::INFINITY, f64::min)
    }

    /// A cause, after its disk as an owner knows it: by its number in `status`, and its path.
    pub fn blame(&self, id: DiskId, cause: impl Display) -> String {
        let path = self.disk(id).path.as_ref().map_or("missing".into(), |path| format!("{path:?}"));
        format!("disk {} ({path}): {cause}", self.pool.number_of(id))
    }

    /// Counts a wrong checksum against a disk, and returns it as an error.
    pub fn count_wrong_checksum(&self, id: DiskId) -> io::Error {
        self.disk(id).counters.errors.fetch_add(1, Ordering::Relaxed);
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
        self.disk(at.disk).write(at, data, class, true, done)
    }

    /// The members that have failed since the last call. Each is logged.
    pub fn take_failed(&mut self) -> Vec<DiskId> {
        let ids = self.pool.disks().map(|(id, _)| id);
        let failed: Vec<DiskId> = ids.filter(|&id| !self.is_offline(id) && !self.disk(id).is_online()).collect();
        for &id in &failed {
            if let Some(cause) = self.disk(id).failure() {
                tracing::error!(
                    "{}; it is taken for failed. Check its cable and mount again, or run `tactfs disk replace DIR {} NEW`; \
                     `tactfs status DIR` names the files that need it",
                    self.blame(id, cause),
                    self.pool.number_of(id)
                );
            }
        }
        self.offline.extend(&failed);
        failed
    }

    /// Starts the worker of a disk that is not yet a member.
    pub fn start_disk(&self, named: NamedDevice, calibration: &Calibration) -> io::Result<Arc<Disk>> {
        let blocks = named.device.size_bytes() / BLOCK;
        Disk::start(Some(named), blocks, calibration, self.clock, self.policy)
    }

    pub fn handle_change(&mut self, pool: Pool) {
        self.offline.retain(|disk| pool.members[disk.index()].standing != Standing::Retired);
        self.pool = pool;
    }
}
