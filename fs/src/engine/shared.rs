//! The engine's one lock, and the loop that runs steps.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::thread::JoinHandle;

use parking_lot::{Mutex, MutexGuard};
use tactfs_layout::store::Store;

use super::budget::Budget;
use super::known_paths::KnownPaths;
use super::map_queue::MapQueue;
use super::state::State;
use crate::clock::Clock;
use crate::error::{Error, Result};
use crate::executor::Executor;
use crate::failure_log::FailureLog;
use crate::flash::{Ancestry, Flash};
use crate::step::{Event, Step, Stop, Waiters};
use crate::volume::HoldUp;

/// A cheap handle to an open pool. Any executor can drive its operations. One clone must [`close`](Self::close) it.
#[derive(Clone)]
pub struct Engine(pub(super) Arc<Shared>, pub(super) Waits);

/// How long a handle's steps wait for a disk that the pool cannot do without.
#[derive(Clone, Copy)]
pub(super) enum Waits {
    /// A program cannot be interrupted while it waits, so it gets an error in the end.
    Bounded,
    /// The engine's own work.
    Endless,
    /// Until this time, for a report that is wanted most when disks are in trouble.
    Until(f64),
}

/// While the pool is held up, this long is left for reading metadata from the disks that work.
const LOAD_GRACE_S: f64 = 2.0;

pub(super) struct Shared {
    pub state: Mutex<State>,
    pub store: Store,
    pub flash: Flash,
    pub ancestry: Ancestry,
    pub paths: Mutex<KnownPaths>,
    pub executor: Executor,
    pub waiters: Waiters,
    pub failures: FailureLog,
    pub clock: Clock,
    pub budget: Budget,
    pub gathering: MapQueue,
    /// Held while the members are being changed.
    pub membership: Mutex<()>,
    pub threads: Mutex<Threads>,
}

#[derive(Default)]
pub(super) struct Threads {
    pub executor: Vec<JoinHandle<()>>,
    pub services: Vec<JoinHandle<()>>,
}

/// The step of an operation. `prepare` is run until it no longer has to wait. `apply` then runs once, and can neither wait
/// nor fail, so no operation is ever half done or done twice.
pub(super) fn operation<P, T>(
    mut prepare: impl FnMut(&mut State) -> Step<P>,
    apply: impl FnOnce(&mut State, P) -> T,
) -> impl FnMut(&mut State) -> Step<T> {
    let mut apply = Some(apply);
    move |state| {
        let prepared = prepare(state)?;
        Ok(apply.take().expect("a step that has finished is not run again")(state, prepared))
    }
}

/// An operation that the open batch must have room for.
pub(super) fn change<P, T>(
    mut prepare: impl FnMut(&mut State) -> Step<P>,
    apply: impl FnOnce(&mut State, P) -> T,
) -> impl FnMut(&mut State) -> Step<T> {
    operation(move |state| state.admit_change().and_then(|()| prepare(state)), apply)
}

impl Engine {
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }

    /// Runs `future` on this thread until it first waits, and from then on on the executor.
    pub(crate) fn begin(&self, future: impl Future<Output = ()> + Send + 'static) {
        self.0.executor.begin(future);
    }

    pub(super) fn waiting(&self, waits: Waits) -> Self {
        Self(self.0.clone(), waits)
    }

    /// Why a step should not go on waiting for `event`. Reads of data have bounds of their own.
    fn reason_to_give_up(&self, hold_up: &HoldUp, event: Event, since_s: f64) -> Option<Error> {
        let cause = match (self.1, hold_up, event) {
            (Waits::Endless, ..) | (_, HoldUp::None, _) | (.., Event::Fetched(_) | Event::Tick) => return None,
            (Waits::Until(end_s), ..) if self.0.clock.now_s() > end_s => "a disk does not answer",
            (.., Event::Loaded(_)) if self.0.clock.now_s() < since_s + LOAD_GRACE_S => return None,
            (_, HoldUp::TooLong(cause), _) => cause,
            (_, HoldUp::Passing, _) => return None,
        };
        Some(Error::Io(cause.into()))
    }

    /// Runs `step` until it no longer has to wait.
    pub(super) async fn step<T>(&self, mut step: impl FnMut(&mut State) -> Step<T>) -> Result<T> {
        let mut since_s = None;
        poll_fn(|context| {
            let mut state = self.lock();
            if state.ledger.is_closed() {
                return Poll::Ready(Err(Error::Closed));
            }
            match step(&mut state) {
                Ok(value) => Poll::Ready(Ok(value)),
                Err(Stop::Fail(error)) => Poll::Ready(Err(error)),
                Err(Stop::Flush) => Poll::Ready(Err(Error::NoSpace)),
                Err(Stop::Wait(event)) => {
                    let since_s = *since_s.get_or_insert_with(|| self.0.clock.now_s());
                    if let Some(error) = self.reason_to_give_up(state.members.hold_up(), event, since_s) {
                        return Poll::Ready(Err(error));
                    }
                    self.0.waiters.add(event, context.waker());
                    Poll::Pending
                }
            }
        })
        .await
    }
}
