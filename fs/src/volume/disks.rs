//! All disks, the watchdog that looks after them, and the metadata store's way through them.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel;
use crossbeam::sync::WaitGroup;
use parking_lot::{Mutex, MutexGuard, RwLock};
use tactfs_layout::assembly::{Assembly, Label, NamedDevice};
use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::calibration::Calibration;
use tactfs_layout::units::{Address, BLOCK, DiskId, Run};
use tactfs_layout::volume::{OUT, Volume};
use tactfs_qos::policy::Policy;
use tactfs_qos::request::Class;

use super::disk::{Disk, Setup};
use super::likeness::{Likeness, Origin};
use super::needs::{Needs, Verdict};
use super::queue::Patience;
use super::timeouts::Uptime;
use crate::clock::Clock;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const WATCHES_PER_SECOND: u64 = 10;

thread_local! {
    /// The class of this thread's metadata I/O. The database between it and the disks cannot pass one on.
    pub(crate) static METADATA_CLASS: Cell<Class> = const { Cell::new(Class::Interactive) };
    /// Set by the committer. A read that failed would halt the pool, so it waits for any disk that may come back.
    pub(crate) static IS_COMMITTING: Cell<bool> = const { Cell::new(false) };
}

pub(crate) struct Disks {
    members: RwLock<BTreeMap<DiskId, Arc<Disk>>>,
    /// Started, and not members: those about to join, and the cache.
    joining: Mutex<Vec<Weak<Disk>>>,
    /// Stands for any number that is not a member's.
    unknown: Arc<Disk>,
    /// Held while a disk is put out. It is taken after the engine's lock, and before a disk's.
    needs: Mutex<Needs>,
    /// How many reads of metadata wait although all their disks are unreachable.
    starved: AtomicUsize,
    origin: Arc<Origin>,
    setup: Setup,
}

impl Disks {
    pub fn start(assembly: &mut Assembly, clock: Clock, policy: Policy) -> io::Result<Arc<Self>> {
        let (setup, pool) = (Setup { clock, uptime: Uptime::default(), policy }, assembly.pool.clone());
        let present = pool.disks().map(|(id, _)| id).filter(|id| assembly.devices[id.index()].is_some()).collect();
        let disks = Arc::new(Self {
            members: RwLock::default(),
            joining: Mutex::default(),
            unknown: Disk::start(None, 1, &Label::default().calibration, Likeness::default(), setup.clone())?,
            needs: Mutex::new(Needs::new(pool.clone())),
            starved: AtomicUsize::new(0),
            origin: Arc::new(Origin { pool, present }),
            setup,
        });
        // A disk may hang while the pool is being opened or closed, when none of the engine's threads run.
        let watched = Arc::downgrade(&disks);
        thread::Builder::new().name("watchdog".into()).spawn(move || {
            let mut last = Instant::now();
            for round in 0u64.. {
                let (Some(disks), now) = (watched.upgrade(), Instant::now()) else { return };
                disks.setup.uptime.advance(now - std::mem::replace(&mut last, now));
                disks.watch(round % WATCHES_PER_SECOND == 0);
                drop(disks);
                thread::sleep(WATCH_INTERVAL);
            }
        })?;
        for (id, _) in assembly.pool.disks() {
            let (named, label) = (assembly.devices[id.index()].take(), &assembly.labels[id.index()]);
            disks.insert(id, disks.start_member(id, named, &label.calibration)?);
        }
        Ok(disks)
    }

    /// For a disk that was a member when the pool was mounted.
    pub(super) fn start_member(
        &self,
        id: DiskId,
        named: Option<NamedDevice>,
        calibration: &Calibration,
    ) -> io::Result<Arc<Disk>> {
        let (pool, likeness) = (&self.origin.pool, self.likeness_at_mounting(id));
        let disk = Disk::start(named, pool.members[id.index()].blocks, calibration, likeness, self.setup.clone())?;
        disk.counters().earlier_errors.store(pool.errors_of(id), Ordering::Relaxed);
        Ok(disk)
    }

    pub fn start_joining(&self, named: NamedDevice, calibration: &Calibration) -> io::Result<Arc<Disk>> {
        let blocks = named.device.size_bytes() / BLOCK;
        let disk = Disk::start(Some(named), blocks, calibration, Likeness::default(), self.setup.clone())?;
        self.joining.lock().push(Arc::downgrade(&disk));
        Ok(disk)
    }

    pub(super) fn likeness_at_mounting(&self, id: DiskId) -> Likeness {
        Likeness::of_member(self.origin.clone(), id)
    }

    pub fn insert(&self, id: DiskId, disk: Arc<Disk>) {
        self.joining.lock().retain(|other| other.strong_count() > 0 && other.as_ptr() != Arc::as_ptr(&disk));
        self.members.write().insert(id, disk);
    }

    pub fn get(&self, id: DiskId) -> Arc<Disk> {
        self.members.read().get(&id).unwrap_or(&self.unknown).clone()
    }

