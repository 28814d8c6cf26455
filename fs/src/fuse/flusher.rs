//! Threads that have the kernel give up a file's pages, by opening the file through the mount.
//!
//! The protocol's own way, an invalidation, writes one page at a time, drops the clean ones too, and waits inside a
//! write to `/dev/fuse`: a daemon that is killed meanwhile can never end.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::thread;

use crossbeam::channel::{self, Receiver, Sender};
use rustix::fs::{Mode, OFlags};
use tokio::sync::oneshot;

use super::descriptors::leave_shared_descriptors;
use super::own_mount::{OwnMount, Whereabouts};
use super::request_threads::RequestThreads;
use crate::caller::Caller;

const THREADS: usize = 4;
/// Means nothing to a reader, so it can tell the adapter that this open is to empty the cache.
pub(super) const EVICTING: OFlags = OFlags::SYNC;

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Action {
    /// Has the dirty pages sent, and waits until the adapter has them.
    Send,
    /// Also waits for those that an older kernel is holding back, but takes the inode's lock.
    Await,
    /// Writes the dirty pages, and drops all.
    Evict,
}

pub(super) struct Job {
    pub file: Whereabouts,
    pub action: Action,
    /// Whether to find out if one of the holders has the file mapped.
    pub looks_for_mapping: bool,
    /// Whether the kernel calls a page written only once the daemon has answered.
    pub kernel_awaits_answers: bool,
}

/// Whether a mapping was found.
pub(super) type Outcome = io::Result<bool>;

type Order = (Job, oneshot::Sender<Outcome>);

pub(super) struct Flusher {
    /// Holds one order at most for each request in progress.
    orders: Sender<Order>,
    threads: Vec<u32>,
}

impl Flusher {
    /// The threads end when this is dropped.
    pub fn start(mount: OwnMount) -> io::Result<Self> {
        let (mount, (orders, received)) = (std::sync::Arc::new(mount), channel::unbounded());
        let start_one = |_| {
            let (mount, received, (report, reported)) = (mount.clone(), received.clone(), channel::bounded(1));
            thread::Builder::new().name("flusher".into()).spawn(move || {
                let left = leave_shared_descriptors().map(|()| rustix::thread::gettid().as_raw_pid().unsigned_abs());
                let is_safe = left.is_ok();
                if report.send(left).is_ok() && is_safe {
                    obey(&mount, &received);
                }
            })?;
            reported.recv().map_err(io::Error::other)?
        };
        Ok(Self { threads: (0..THREADS).map(start_one).collect::<io::Result<_>>()?, orders })
    }

    pub fn has_thread(&self, thread: u32) -> bool {
        self.threads.contains(&thread)
    }

    /// The answer must not be awaited by a tokio task, whose waker needs a descriptor.
    pub fn order(&self, job: Job) -> oneshot::Receiver<Outcome> {
        let (answer, answered) = oneshot::channel();
        _ = self.orders.send((job, answer));
        answered
    }
}

fn obey(mount: &OwnMount, orders: &Receiver<Order>) {
    let request_threads = RequestThreads::default();
    for (job, answer) in orders.iter().filter(|(_, answer)| !answer.is_closed()) {
        _ = answer.send(carry_out(mount, &request_threads, &job));
    }
}

fn carry_out(mount: &OwnMount, request_threads: &RequestThreads, job: &Job) -> Outcome {
    let Job { file: whereabouts, action, looks_for_mapping, kernel_awaits_answers } = job;
    let found = mount.find(whereabouts).ok_or_else(|| io::Error::other("the daemon found no way to the file"))?;
    let mut flags = OFlags::RDONLY | OFlags::CLOEXEC;
    flags.set(EVICTING, *action == Action::Evict);
    // Another program's lease is waited for only if it must be.
    flags.set(OFlags::NONBLOCK, !whereabouts.is_needed);
    let file = rustix::fs::open(format!("/proc/thread-self/fd/{}", found.as_raw_fd()), flags, Mode::empty())?;
    match action {
        Action::Send if *kernel_awaits_answers => write_range(&file)?,
        Action::Send => {
            write_range(&file)?;
            // Requests are read in order, so by the answer to this one the pages have left the kernel's queue.
            rustix::fs::fstatfs(&file)?;
            request_threads.await_each_asleep();
        }
        Action::Await => rustix::fs::fsync(&file)?,
        Action::Evict => {}
    }
    let mut holders = whereabouts.holders.iter().copied().filter_map(Caller::new);
    Ok(*looks_for_mapping && holders.any(|holder| !holder.mappings_of(whereabouts.ino).is_empty()))
}

#[allow(unsafe_code, reason = "rustix does not wrap sync_file_range")]
fn write_range(file: &OwnedFd) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the call takes no pointer, and the descriptor is open.
    let result = unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
