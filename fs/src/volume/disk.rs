//! One disk, as the rest of the engine sees it: it takes requests for its workers, and says how it is.
//!
//! A write or a flush fails only if the disk is offline by then. A read fails with [`OUT`] if the disk is unreachable, with
//! [`TRY_ELSEWHERE`] if it has asked for that, and otherwise only for a bad sector.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam::channel::{self, Receiver};
use parking_lot::Mutex;
use tactfs_layout::allocator::FreeRuns;
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::calibration::Calibration;
use tactfs_layout::device::Device;
use tactfs_layout::units::{Address, BLOCK, Run};
use tactfs_layout::volume::OUT;
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::policy::Policy;
use tactfs_qos::request::{Class, Operation, Request, Ticket};
use tactfs_qos::scheduler::Scheduler;

use super::bad_sectors::BadSectors;
use super::health::{Condition, Health};
use super::likeness::{Likeness, Recognised};
use super::link::{Attached, Counters, Link};
use super::queue::{Callback, FLUSH, Patience, Queue, Work};
use super::timeouts::{Timeouts, Uptime};
use super::worker::Worker;
use crate::clock::Clock;
use crate::usage::ByClass;

/// How long the workers get to let go of a device that was answering.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(30);
const RESTING_S: f64 = 30.0;
/// How a read that should try another disk is failed.
pub(crate) const TRY_ELSEWHERE: io::ErrorKind = io::ErrorKind::WouldBlock;

/// What all disks of a mount are started with.
#[derive(Clone)]
pub(super) struct Setup {
    pub clock: Clock,
    pub uptime: Uptime,
    pub policy: Policy,
}

pub(crate) struct Disk {
    pub calibration: Calibration,
    pub model: Arc<DiskModel>,
    pub is_remote: bool,
    /// The name that it last had; `None` if the pool was mounted without it.
    path: Mutex<Option<PathBuf>>,
    /// As its health says, for those who ask often.
    online: AtomicBool,
    link: Arc<Link>,
    /// Disconnects when the last worker has let go of the device.
    workers: Mutex<Option<Receiver<()>>>,
}

pub fn disk_model(size_bytes: u64, calibration: &Calibration) -> DiskModel {
    DiskModel::measured(
        size_bytes,
        calibration.rotation_s.into(),
        calibration.overhead_s.into(),
        &calibration.seek_s.map(f64::from),
        &calibration.bytes_per_s.map(f64::from),
    )
}

/// Its life.
impl Disk {
    /// With no device, a disk that fails every request.
    pub(super) fn start(
        named: Option<NamedDevice>,
        blocks: u64,
        calibration: &Calibration,
        likeness: Likeness,
        Setup { clock, uptime, policy }: Setup,
    ) -> io::Result<Arc<Self>> {
        let (model, path) = (disk_model(blocks * BLOCK, calibration), named.as_ref().map(|named| named.path.clone()));
        let is_remote = named.as_ref().is_some_and(|named| named.device.shape().is_remote);
        // An export that was measured as a spinning disk is still driven as one.
        let model = if is_remote && !model.is_rotational() { model.remote() } else { model };
        let state = named.map(|named| {
            let health = Health::new(Timeouts::of(&*named.device, model.is_rotational()));
            let scheduler = Scheduler::with_policy(model.clone(), policy);
            // The other policies are as they were published.
            let scheduler = if policy == Policy::default() { scheduler.with_reordering() } else { scheduler };
            Attached::new(named, Queue::new(scheduler), health, likeness)
        });
        let depth = state.as_ref().map_or(0, |state| state.queue.scheduler.depth());
        let ((has_work, busy, counters, faults), (alive, workers)) = (Default::default(), channel::bounded(0));
        let disk = Arc::new(Self {
            calibration: calibration.clone(),
            model: Arc::new(model),
            is_remote,
            online: AtomicBool::new(path.is_some()),
            path: Mutex::new(path),
            link: Arc::new(Link { state: Mutex::new(state), has_work, busy, counters, faults, clock, uptime }),
            workers: Mutex::default(),
        });
        for number in 0..depth {
            Worker { link: disk.link.clone(), number, alive: alive.clone() }.start().inspect_err(|_| disk.stop())?;
        }
        *disk.workers.lock() = Some(workers);
        Ok(disk)
    }

