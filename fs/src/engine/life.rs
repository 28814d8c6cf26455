//! Opening a pool and closing it, and the threads that run in between.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use crossbeam::channel::{self, Receiver};
use parking_lot::Mutex;
use tactfs_layout::assembly::Assembly;
use tactfs_layout::buffer;
use tactfs_layout::error::StoreError;
use tactfs_layout::intent::Log;
use tactfs_layout::item::{Item, Key, Kind};
use tactfs_layout::store::{Store, Superblocks};
use tactfs_layout::units::MIB;
use tactfs_qos::controller::Limits;
use tactfs_qos::fetching::Fetching;
use tactfs_qos::policy::Policy;

use super::budget::Budget;
use super::map_queue::{Map, MapQueue};
use super::shared::{Engine, Shared, Threads, Waits};
use super::state::State;
use crate::clock::Clock;
use crate::commit::Ledger;
use crate::error::{Error, Result};
use crate::executor::{Courier, Executor};
use crate::failure_log::FailureLog;
use crate::flash::{Ancestry, CachedVolume, Flash};
use crate::inodes::{Inodes, LOADERS, Load, Marks, read_node, warm_namespace};
use crate::maintenance::Maintenance;
use crate::namespace::Namespace;
use crate::read::{Fetcher, Reads};
use crate::space::SpaceAccount;
use crate::step::{Event, Waiters};
use crate::volume::{Disks, Members};
use crate::write::{IntentLog, Jobs, WriteBack};

const TICK: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Options {
    pub read_only: bool,
    /// The budget for all cached and buffered data and metadata.
    pub cache_bytes: u64,
    pub policy: Policy,
    pub fetching: Fetching,
}

impl Options {
    pub const MIN_CACHE_BYTES: u64 = Budget::MIN_BYTES;
}

impl Default for Options {
    fn default() -> Self {
        Self { read_only: false, cache_bytes: 1024 * MIB, policy: Policy::default(), fetching: Fetching::default() }
    }
}

/// Delivers to the state, for as long as there is an engine.
fn courier<T: 'static>(executor: &Executor, engine: &Weak<Shared>, handle: fn(&mut State, T)) -> Courier<T> {
    let engine = engine.clone();
    Courier::new(executor, move |news| {
        if let Some(shared) = engine.upgrade() {
            handle(&mut shared.state.lock(), news);
        }
    })
}

impl Engine {
    pub fn open(mut assembly: Assembly, options: &Options) -> Result<Self> {
        let (clock, waiters) = (Clock::start(), Waiters::default());
        let budget = Budget { total_bytes: options.cache_bytes.max(Budget::MIN_BYTES) };
        buffer::limit_spare(budget.spare_bytes());
        let disks = Disks::start(&mut assembly, clock, options.policy).map_err(StoreError::from)?;
        let flash = Flash::new(disks.clone(), budget.flash_bytes(), clock);
        let volume = Arc::new(CachedVolume { disks: disks.clone(), flash: flash.clone() });
        let store = Store::open(volume, &assembly, budget.database_bytes())?;
        let (gathering, reads) = (MapQueue::new(waiters.clone()), store.disk_reads());
        let allocator = store.allocator()?;
        gathering.note_reads(Map::UsedSpace, store.disk_reads() - reads);
        let (mut counters, mut survey, mut marks) = (None, None, Marks::new(clock, waiters.clone()));
        store.scan(Key::of_pool(Kind::Counters, Kind::Used), |item| {
            match item {
                Item::Counters(found) => counters = Some(found),
                Item::Survey(found) => survey = Some(found),
                item => marks.load(&item),
            }
            ControlFlow::Continue(())
        })?;
        let counters = counters.ok_or(StoreError::Malformed("table of counters"))?;
        let log = Log::read(&*disks, &store.pool()).map_err(StoreError::from)?;
        if !options.read_only {
            store.begin_lineage()?;
        }
        let ancestry = Ancestry::new(&assembly.pool, &store.pool());
        if let Some((named, header)) = assembly.cache.take()
            && let Err(error) = flash.attach(named, header, ancestry, true)
        {
            tracing::warn!("the cache cannot be written: {error}; nothing is lost, and the disks serve everything");
        }

        let (executor, executor_threads) = Executor::start().map_err(StoreError::from)?;
        let ((loads, load_queue), failures, pool) = (channel::unbounded(), FailureLog::new(clock), store.pool());
        let limits = Limits { memory_bytes: budget.total_bytes, fetching: options.fetching, policy: options.policy };
        let shared = Arc::new_cyclic(|engine| {
            let fetcher = Fetcher::new(
                flash.clone(),
                courier(&executor, engine, State::handle_fetched),
                clock,
                waiters.clone(),
                failures.clone(),
            );
            let jobs =
                Jobs::new(courier(&executor, engine, State::handle_progress), clock, waiters.clone(), failures.clone());
            let logged = courier(&executor, engine, |state, logged| state.write_back.intents().handle_logged(logged));
            let state = Mutex::new(State {
                maintenance: Maintenance::new(survey, clock, waiters.clone()),
                namespace: Namespace::default(),
                write_back: WriteBack::new(jobs, IntentLog::new(logged, waiters.clone()), clock),
                reads: Reads::new(limits, store.memory_bytes() + budget.spare_bytes(), fetcher, clock),
                inodes: Inodes::new(loads, marks, &pool),
                space: SpaceAccount::new(allocator, counters.unwritten_blocks),
                ledger: Ledger::new(counters, &pool, options.read_only, waiters.clone())
                    .with_batches_of(budget.batch_blocks()),
                members: Members::new(disks, pool, assembly.lease.clone()),
            });
            let threads = Mutex::new(Threads { executor: executor_threads, services: Vec::new() });
            Shared {
                state,
                store,
                flash,
                ancestry,
                paths: Mutex::default(),
                executor,
                waiters,
                failures,
                clock,
                budget,
                gathering,
                membership: Mutex::default(),
                threads,
            }
        });
        let engine = Self(shared, Waits::Bounded);
        {
            let state = &mut *engine.lock();
            state.notice_failures();
            state.maintenance.catch_up(&mut state.ledger, &state.members, survey.is_some(), assembly.has_outdated_disk);
            if survey.is_some_and(|survey| survey.next_ino > 0) {
                state.members.note_behind();
            }
            state.members.disks().set_impatient(false);
        }
        engine.waiting(Waits::Endless).start_services(&load_queue, log).inspect_err(|error| {
            // There may be no committer yet to wait for.
            engine.lock().ledger.halt(error);
            drop(engine.close());
        })?;
        Ok(engine)
    }

