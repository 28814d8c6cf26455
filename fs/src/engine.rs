//! An open pool: its threads, and the loop that runs steps. The operations are in the modules named for them.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam::channel;
use parking_lot::{Mutex, MutexGuard};
use tactfs_layout::assembly::Assembly;
use tactfs_layout::error::StoreError;
use tactfs_layout::item::{Item, Key, Kind};
use tactfs_layout::store::Store;
use tactfs_layout::units::MIB;
use tactfs_qos::fetching::Fetching;
use tactfs_qos::policy::Policy;

use crate::clock::Clock;
use crate::commit::Ledger;
use crate::disks::Disks;
use crate::error::{Error, Result};
use crate::executor::Executor;
use crate::loader::LOADERS;
use crate::memory::Budget;
use crate::nodes::Nodes;
use crate::reclaim::Orphans;
use crate::settle::Unsettled;
use crate::state::{Condition, Event, State, Step, Stop};
use crate::upkeep::Upkeep;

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

/// A cheap handle to an open pool. Any executor can drive its operations. One clone must [`close`](Self::close) it.
#[derive(Clone)]
pub struct Engine(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    state: Mutex<State>,
    pub store: Store,
    pub executor: Executor,
    /// Held while the members are being changed.
    pub membership: Mutex<()>,
    threads: Mutex<Threads>,
}

#[derive(Default)]
struct Threads {
    executor: Vec<JoinHandle<()>>,
    services: Vec<JoinHandle<()>>,
}

impl Engine {
    pub fn open(mut assembly: Assembly, options: &Options) -> Result<Self> {
        let clock = Clock::start();
        let budget = Budget { total_bytes: options.cache_bytes.max(Budget::MIN_BYTES) };
        let disks = Disks::start(&mut assembly, clock, options.policy).map_err(StoreError::from)?;
        let store = Store::open(disks.clone(), &assembly, budget.database_bytes())?;
        let allocator = store.allocator()?;
        let (mut counters, mut orphans, mut unsettled) = (None, Orphans::default(), Unsettled::default());
        let mut upkeep = Upkeep::default();
        store.scan(Key::of_pool(Kind::Counters, Kind::Used), |item| {
            match item {
                Item::Counters(found) => counters = Some(found),
                Item::Orphan(ino) => orphans.load(ino),
                Item::Unsettled(ino) => unsettled.load(ino),
                item => upkeep.load(item),
            }
            ControlFlow::Continue(())
        })?;
        let counters = counters.ok_or(StoreError::Malformed("table of counters"))?;
        if !options.read_only {
            store.begin_lineage()?;
        }

        let (executor, executor_threads) = Executor::start().map_err(StoreError::from)?;
        let (loads, load_queue) = channel::unbounded();
        let engine = Self(Arc::new_cyclic(|engine| Shared {
            state: Mutex::new(State {
                engine: engine.clone(),
                executor: executor.clone(),
                disks,
                pool: store.pool(),
                offline: Default::default(),
                clock,
                budget,
                policy: options.policy,
                fetching: options.fetching,
                condition: if options.read_only { Condition::ReadOnly } else { Condition::Writable },
                closing: false,
                waiters: Default::default(),
                nodes: Nodes::new(loads),
                allocator,
                ledger: Ledger::new(counters),
                cache: Default::default(),
                write_back: Default::default(),
                handles: Default::default(),
                reservations: Default::default(),
                small_reads: Default::default(),
                tree_scan: Default::default(),
                orphans,
                unsettled,
                upkeep,
                serial: 0,
            }),
            store,
            executor,
            membership: Mutex::default(),
            threads: Mutex::new(Threads { executor: executor_threads, services: Vec::new() }),
        }));
        engine.lock().catch_up(assembly.has_outdated_disk);
        let started = (0..LOADERS)
            .map(|_| load_queue.clone())
            .try_for_each(|queue| engine.start_service("loader", move |engine| engine.run_loader(&queue)))
            .and_then(|()| engine.start_service("committer", Self::run_committer))
            .and_then(|()| engine.start_service("housekeeper", Self::run_housekeeper))
            .and_then(|()| engine.start_service("upkeep", Self::run_upkeep))
            .and_then(|()| engine.start_service("warmer", Self::warm_namespace));
        started.inspect_err(|_| drop(engine.close()))?;
        engine.0.executor.spawn(engine.clone().run_reclaimer());
        engine.0.executor.spawn(engine.clone().run_settler());
        Ok(engine)
    }

    fn start_service(&self, name: &str, run: impl FnOnce(&Self) + Send + 'static) -> Result<()> {
        let engine = self.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || run(&engine)).map_err(StoreError::from)?;
        self.0.threads.lock().services.push(thread);
        Ok(())
    }

    /// Makes everything durable and releases the disks. Unlinked files that are still open are deleted by the next mount.
    pub fn close(&self) -> Result<()> {
        self.lock().closing = true;
        let mut outcome = pollster::block_on(self.sync());
        let mut state = self.lock();
        let was_writable = matches!(std::mem::replace(&mut state.condition, Condition::Closed), Condition::Writable);
        state.waiters.wake_all();
        (0..LOADERS).for_each(|_| drop(state.nodes.loads.send(None)));
        let disks = state.disks.clone();
        drop(state);

        if was_writable {
            let _no_change_of_members = self.0.membership.lock();
            outcome = outcome.and_then(|()| Ok(self.0.store.update(|_| ())?));
        }
        disks.stop();
        let threads = std::mem::take(&mut *self.0.threads.lock());
        for service in threads.services {
            service.thread().unpark();
            outcome = outcome.and(service.join().map_err(|_| Error::Io("a thread of the engine panicked".into())));
        }
        self.0.executor.stop(threads.executor);
        outcome
    }

    fn run_housekeeper(&self) {
        loop {
            thread::park_timeout(TICK);
            let needs_healing = self.0.store.has_pages_to_rewrite();
            let mut state = self.lock();
            if matches!(state.condition, Condition::Closed) {
                return;
            }
            state.notice_failures();
            if needs_healing {
                state.commit_soon();
            }
            let (now_s, limit_bytes, durable) = (state.clock.now_s(), state.budget.nodes_bytes(), state.ledger.durable);
            state.write_back_if_due(now_s);
            state.commit_if_due(now_s);
            state.review_streams(now_s);
            state.trim_cache();
            state.waiters.wake(Event::Tick);
            let evicted = state.nodes.tick(limit_bytes, durable);
            drop(state);
            drop(evicted);
        }
    }

    pub(crate) fn uuid(&self) -> uuid::Uuid {
        self.lock().pool.uuid
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }

    /// Runs `step` until it no longer has to wait.
    pub(crate) async fn step<T>(&self, mut step: impl FnMut(&mut State) -> Step<T>) -> Result<T> {
        poll_fn(|context| {
            let mut state = self.lock();
            if matches!(state.condition, Condition::Closed) {
                return Poll::Ready(Err(Error::Closed));
            }
            match step(&mut state) {
                Ok(value) => Poll::Ready(Ok(value)),
                Err(Stop::Fail(error)) => Poll::Ready(Err(error)),
                Err(Stop::Wait(event)) => {
                    state.waiters.add(event, context.waker());
                    Poll::Pending
                }
            }
        })
        .await
    }
}
