//! Runs operations that have had to wait, and background jobs. Nothing on these threads waits for a disk.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use async_task::Runnable;
use crossbeam::channel::{self, Sender};

#[derive(Clone)]
pub(crate) struct Executor {
    /// `None` ends a thread. Each task is in the queue at most once, so it is as bounded as they are.
    queue: Sender<Option<Runnable>>,
}

impl Executor {
    pub fn start() -> io::Result<(Self, Vec<JoinHandle<()>>)> {
        let (queue, receiver) = channel::unbounded::<Option<Runnable>>();
        let count = thread::available_parallelism().map_or(2, usize::from).clamp(2, 8);
        let threads = (0..count).map(|_| {
            let receiver = receiver.clone();
            thread::Builder::new().name("executor".into()).spawn(move || {
                receiver.iter().map_while(|task| task).for_each(|task| _ = task.run());
            })
        });
        Ok((Self { queue }, threads.collect::<io::Result<_>>()?))
    }

    fn task(&self, future: impl Future<Output = ()> + Send + 'static) -> Runnable {
        let queue = self.queue.clone();
        let (runnable, task) = async_task::spawn(future, move |runnable| drop(queue.send(Some(runnable))));
        task.detach();
        runnable
    }

    pub fn spawn(&self, future: impl Future<Output = ()> + Send + 'static) {
        self.task(future).schedule();
    }

    /// Runs `future` on this thread until it first waits, which most operations never do.
    pub fn begin(&self, future: impl Future<Output = ()> + Send + 'static) {
        self.task(future).run();
    }

    pub fn stop(&self, threads: Vec<JoinHandle<()>>) {
        threads.iter().for_each(|_| drop(self.queue.send(None)));
        threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}

/// Carries the outcome of a room's I/O back to it. A disk's worker may not take the engine's lock, so this goes by way of
/// the executor.
pub(crate) struct Courier<T> {
    executor: Executor,
    deliver: Arc<dyn Fn(T) + Send + Sync>,
}

impl<T> Clone for Courier<T> {
    fn clone(&self) -> Self {
        Self { executor: self.executor.clone(), deliver: self.deliver.clone() }
    }
}

impl<T: 'static> Courier<T> {
    pub fn new(executor: &Executor, deliver: impl Fn(T) + Send + Sync + 'static) -> Self {
        Self { executor: executor.clone(), deliver: Arc::new(deliver) }
    }

    /// `make` runs with no lock held, so it is the place for checksums.
    pub fn send(self, make: impl FnOnce() -> T + Send + 'static) {
        let deliver = self.deliver;
        self.executor.spawn(async move { deliver(make()) });
    }
}
