//! Everything that a mounted pool keeps in memory, under one lock that is never held while a disk works.
//!
//! An operation is a step: a function of the state that either finishes or names an event to wait for, and is then run
//! again from the top. So a step must find all that it needs before it changes anything. It is then atomic, both to other
//! operations and to commits.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::task::Waker;

use tactfs_layout::allocator::Allocator;
use tactfs_layout::superblock::Pool;
use tactfs_layout::units::{DiskId, Ino};
use tactfs_qos::fetching::Fetching;
use tactfs_qos::policy::Policy;

use crate::cache::Cache;
use crate::clock::Clock;
use crate::commit::Ledger;
use crate::disks::Disks;
use crate::engine::{Engine, Shared};
use crate::error::Error;
use crate::executor::Executor;
use crate::handle::{Handle, OpenFile};
use crate::memory::Budget;
use crate::nodes::Nodes;
use crate::reclaim::Orphans;
use crate::reservation::Reservations;
use crate::settle::Unsettled;
use crate::tree_scan::TreeScan;
use crate::upkeep::Upkeep;
use crate::usage::Latencies;
use crate::write_back::WriteBack;

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) enum Event {
    /// An inode's metadata has been read.
    Loaded(Ino),
    /// A read from disk has ended or been withdrawn.
    Fetched(u64),
    /// Some file's dirty data has reached the disks.
    Written,
    CommitWanted,
    Committed,
    /// An orphan has become ready to delete, or has been deleted.
    Orphans,
    /// A file has been settled, or some upkeep done.
    Settled,
    /// The housekeeping timer.
    Tick,
}

pub(crate) enum Stop {
    Wait(Event),
    Fail(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Fail(error)
    }
}

pub(crate) type Step<T> = Result<T, Stop>;

/// Finishes if `condition` holds, and waits for `event` if not.
pub(crate) fn until(condition: bool, event: Event) -> Step<()> {
    if condition { Ok(()) } else { Err(Stop::Wait(event)) }
}

#[derive(Default)]
pub(crate) struct Waiters(HashMap<Event, Vec<Waker>>);

impl Waiters {
    pub fn add(&mut self, event: Event, waker: &Waker) {
        self.0.entry(event).or_default().push(waker.clone());
    }

    pub fn wake(&mut self, event: Event) {
        self.0.remove(&event).into_iter().flatten().for_each(Waker::wake);
    }

    pub fn wake_all(&mut self) {
        self.0.drain().flat_map(|(_, wakers)| wakers).for_each(Waker::wake);
    }
}

/// Whether the pool takes changes.
pub(crate) enum Condition {
    Writable,
    ReadOnly,
    /// No disk was left to take a write or a commit. The disks keep the last commit, and nothing more is written to them.
    Halted(Error),
    Closed,
}

pub(crate) struct State {
    pub engine: Weak<Shared>,
    pub executor: Executor,
    pub disks: Arc<Disks>,
    /// The members, as of their last change.
    pub pool: Pool,
    /// The members whose failure has been acted on.
    pub offline: BTreeSet<DiskId>,
    pub clock: Clock,
    pub budget: Budget,
    pub policy: Policy,
    pub fetching: Fetching,
    pub condition: Condition,
    /// What has been accepted is being made durable for the last time.
    pub closing: bool,
    pub waiters: Waiters,
    pub nodes: Nodes,
    pub allocator: Allocator,
    pub ledger: Ledger,
    pub cache: Cache,
    pub write_back: WriteBack,
    pub handles: BTreeMap<Handle, OpenFile>,
    pub reservations: Reservations,
    pub small_reads: Latencies,
    pub tree_scan: TreeScan,
    pub orphans: Orphans,
    pub unsettled: Unsettled,
    pub upkeep: Upkeep,
    /// The source of the numbers of handles, fetches and jobs.
    pub serial: u64,
}

impl State {
    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn check_writable(&self) -> Result<(), Error> {
        match &self.condition {
            Condition::Writable => Ok(()),
            Condition::ReadOnly => Err(Error::ReadOnly),
            Condition::Halted(cause) => Err(cause.clone()),
            Condition::Closed => Err(Error::Closed),
        }
    }

    pub fn halt(&mut self, cause: &dyn std::fmt::Display) {
        if matches!(self.condition, Condition::Writable) {
            tracing::error!("{cause}; the pool takes no more changes until it is mounted again");
            self.condition = Condition::Halted(Error::Io(cause.to_string()));
            self.waiters.wake_all();
        }
    }

    /// Makes a callback for a disk's worker that runs `then` on the executor, where it may take the lock.
    pub fn callback<T, F>(&self, then: F) -> impl FnOnce(T) + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(Engine, T) + Send + 'static,
    {
        let (engine, executor) = (self.engine.clone(), self.executor.clone());
        move |result| {
            executor.spawn(async move {
                if let Some(shared) = engine.upgrade() {
                    then(Engine(shared), result);
                }
            });
        }
    }
}