    fn start_services(&self, loads: &Receiver<Option<Load>>, log: Log) -> Result<()> {
        for loads in std::iter::repeat_n(loads.clone(), LOADERS) {
            self.start_service("loader", move |engine| engine.run_loader(&loads))?;
        }
        self.replay(log)?;
        self.start_service("committer", Self::run_committer)?;
        self.start_service("housekeeper", Self::run_housekeeper)?;
        self.start_service("upkeep", Self::run_upkeep)?;
        self.start_service("returns", Self::run_returns)?;
        self.start_service("warmer", Self::run_warmer)?;
        self.start_service("gatherer", Self::run_gatherer)?;
        self.start_service("cache", Self::run_cache_keeper)?;
        self.start_service("stocker", Self::run_stocker)?;
        self.start_service("stager", Self::run_stager)?;
        self.start_service("logger", Self::run_logger)?;
        self.0.executor.spawn(self.clone().run_reclaimer());
        self.0.executor.spawn(self.clone().run_settler());
        Ok(())
    }

    fn start_service(&self, name: &str, run: impl FnOnce(&Self) + Send + 'static) -> Result<()> {
        let engine = self.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || run(&engine)).map_err(StoreError::from)?;
        self.0.threads.lock().services.push(thread);
        Ok(())
    }

    /// Makes everything durable and releases the disks. Unlinked files that are still open are deleted by the next mount.
    pub fn close(&self) -> Result<()> {
        self.lock().ledger.begin_closing();
        let mut outcome = pollster::block_on(self.sync()).map_err(|error| self.name_unwritten(error));
        self.log_failures();
        let mut state = self.lock();
        let (was_writable, disks) = (state.ledger.close(), state.members.disks());
        state.inodes.stop_loaders();
        drop(state);

        disks.set_impatient(true);
        if was_writable && outcome.is_ok() {
            let _no_change_of_members = self.0.membership.lock();
            let released = self.0.store.update(|Superblocks { pool, .. }| (pool.holder, pool.intent_key) = (None, 0));
            outcome = released.map_err(|error| {
                Error::Io(format!("everything is written, but the disks could not be marked as unmounted: {error}"))
            });
        }
        let is_whole = outcome.is_ok();
        if is_whole {
            self.finish_discards();
        }
        let no_offer = self.0.membership.lock();
        self.0.flash.close(self.0.ancestry, is_whole.then(|| self.0.store.pool().generation));
        drop(no_offer);
        self.lock().members.take_failed();
        self.0.store.stop_reporting_damage();
        disks.stop();
        let threads = std::mem::take(&mut *self.0.threads.lock());
        for service in threads.services {
            service.thread().unpark();
            outcome = outcome.and(service.join().map_err(|_| Error::Io("a thread of the engine panicked".into())));
        }
        self.0.executor.stop(threads.executor);
        outcome
    }

    /// Logs the files whose changes are about to be lost, and adds their count to the reason.
    fn name_unwritten(&self, error: Error) -> Error {
        let state = self.lock();
        let files = BTreeSet::from_iter(state.write_back.dirty_files().chain(state.ledger.uncommitted()));
        let (bytes, is_committed) =
            (state.inodes.dirty_memory().bytes(), state.ledger.latest() == state.ledger.durable());
        drop(state);
        files.iter().for_each(|&ino| self.0.failures.error(ino, &error, "its latest changes could not be written"));
        match error {
            Error::Io(cause) if !files.is_empty() => Error::Io(format!(
                "{cause}; the latest changes to {} files or folders, with {} KiB of data, could not be written. The log \
                 names them, and the disks keep all that was synced",
                files.len(),
                bytes.div_ceil(1024)
            )),
            Error::Io(cause) if !is_committed => Error::Io(format!("{cause}; no file had changes left to write")),
            error => error,
        }
    }

    /// Sleeps for a tick, and returns whether the pool is still open.
    pub(super) fn tick(&self) -> bool {
        thread::park_timeout(TICK);
        !self.lock().ledger.is_closed()
    }

    /// Nothing is left to wait for once another host has the disks.
    fn give_up_if_deposed(&self) {
        let mut state = self.lock();
        let Some(loss) = state.members.lease_loss().map(String::from) else { return };
        let disks = state.members.disks();
        if state.members.pool().disks().any(|(id, _)| disks.get(id).is_online()) {
            if state.ledger.is_read_only() {
                tracing::error!("{loss}; unmount it here");
            }
            state.ledger.halt(&loss);
            drop(state);
            disks.stop();
        }
    }

    fn run_housekeeper(&self) {
        while self.tick() {
            self.give_up_if_deposed();
            let needs_healing = self.0.store.has_pages_to_rewrite();
            let store_bytes = self.0.store.memory_bytes() + self.0.flash.memory_bytes() + self.0.budget.spare_bytes();
            let mut guard = self.lock();
            let state = &mut *guard;
            if state.ledger.is_closed() {
                return;
            }
            // Steps that wait for a disk have to find out when they have waited long enough.
            if state.review_disks() {
                self.0.waiters.wake_all();
            }
            state.wake_together();
            if needs_healing {
                state.ledger.commit_soon();
            }
            let (write_back, mut storage) = state.writing();
            write_back.start_if_due(&mut storage);
            state.ledger.commit_if_due(self.0.clock.now_s());
            let (reads, backing) = state.reading();
            reads.set_store_bytes(store_bytes);
            reads.handle_tick(backing);
            self.0.waiters.wake(Event::Tick);
            let evicted = state.inodes.evict(self.0.budget.nodes_bytes(), state.ledger.durable());
            drop(guard);
            drop(evicted);
        }
    }

    fn run_loader(&self, loads: &Receiver<Option<Load>>) {
        for load in loads.iter().map_while(|load| load) {
            let reads = self.0.store.disk_reads();
            let result = read_node(&self.0.store, &load);
            if let Err(Error::Io(cause)) = &result {
                let advice = match self.lock().members.has_unreachable() {
                    true => "its metadata cannot be read while disks are out; `tactfs status DIR` says what to do",
                    false => "its metadata cannot be read; unmount, and run `tactfs fsck`",
                };
                self.0.failures.error(load.ino, cause, advice);
            }
            let mut state = self.lock();
            match result.as_ref().ok().filter(|node| node.has_large_map()) {
                // The warmer may have made the reads for it.
                Some(node) if node.inode().is_directory() => self.0.gathering.suggest(Map::File(load.ino)),
                Some(_) => self.0.gathering.note_reads(Map::File(load.ino), self.0.store.disk_reads() - reads),
                None => {}
            }
            state.inodes.finish_load(load.ino, result);
            self.0.waiters.wake(Event::Loaded(load.ino));
            // A scan of a library loads maps faster than the housekeeper comes round.
            let durable = state.ledger.durable();
            let evicted = state.inodes.evict_closed(self.0.budget.nodes_bytes(), durable);
            drop(state);
            drop(evicted);
        }
    }

    fn run_warmer(&self) {
        let is_closed = || self.lock().ledger.is_closed();
        if let Err(error) = warm_namespace(&self.0.store, self.0.budget.database_bytes(), is_closed)
            && !is_closed()
        {
            tracing::warn!("some metadata cannot be read: {error}; run `tactfs scrub DIR`");
        }
    }
}
