//! Runs operations that have had to wait, and background jobs. Nothing on these threads waits for a disk.

use std::io;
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
