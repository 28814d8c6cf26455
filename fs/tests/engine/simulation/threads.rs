//! Whose turn it is, and what time it is.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use rand::prelude::*;

/// parking_lot hands a lock straight to its waiter if it has not done so for a time, of up to a millisecond, that depends
/// on the lock's address. With this much between any two hand-overs, it always does.
const WAKE_TAKES: Duration = Duration::from_millis(1);
const SWITCH_TAKES: Duration = Duration::from_micros(1);
/// The thread that runs the test's body, which is the first to be started.
const BODY: usize = 1;
const HUNG: Duration = Duration::from_secs(1000);

#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    Futex(usize),
    EndOf(libc::pthread_t),
}

struct Thread {
    cause: Option<Cause>,
    deadline: Option<Duration>,
    /// How likely it is to be chosen. Unequal chances let one thread get far ahead of another.
    weight: u32,
    turn: Arc<Condvar>,
    id: libc::pthread_t,
}

pub struct Threads {
    pub random: StdRng,
    pub now: Duration,
    all: BTreeMap<usize, Thread>,
    started: usize,
    running: usize,
    body_ran: Duration,
}

static THREADS: OnceLock<Mutex<Threads>> = OnceLock::new();

thread_local! {
    /// `None` outside the simulation, and while the simulation itself is at work.
    static OWN_NUMBER: Cell<Option<usize>> = const { Cell::new(None) };
}

/// The right to act for the running thread.
pub struct Turn {
    threads: Option<MutexGuard<'static, Threads>>,
    own: usize,
}

pub fn begin(seed: u64) {
    let (random, now) = (StdRng::seed_from_u64(seed), Duration::from_secs(1 << 30));
    let mut threads = Threads { random, now, all: BTreeMap::new(), started: 0, running: 0, body_ran: now };
    OWN_NUMBER.set(Some(threads.add(|_| 0)));
    assert!(THREADS.set(Mutex::new(threads)).is_ok());
}

/// Runs a new thread's `work` in its turns.
pub fn live<T>(own: usize, work: impl FnOnce() -> T) -> T {
    Turn::of(own).await_own();
    let outcome = work();
    let mut threads = Turn::take().unwrap().leave();
    let id = threads.all.remove(&own).unwrap().id;
    threads.wake(Cause::EndOf(id), 1);
    threads.choose();
    outcome
}

impl Threads {
    /// `start` is given the thread's number, and returns its id.
    pub fn add(&mut self, start: impl FnOnce(usize) -> libc::pthread_t) -> usize {
        let number = self.started;
        self.started += 1;
        self.all
            .insert(number, Thread { cause: None, deadline: None, weight: 8, turn: Arc::default(), id: start(number) });
        number
    }

    pub fn is_alive(&self, id: libc::pthread_t) -> bool {
        self.all.values().any(|thread| thread.id == id)
    }

    pub fn wake(&mut self, cause: Cause, most: usize) -> usize {
        self.now += WAKE_TAKES;
        let waiting = self.all.values_mut().filter(|thread| thread.cause == Some(cause));
        waiting.take(most).map(|thread| thread.cause = None).count()
    }

    fn choose(&mut self) {
        let due = |thread: &Thread| if thread.cause.is_some() { thread.deadline } else { Some(Duration::ZERO) };
        let first_due = self.all.values().filter_map(due).min().expect("every thread waits for another");
        self.now = first_due.max(self.now + SWITCH_TAKES);
        assert!(self.now < self.body_ran + HUNG, "an operation hangs");
        let mut ready: Vec<_> =
            self.all.iter_mut().filter(|(_, thread)| due(thread).is_some_and(|due| due <= self.now)).collect();
        let (number, thread) = ready.choose_weighted_mut(&mut self.random, |(_, thread)| thread.weight).unwrap();
        if self.random.random_bool(0.05) {
            thread.weight = 1 << self.random.random_range(0..7);
        }
        self.running = **number;
        self.body_ran = if self.running == BODY { self.now } else { self.body_ran };
        thread.turn.notify_one();
    }
}

impl Turn {
    /// `None` for a thread that is not simulated.
    pub fn take() -> Option<Self> {
        OWN_NUMBER.take().map(Self::of)
    }

    fn of(own: usize) -> Self {
        Self { threads: Some(THREADS.get().unwrap().lock().unwrap()), own }
    }

    fn leave(mut self) -> MutexGuard<'static, Threads> {
        self.threads.take().unwrap()
    }

    pub fn threads(&mut self) -> &mut Threads {
        self.threads.as_mut().unwrap()
    }

    fn thread(&mut self) -> &mut Thread {
        let own = self.own;
        self.threads().all.get_mut(&own).unwrap()
    }

    fn await_own(&mut self) {
        let turn = self.thread().turn.clone();
        self.threads = turn.wait_while(self.threads.take().unwrap(), |threads| threads.running != self.own).ok();
    }

    /// Lets any thread go next, perhaps this one.
    pub fn pass(&mut self) {
        self.threads().choose();
        self.await_own();
    }

    /// Returns whether it was woken before the deadline.
    pub fn wait(&mut self, cause: Cause, deadline: Option<Duration>) -> bool {
        (self.thread().cause, self.thread().deadline) = (Some(cause), deadline);
        self.pass();
        self.thread().cause.take().is_none()
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        OWN_NUMBER.set(self.threads.take().map(|_| self.own));
    }
}