    /// No disk is put out while the guard lives.
    pub fn needs(&self) -> MutexGuard<'_, Needs> {
        self.needs.lock()
    }

    pub fn handle_committed(&self) {
        self.needs().mirrors.clear();
    }

    /// While the pool is being opened or closed, even a disk that it needs is put out in the end.
    pub fn set_impatient(&self, is_impatient: bool) {
        self.needs().is_impatient = is_impatient;
    }

    pub(super) fn is_starved(&self) -> bool {
        self.starved.load(Ordering::SeqCst) > 0
    }

    fn watch(&self, is_new_second: bool) {
        let members = self.members.read().clone();
        let joining = Vec::from_iter(self.joining.lock().iter().filter_map(Weak::upgrade));
        for disk in members.values().chain(&joining) {
            if is_new_second {
                disk.check_presence();
            }
            disk.watch(is_new_second);
        }
        joining.iter().filter(|disk| disk.condition().is_overdue).for_each(|disk| disk.put_out());
        let needs = self.needs();
        let mut conditions = BTreeMap::from_iter(members.iter().map(|(&id, disk)| (id, disk.condition())));
        for (&id, disk) in &members {
            match needs.judge(id, &conditions) {
                Verdict::Wait => {}
                Verdict::Ask(others) => others.iter().for_each(|other| members[other].ping()),
                Verdict::PutOut => {
                    disk.put_out();
                    conditions.insert(id, disk.condition());
                }
            }
        }
    }

    pub fn stop(&self) {
        let members = self.members.read().clone();
        members.values().for_each(|disk| disk.stop());
    }

    /// Whether a read that no disk can serve should wait on. A disk that is still online is being waited for anyway.
    fn is_worth_awaiting(&self, disks: &[Arc<Disk>]) -> bool {
        let may_serve = |disk: &Arc<Disk>| disk.is_online() || (IS_COMMITTING.get() && disk.is_attached());
        disks.iter().any(may_serve) && !self.needs().is_impatient
    }
}

impl Drop for Disks {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Volume for Disks {
    fn read(&self, run: Run) -> io::Result<Buffer> {
        self.read_any(&[run], false).1
    }

    fn read_any(&self, runs: &[Run], is_every_copy: bool) -> (usize, io::Result<Buffer>) {
        let ((done, results), class) = (channel::unbounded(), METADATA_CLASS.get());
        // Each page of the database names the next, and the file's data is still to come.
        let patience = if class == Class::Interactive { Patience::Chained } else { Patience::Usual };
        let (mut asked, mut is_starved) = (BTreeMap::new(), false);
        let mut set_starved = |now: bool| match (std::mem::replace(&mut is_starved, now), now) {
            (false, true) => _ = self.starved.fetch_add(1, Ordering::SeqCst),
            (true, false) => _ = self.starved.fetch_sub(1, Ordering::SeqCst),
            _ => {}
        };
        let outcome = loop {
            let disks = Vec::from_iter(runs.iter().map(|run| self.get(run.start.disk)));
            let conditions = Vec::from_iter(disks.iter().map(|disk| disk.condition()));
            let is_hopeless = asked.is_empty() && conditions.iter().all(|condition| condition.is_unreachable);
            if is_hopeless && !(is_every_copy && self.is_worth_awaiting(&disks)) {
                let cause = disks.first().and_then(|disk| disk.trouble()).unwrap_or("the disk is missing".into());
                break (0, Err(io::Error::new(OUT, cause)));
            }
            set_starved(is_hopeless);
            let unasked = (0..runs.len()).filter(|&at| !asked.contains_key(&at) && !conditions[at].is_unreachable);
            if let Some(at) = unasked.min_by_key(|&at| !conditions[at].is_answering)
                && asked.keys().all(|&other: &usize| !conditions[other].is_answering)
            {
                let done = done.clone();
                asked
                    .insert(at, disks[at].read(runs[at], class, patience, move |result| drop(done.send((at, result)))));
            }
            match results.recv_timeout(WATCH_INTERVAL) {
                Ok((at, Err(error))) if error.kind() == OUT => _ = asked.remove(&at),
                Ok(answer) => break answer,
                Err(_) => {}
            }
        };
        set_starved(false);
        for (at, ticket) in asked.into_iter().filter(|&(at, _)| at != outcome.0) {
            ticket.inspect(|&ticket| _ = self.get(runs[at].start.disk).cancel(ticket));
        }
        outcome
    }

    fn write(&self, writes: Vec<(Address, Vec<Slice>)>) {
        let all = WaitGroup::new();
        for (at, data) in writes {
            let one = all.clone();
            self.get(at.disk).write(at, data, METADATA_CLASS.get(), false, move |_| drop(one));
        }
        all.wait();
    }

    fn flush(&self, disks: &[DiskId]) {
        let all = WaitGroup::new();
        for &disk in disks {
            let one = all.clone();
            self.get(disk).flush(move |_| drop(one));
        }
        all.wait();
    }

    fn is_online(&self, disk: DiskId) -> bool {
        self.get(disk).is_online()
    }

    fn errors(&self, disk: DiskId) -> u64 {
        self.get(disk).counters().total_errors()
    }
}
