//! One disk's work: what is queued, what the drive has, and what is written but not yet flushed.
//!
//! Callbacks are kept here, not with the worker, so that a request can be failed while a hung drive still has it. They run
//! under the disk's lock, so they must only pass their result on.

use std::collections::HashMap;
use std::io;

use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::units::MIB;
use tactfs_qos::request::{Class, Operation, Request, Ticket};
use tactfs_qos::scheduler::{Scheduler, Transfer};

/// A flush in a run of writes costs a revolution, while after a read it finds the drive's cache empty. So while more
/// writes are queued it waits for a read, or for this much, or this long.
const FLUSH_BYTES: u64 = 48 * MIB;
const FLUSH_AFTER_S: f64 = 0.5;
pub(super) const FLUSH: Request =
    Request { operation: Operation::Flush, offset: 0, bytes: 0, class: Class::Interactive };

pub(super) type Done<T> = Box<dyn FnOnce(io::Result<T>) + Send>;

pub(super) enum Callback {
    /// With `has_alternative`, it would rather be told to try elsewhere than wait for a stalled drive.
    Read { done: Done<Buffer>, has_alternative: bool },
    /// When the drive has answered.
    Answered(Done<()>),
    /// When a later flush has succeeded too.
    Durable(Done<()>),
}

impl Callback {
    pub fn fail(self, kind: io::ErrorKind, cause: &str) {
        match self {
            Self::Read { done, .. } => done(Err(io::Error::new(kind, cause))),
            Self::Answered(done) | Self::Durable(done) => done(Err(io::Error::new(kind, cause))),
        }
    }
}

#[derive(Default)]
pub(super) struct Work {
    pub callback: Option<Callback>,
    pub data: Vec<Slice>,
}

#[derive(Default)]
struct Unflushed {
    waiting: Vec<Done<()>>,
    bytes: u64,
    due_s: f64,
    flush_is_queued: bool,
}

pub(super) struct Queue {
    pub scheduler: Scheduler<Work>,
    /// By worker, with the time it began.
    in_drive: HashMap<usize, (f64, Vec<Callback>)>,
    unflushed: Unflushed,
    /// Someone waits for a write that had left the queue by then.
    hurried_s: f64,
}

impl Queue {
    pub fn new(scheduler: Scheduler<Work>) -> Self {
        Self { scheduler, in_drive: HashMap::new(), unflushed: Unflushed::default(), hurried_s: f64::NEG_INFINITY }
    }

    /// When the drive was given the oldest request that it has not answered.
    pub fn busy_since_s(&self) -> Option<f64> {
        self.in_drive.values().map(|(since_s, _)| *since_s).min_by(f64::total_cmp)
    }

    /// Notes that a worker is giving a transfer to the drive, and returns what it is to write.
    pub fn begin(&mut self, worker: usize, now_s: f64, transfer: &mut Transfer<Work>) -> Vec<Slice> {
        let (mut callbacks, mut data) = (Vec::new(), Vec::new());
        for work in transfer.payloads.drain(..) {
            callbacks.extend(work.callback);
            data.extend(work.data);
        }
        match transfer.request.operation {
            Operation::Flush => {
                callbacks.extend(std::mem::take(&mut self.unflushed).waiting.into_iter().map(Callback::Answered));
            }
            Operation::Read => self.request_flush(),
            Operation::Write => {}
        }
        self.in_drive.insert(worker, (now_s, callbacks));
        data
    }

    pub fn end(&mut self, worker: usize, now_s: f64, request: &Request, mut outcome: Result<Option<Buffer>, String>) {
        let (began_s, callbacks) = self.in_drive.remove(&worker).unwrap_or_default();
        let is_awaited = request.class == Class::Interactive || began_s <= self.hurried_s;
        for callback in callbacks {
            match (callback, &mut outcome) {
                (callback, Err(cause)) => callback.fail(io::ErrorKind::Other, cause),
                (Callback::Read { done, .. }, Ok(buffer)) => done(buffer.take().ok_or(io::ErrorKind::Other.into())),
                (Callback::Answered(done), Ok(_)) => done(Ok(())),
                (Callback::Durable(done), Ok(_)) => {
                    let unflushed = &mut self.unflushed;
                    let due_s = if is_awaited { now_s } else { now_s + FLUSH_AFTER_S };
                    unflushed.due_s = if unflushed.waiting.is_empty() { due_s } else { unflushed.due_s.min(due_s) };
                    unflushed.waiting.push(done);
                }
            }
        }
        let unflushed = &mut self.unflushed;
        unflushed.bytes += if request.operation == Operation::Write { request.bytes } else { 0 };
        if unflushed.bytes >= FLUSH_BYTES || now_s >= unflushed.due_s || !self.scheduler.has_writes_queued() {
            self.request_flush();
        }
    }

