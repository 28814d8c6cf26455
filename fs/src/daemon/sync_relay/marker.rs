//! A file whose times are always dirty, so that every `sync` writes them back and waits for the answer.
//!
//! The superblock is `lazytime`, so periodic write-back leaves them alone. Closing the file writes them back too, and a
//! dying process closes its files before it lets go of its FUSE connection: it would wait for itself, unkillably. So the
//! file belongs to a thread with a table of descriptors of its own, whose wait ends when the other threads have gone.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender};

use crate::fuse::leave_shared_descriptors;

/// A write dirties the times only if they change, and the kernel's clock for files ticks at least 100 times a second.
const CLOCK_TICK: Duration = Duration::from_millis(11);

enum Order {
    /// Its sender is dropped once that is done.
    Touch(Sender<()>),
    End,
}

pub(super) struct Toucher(Sender<Order>);

pub(super) struct Touches(Sender<Order>, Receiver<Order>);

pub(super) fn channel() -> (Toucher, Touches) {
    let (sender, receiver) = channel::bounded(0);
    (Toucher(sender.clone()), Touches(sender, receiver))
}

impl Toucher {
    /// Dirties the marker. False if it is being closed.
    pub fn touch(&self) -> bool {
        let (doing, done) = channel::bounded(0);
        let is_open = self.0.send(Order::Touch(doing)).is_ok();
        if is_open {
            _ = done.recv();
        }
        is_open
    }
}

pub(super) struct Marker {
    orders: Sender<Order>,
    thread: Option<JoinHandle<()>>,
}

impl Marker {
    /// Returns once the marker is dirty.
    pub fn start(mount: &OwnedFd, Touches(orders, received): Touches) -> io::Result<Self> {
        // `self` is the main thread, whose descriptors these are.
        let path = format!("/proc/self/fd/{}/marker", mount.as_raw_fd());
        let (report, reported) = channel::bounded(1);
        let thread =
            thread::Builder::new().name("sync-marker".into()).spawn(move || {
                match leave_shared_descriptors().and_then(|()| File::options().write(true).open(path)) {
                    Ok(file) => {
                        touch(&file);
                        _ = report.send(Ok(()));
                        obey(&file, received);
                    }
                    Err(error) => _ = report.send(Err(error)),
                }
            })?;
        reported.recv().map_err(io::Error::other)??;
        Ok(Self { orders, thread: Some(thread) })
    }
}

impl Drop for Marker {
    fn drop(&mut self) {
        _ = self.orders.send(Order::End);
        _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Takes `orders`, so that they are refused by the time that closing the file asks for another touch.
fn obey(file: &File, orders: Receiver<Order>) {
    while let Ok(Order::Touch(_doing)) = orders.recv() {
        touch(file);
    }
}

fn touch(file: &File) {
    _ = file.write_at(&[0], 0);
    // Once for each tick at most, or the next would change nothing.
    thread::sleep(CLOCK_TICK);
}