    /// Fails whatever is outstanding and releases the device for good, unless it hangs.
    pub fn stop(&self) {
        let mut guard = self.link.state.lock();
        self.online.store(false, Ordering::SeqCst);
        let Some(mut state) = guard.take() else { return };
        let is_silent = state.silence(self.link.uptime.now_s()).for_s > state.health.timeouts.stalled_s();
        state.queue.abort_writes(OUT, "the disk has been released");
        state.queue.abort_reads(OUT, "the disk has been released", |_| true);
        drop((guard, state));
        self.link.has_work.notify_all();
        let workers = self.workers.lock().take().filter(|_| !is_silent);
        workers.inspect(|workers| _ = workers.recv_timeout(RELEASE_TIMEOUT));
    }

    fn with_state<T>(&self, action: impl FnOnce(&mut Attached, f64) -> T) -> Option<T> {
        self.link.state.lock().as_mut().map(|state| action(state, self.link.uptime.now_s()))
    }

    /// Notices a disk that has been pulled, which an idle pool would not find out. It is neither read nor woken.
    pub(super) fn check_presence(&self) {
        let Some(named) = self.with_state(|state, _| state.device.clone()).flatten() else { return };
        if !named.device.is_present() {
            self.with_state(|state, now_s| {
                if state.device.as_ref().is_some_and(|own| Arc::ptr_eq(&own.device, &named.device)) {
                    state.detach(now_s);
                }
            });
        }
    }

    /// To be called often. Ends the reads that should wait no longer, and has a disk with an outage tried again.
    pub(super) fn watch(&self, is_new_second: bool) {
        self.with_state(|state, now_s| {
            let condition = state.condition(now_s);
            if !condition.is_answering {
                let cause = state.trouble(now_s).unwrap_or("it is slow to answer".into());
                let kind = if condition.is_unreachable { OUT } else { TRY_ELSEWHERE };
                state.queue.abort_reads(kind, &cause, |patience| match patience {
                    Patience::UntilStalled => true,
                    Patience::Awhile if is_new_second => true,
                    _ => condition.is_unreachable,
                });
            }
            if state.health.needs_mending(now_s) || state.discards.is_due(now_s) {
                self.link.has_work.notify_one();
            }
        });
    }

    /// Takes it offline, and fails its writes.
    pub(super) fn put_out(&self) {
        self.with_state(|state, now_s| {
            if self.online.swap(false, Ordering::SeqCst) {
                state.put_out(now_s);
            }
        });
    }

    /// Has an idle disk show that it works.
    pub(super) fn ping(&self) {
        let idle = self.with_state(|state, _| {
            (!state.is_in_use() && !state.queue.scheduler.has_work()).then_some(state.sound_offset)
        });
        idle.flatten().into_iter().for_each(|offset| self.read_and_drop(offset));
    }

    /// Has it spin up, if it may be asleep.
    pub(super) fn wake(&self) {
        let may_sleep = |state: &mut Attached, now_s| state.health.timeouts.may_sleep(state.idle_s(now_s));
        if self.with_state(may_sleep) == Some(true) && self.is_working() {
            // Somewhere else each time, since a drive answers from its cache without waking.
            let block = (self.link.clock.now_s() * 1e6) as u64 * 4099 % (self.model.size_bytes() / BLOCK);
            self.read_and_drop(block * BLOCK);
        }
    }

    fn read_and_drop(&self, offset: u64) {
        let request = Request { operation: Operation::Read, offset, bytes: BLOCK, class: Class::Interactive };
        let callback = Callback::Read { done: Box::new(drop), patience: Patience::UntilStalled, knockouts: 0 };
        self.submit(request, callback, Vec::new());
    }

    /// Whether it could be looked for under another name. Not while a write to the old one may yet land.
    pub(super) fn is_absent(&self) -> bool {
        self.with_state(|state, _| !state.health.is_readable() && !state.is_in_use()).unwrap_or(false)
    }

    pub(super) fn likeness(&self) -> Option<Likeness> {
        self.with_state(|state, _| state.likeness.clone())
    }

    /// Puts `named` in the place of a device that does not work, or only lets go of that. Returns whether it did.
    pub(super) fn change_device(&self, named: Option<NamedDevice>) -> bool {
        let changed = self.with_state(|state, now_s| {
            (!state.health.is_readable() && !state.is_in_use()).then(|| {
                state.detach(now_s);
                state.health.retry_now();
                if let Some(named) = &named {
                    state.health.timeouts = Timeouts::of(&*named.device, self.model.is_rotational());
                    *self.path.lock() = Some(named.path.clone());
                }
                state.device = named;
            })
        });
        self.link.has_work.notify_one();
        changed.flatten().is_some()
    }

