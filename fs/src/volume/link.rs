//! What one disk's workers share with those who give them work.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Condvar, Mutex};
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::volume::OUT;

use super::bad_sectors::BadSectors;
use super::discards::Discards;
use super::health::{Condition, Health, Silence};
use super::likeness::Likeness;
use super::queue::{Queue, Written};
use super::timeouts::Uptime;
use crate::clock::Clock;
use crate::usage::BusyTime;

#[derive(Default)]
pub(crate) struct Counters {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub(super) discarded_bytes: AtomicU64,
    /// Failed requests and wrong checksums.
    pub errors: AtomicU64,
    /// The same before this mount.
    pub(super) earlier_errors: AtomicU64,
}

impl Counters {
    pub fn total_errors(&self) -> u64 {
        self.earlier_errors.load(Ordering::Relaxed) + self.errors.load(Ordering::Relaxed)
    }
}

pub(super) struct Link {
    /// `None` if the disk is missing or has been released.
    pub state: Mutex<Option<Attached>>,
    pub has_work: Condvar,
    pub busy: Mutex<BusyTime>,
    pub counters: Counters,
    /// Counts the signs that the drive may have been reset. A worker raises it before it has the lock.
    pub faults: AtomicU64,
    pub clock: Clock,
    pub uptime: Uptime,
}

pub(super) struct Attached {
    /// `None` once it has gone. A worker has a clone only while the drive has its request.
    pub device: Option<NamedDevice>,
    pub queue: Queue,
    pub health: Health,
    pub likeness: Likeness,
    pub bad_sectors: BadSectors,
    /// The offset of a block that could be read, for asking whether the disk answers.
    pub sound_offset: u64,
    /// That of a read which its servers could not be reached for. The outage lasts until they can.
    pub unreached_offset: Option<u64>,
    pub discards: Discards,
    /// The numbers of the workers that have been started for a deep queue.
    pub helpers: BTreeSet<usize>,
    /// By worker: since when it has been waiting for the drive, and how long that had been idle before.
    calls: BTreeMap<usize, (f64, f64)>,
    known_faults: u64,
}

impl Link {
    pub fn count_fault(&self) {
        self.faults.fetch_add(1, Ordering::SeqCst);
    }

    pub fn condition(&self) -> Condition {
        self.state.lock().as_ref().map_or(Condition::MISSING, |state| state.condition(self.uptime.now_s()))
    }
}

impl Attached {
    pub fn new(device: NamedDevice, queue: Queue, health: Health, likeness: Likeness) -> Self {
        let (bad_sectors, sound_offset, unreached_offset, discards, helpers, calls, known_faults) = Default::default();
        Self {
            device: Some(device),
            queue,
            health,
            likeness,
            bad_sectors,
            sound_offset,
            unreached_offset,
            discards,
            helpers,
            calls,
            known_faults,
        }
    }

    pub fn silence(&self, now_s: f64) -> Silence {
        let oldest = self.calls.values().min_by(|one, other| one.0.total_cmp(&other.0));
        oldest.map(|&(since_s, idle_s)| Silence { for_s: now_s - since_s, idle_s }).unwrap_or_default()
    }

    pub fn condition(&self, now_s: f64) -> Condition {
        self.health.condition(now_s, self.silence(now_s), self.queue.has_writes())
    }

    pub fn trouble(&self, now_s: f64) -> Option<String> {
        self.health.trouble(self.silence(now_s))
    }

    /// Whether some worker has the device, so that a write may yet land.
    pub fn is_in_use(&self) -> bool {
        !self.calls.is_empty()
    }

    /// Whether it has nothing better to do than a discard.
    pub fn may_discard(&self) -> bool {
        let is_idle = !self.is_in_use() && !self.queue.scheduler.has_work() && !self.queue.has_writes();
        is_idle && self.health.is_online() && !self.health.has_outage()
    }

    /// Since the daemon started, at most.
    pub fn idle_s(&self, now_s: f64) -> f64 {
        if self.is_in_use() || self.queue.scheduler.has_work() { 0.0 } else { self.health.unheard_s(now_s).min(now_s) }
    }

    /// A number for one more worker, if all are waiting for a drive that may be given more.
    pub fn take_vacancy(&mut self) -> Option<usize> {
        let scheduler = &self.queue.scheduler;
        let is_wanted = self.calls.len() >= scheduler.depth() + self.helpers.len() && scheduler.is_reordering();
        let mut numbers = scheduler.depth()..scheduler.most_depth();
        is_wanted.then(|| numbers.find(|&number| self.helpers.insert(number))).flatten()
    }

    pub fn begin_call(&mut self, worker: usize, now_s: f64) {
        self.calls.insert(worker, (now_s, self.health.unheard_s(now_s)));
    }

    pub fn end_call(&mut self, worker: usize) {
        self.calls.remove(&worker);
    }

    pub fn handle_faults(&mut self, faults: u64) {
        if std::mem::replace(&mut self.known_faults, faults) != faults {
            self.queue.handle_fault();
        }
    }

    pub fn handle_flushed(&mut self, writes: &[Written]) {
        self.likeness.handle_flushed(writes.iter().map(|written| (written.offset, &written.data[..])));
    }

    /// Lets go of a device that has gone, so that its name and its locks are free for its return.
    pub fn detach(&mut self, now_s: f64) {
        self.device = None;
        self.queue.handle_fault();
        self.health.handle_error(now_s, "it has been disconnected".into(), false);
    }

    pub fn put_out(&mut self, now_s: f64) {
        let cause = self.trouble(now_s).unwrap_or("it has been away".into());
        self.queue.abort_writes(OUT, &cause);
        self.health.put_out(now_s, cause);
    }
}