    /// For a durable write that someone waits for. Even a recording's would otherwise be left until it is due.
    pub fn hurry_write(&mut self, now_s: f64, ticket: Ticket) {
        if !self.scheduler.reclassify(ticket, Class::Interactive) {
            self.hurried_s = now_s;
            self.request_flush();
        }
    }

    fn request_flush(&mut self) {
        if !self.unflushed.waiting.is_empty() && !std::mem::replace(&mut self.unflushed.flush_is_queued, true) {
            self.scheduler.handle_request(FLUSH, Work::default());
        }
    }

    /// Fails the work that `selects` picks, wherever it is.
    pub fn abort(&mut self, kind: io::ErrorKind, cause: &str, selects: impl Fn(&Callback) -> bool) {
        let queued = self.scheduler.cancel_where(|_, work| work.callback.as_ref().is_some_and(&selects));
        let mut aborted: Vec<Callback> = queued.into_iter().filter_map(|work| work.callback).collect();
        for (_, callbacks) in self.in_drive.values_mut() {
            aborted.extend(callbacks.extract_if(.., |callback| selects(callback)));
        }
        for callback in std::mem::take(&mut self.unflushed.waiting).into_iter().map(Callback::Durable) {
            match callback {
                Callback::Durable(done) if !selects(&callback) => self.unflushed.waiting.push(done),
                callback => aborted.push(callback),
            }
        }
        aborted.into_iter().for_each(|callback| callback.fail(kind, cause));
    }
}

#[cfg(test)]
mod tests {
    use tactfs_qos::disk_model::DiskModel;
    use tactfs_qos::request::{Flow, PIECE_BYTES};
    use tactfs_qos::scheduler::Poll;

    use super::*;

    /// How many transfers it takes, beside a copy, until a page is durable that is hurried during transfer `hurried_in`.
    fn transfers_until_durable(class: Class, hurried_in: Option<usize>) -> usize {
        let (mut queue, (done, durable)) =
            (Queue::new(Scheduler::new(DiskModel::hdd_7200())), crossbeam::channel::bounded(1));
        let write = |offset, bytes, class| Request { operation: Operation::Write, offset, bytes, class };
        let callback = Some(Callback::Durable(Box::new(move |result| done.send(result).unwrap())));
        let ticket = queue.scheduler.handle_request(write(1 << 30, 4096, class), Work { callback, data: Vec::new() });
        for piece in 0..1000 {
            let request = write(piece * PIECE_BYTES, PIECE_BYTES, Class::Bulk(Flow(1)));
            queue.scheduler.handle_request(request, Work::default());
        }
        let (mut now_s, mut transfers) = (0.0, 0);
        while durable.is_empty() {
            now_s += 0.001;
            let Poll::Serve(mut transfer) = queue.scheduler.poll(now_s) else { continue };
            queue.begin(0, now_s, &mut transfer);
            if hurried_in == Some(transfers) {
                queue.hurry_write(now_s, ticket);
            }
            queue.scheduler.handle_completion(now_s, transfer.receipt);
            queue.end(0, now_s, &transfer.request, Ok(None));
            transfers += 1;
        }
        transfers
    }

    #[test]
    fn an_fsync_waits_for_no_copy_whether_its_write_is_a_recordings_or_already_in_the_drive() {
        for (class, hurried) in [(Class::Continuous { deadline_s: 2.0 }, 3), (Class::Bulk(Flow(0)), 2)] {
            assert!(transfers_until_durable(class, None) > 50);
            assert_eq!(transfers_until_durable(class, Some(0)), hurried);
        }
    }
}