    /// For a disk that is out and works again, how much longer it stays out.
    pub fn probation_s(&self) -> Option<f64> {
        self.with_state(|state, now_s| state.health.probation_s(now_s)).flatten()
    }

    /// Brings such a disk online. No commit may be under way, since that would not see that its writes have failed.
    pub(super) fn take_back(&self) -> Option<Recognised> {
        let take_back = |state: &mut Attached, now_s| {
            state.health.take_back(now_s).inspect(|_| self.online.store(true, Ordering::SeqCst))
        };
        self.with_state(take_back).flatten()
    }

    pub fn forget_bad_sectors(&self) {
        self.with_state(|state, _| state.bad_sectors = BadSectors::default());
    }
}

/// How it is.
impl Disk {
    pub fn path(&self) -> Option<PathBuf> {
        self.path.lock().clone()
    }

    pub fn counters(&self) -> &Counters {
        &self.link.counters
    }

    pub fn busy_s(&self) -> ByClass {
        self.link.busy.lock().totals_s
    }

    pub(super) fn condition(&self) -> Condition {
        self.link.condition()
    }

    /// Whether it takes writes. They may have to wait.
    pub fn is_online(&self) -> bool {
        self.online.load(Ordering::SeqCst)
    }

    /// Whether it is online, and nothing is known to be wrong with it.
    pub fn is_working(&self) -> bool {
        self.is_online() && self.trouble().is_none()
    }

    /// Whether it was there at some time of this mount, and has not been released.
    pub(super) fn is_attached(&self) -> bool {
        self.link.state.lock().is_some()
    }

    /// For its partition table, which reaches past the blocks that requests can name.
    pub fn working_device(&self) -> Option<Arc<dyn Device>> {
        let named = self.with_state(|state, now_s| state.device.clone().filter(|_| state.trouble(now_s).is_none()));
        named.flatten().map(|named| named.device)
    }

    /// Whether a read would be served now, as it may be by a disk that is offline.
    pub fn is_answering(&self) -> bool {
        self.condition().is_answering
    }

    /// How long it has had nothing to do.
    pub fn idle_s(&self) -> f64 {
        self.with_state(|state, now_s| state.idle_s(now_s)).unwrap_or(0.0)
    }

    /// Whether it has been left alone for long enough that it is likely to be asleep, if it is set to.
    pub fn is_resting(&self) -> bool {
        self.model.is_rotational() && self.idle_s() > RESTING_S
    }

    /// Whether it does not answer, and spinning up would explain that.
    pub fn is_waking(&self) -> bool {
        let is_waking = |state: &mut Attached, now_s| {
            let silence = state.silence(now_s);
            silence.for_s > state.health.timeouts.stalled_s()
                && state.health.timeouts.may_sleep(silence.idle_s)
                && state.trouble(now_s).is_none()
        };
        self.with_state(is_waking).unwrap_or(false)
    }

    pub(super) fn has_writes(&self) -> bool {
        self.with_state(|state, _| state.queue.has_writes()).unwrap_or(false)
    }

    /// Whether it has been waited for long enough, so that its reads fail at once. It may still come back.
    pub fn is_unreachable(&self) -> bool {
        self.condition().is_unreachable
    }

    /// What is wrong with it, or else why it is still offline.
    pub fn trouble(&self) -> Option<String> {
        self.with_state(|state, now_s| state.trouble(now_s)).flatten()
    }

    /// About how long a new read would wait; endless if the disk is not answering.
    pub fn backlog_s(&self) -> f64 {
        let backlog_s = |state: &mut Attached, now_s| {
            state.condition(now_s).is_answering.then(|| state.queue.scheduler.backlog_s())
        };
        self.with_state(backlog_s).flatten().unwrap_or(f64::INFINITY)
    }

    pub fn slack_s(&self) -> f64 {
        self.with_state(|state, _| state.queue.scheduler.slack_s(self.link.clock.now_s())).unwrap_or(f64::INFINITY)
    }

    pub fn slowdown(&self) -> f64 {
        self.with_state(|state, _| state.queue.scheduler.slowdown()).unwrap_or(1.0)
    }

    pub fn slowdown_to_count_on(&self) -> f64 {
        self.with_state(|state, _| state.queue.scheduler.slowdown_to_count_on()).unwrap_or(1.0)
    }
}

/// Its free space. What is given here must not have been allocated again yet.
impl Disk {
    pub(super) fn discard(&self, blocks: Range<u64>) {
        self.with_state(|state, now_s| state.discards.handle_freed(now_s, blocks));
    }

    pub fn discard_all(&self, free: FreeRuns) {
        self.with_state(|state, _| state.discards.replace_with(free));
    }

    pub fn hurry_discards(&self) {
        self.with_state(|state, _| state.discards.hurry());
        self.link.has_work.notify_one();
    }

    pub fn is_discarding(&self) -> bool {
        self.with_state(|state, _| !state.discards.is_done()) == Some(true) && self.is_working()
    }

    pub fn may_support_discard(&self) -> bool {
        self.with_state(|state, _| state.discards.is_supported()) == Some(true)
    }

    pub fn discarded_bytes(&self) -> u64 {
        self.link.counters.discarded_bytes.load(Ordering::Relaxed)
    }
}

/// Its requests.
impl Disk {
    pub fn read(
        &self,
        run: Run,
        class: Class,
        patience: Patience,
        done: impl FnOnce(io::Result<Buffer>) + Send + 'static,
    ) -> Option<Ticket> {
        let request =
            Request { operation: Operation::Read, offset: run.start.offset(), bytes: run.blocks * BLOCK, class };
        self.submit(request, Callback::Read { done: Box::new(done), patience, knockouts: 0 }, Vec::new())
    }

    /// Writes each slice padded to whole blocks. With `durable`, it is done only once it has been flushed as well.
    pub fn write(
        &self,
        at: Address,
        data: Vec<Slice>,
        class: Class,
        durable: bool,
        done: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> Option<Ticket> {
        let bytes = data.iter().map(|slice| slice.padded().len() as u64).sum();
        let callback = if durable { Callback::Durable } else { Callback::Answered };
        let request = Request { operation: Operation::Write, offset: at.offset(), bytes, class };
        self.submit(request, callback(Box::new(done)), data)
    }

    /// Covers the writes that are done by now.
    pub fn flush(&self, done: impl FnOnce(io::Result<()>) + Send + 'static) {
        self.submit(FLUSH, Callback::Answered(Box::new(done)), Vec::new());
    }

    pub fn promote(&self, ticket: Ticket, class: Class) {
        self.with_state(|state, _| state.queue.scheduler.promote(ticket, class));
    }

    pub fn hurry_write(&self, ticket: Ticket) {
        self.with_state(|state, _| state.queue.hurry_write(self.link.clock.now_s(), ticket));
        self.link.has_work.notify_one();
    }

    /// Returns whether the request was still queued. Its callback is then never called.
    pub fn cancel(&self, ticket: Ticket) -> bool {
        self.with_state(|state, _| state.queue.scheduler.cancel(ticket)).flatten().is_some()
    }

    fn submit(&self, request: Request, callback: Callback, data: Vec<Slice>) -> Option<Ticket> {
        let (mut guard, now_s) = (self.link.state.lock(), self.link.uptime.now_s());
        if let Some(state) = guard.as_mut().filter(|_| request.operation == Operation::Write) {
            state.discards.handle_write(request.offset / BLOCK..request.end().div_ceil(BLOCK));
        }
        let takes_it = |state: &&mut Attached| match request.operation {
            Operation::Read => !state.condition(now_s).is_unreachable,
            _ => state.health.is_online(),
        };
        let Some(state) = guard.as_mut().filter(takes_it) else {
            let trouble = guard.as_ref().and_then(|state| state.trouble(now_s));
            callback.fail(OUT, trouble.as_deref().unwrap_or("the disk is missing"));
            return None;
        };
        if request.operation == Operation::Flush {
            state.queue.note_flush();
        }
        let is_chained = callback.patience() == Some(Patience::Chained);
        let enqueue = if is_chained { Scheduler::handle_chained_request } else { Scheduler::handle_request };
        let ticket = enqueue(&mut state.queue.scheduler, request, Work { callback: Some(callback), data });
        drop(guard);
        self.link.has_work.notify_one();
        Some(ticket)
    }
}
