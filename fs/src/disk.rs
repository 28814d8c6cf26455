//! A disk's worker: the only code that touches the device while a pool is mounted.

use std::io::{self, IoSlice};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tactfs_layout::assembly::NamedDevice;
use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::calibration::Calibration;
use tactfs_layout::device::Device;
use tactfs_layout::units::{Address, BLOCK, Run};
use tactfs_qos::disk_model::DiskModel;
use tactfs_qos::request::{Class, Operation, Request, Ticket};
use tactfs_qos::scheduler::{Poll, Scheduler};

/// A disk with no arm gains from having several requests at once.
const SOLID_STATE_DEPTH: usize = 4;

/// The time that deadlines are given in.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now_s(self) -> f64 {
        self.0.elapsed().as_secs_f64()
    }
}

/// Callbacks run on the worker, so they must only pass the result on.
type Done<T> = Box<dyn FnOnce(io::Result<T>) + Send>;

enum Work {
    Read(Done<Buffer>),
    Write(Vec<Slice>, Done<()>),
    Flush(Done<()>),
}

#[derive(Default)]
pub(crate) struct Counters {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub errors: AtomicU64,
    /// A write or a flush has failed.
    pub failed: AtomicBool,
}

pub(crate) struct Disk {
    pub path: PathBuf,
    pub model: DiskModel,
    pub counters: Counters,
    clock: Clock,
    /// `None` once stopped; work that comes later is dropped.
    scheduler: Mutex<Option<Scheduler<Work>>>,
    has_work: Condvar,
    workers: Mutex<Vec<JoinHandle<()>>>,
}

impl Disk {
    pub fn start(
        named: NamedDevice,
        size_bytes: u64,
        calibration: &Calibration,
        clock: Clock,
    ) -> io::Result<Arc<Self>> {
        let model = DiskModel::measured(
            size_bytes,
            calibration.rotation_s.into(),
            calibration.overhead_s.into(),
            &calibration.seek_s.map(f64::from),
            &calibration.bytes_per_s.map(f64::from),
        );
        let disk = Arc::new(Self {
            path: named.path,
            scheduler: Mutex::new(Some(Scheduler::new(model.clone()))),
            model,
            counters: Counters::default(),
            clock,
            has_work: Condvar::new(),
            workers: Mutex::default(),
        });
        for _ in 0..if calibration.is_rotational() { 1 } else { SOLID_STATE_DEPTH } {
            let (worker, device) = (disk.clone(), named.device.clone());
            let thread = thread::Builder::new().name("disk".into()).spawn(move || worker.work(&*device));
            let thread = thread.inspect_err(|_| disk.stop())?;
            disk.workers.lock().push(thread);
        }
        Ok(disk)
    }

    /// Drops what is queued and releases the device.
    pub fn stop(&self) {
        let scheduler = self.scheduler.lock().take();
        self.has_work.notify_all();
        std::mem::take(&mut *self.workers.lock()).into_iter().for_each(|worker| drop(worker.join()));
        drop(scheduler);
    }

    pub fn read(
        &self,
        run: Run,
        class: Class,
        done: impl FnOnce(io::Result<Buffer>) + Send + 'static,
    ) -> Option<Ticket> {
        let request =
            Request { operation: Operation::Read, offset: run.start.offset(), bytes: run.blocks * BLOCK, class };
        self.submit(request, Work::Read(Box::new(done)))
    }

    /// Writes each slice padded to whole blocks.
    pub fn write(
        &self,
        at: Address,
        data: Vec<Slice>,
        class: Class,
        done: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> Option<Ticket> {
        let bytes = data.iter().map(|slice| slice.padded().len() as u64).sum();
        let request = Request { operation: Operation::Write, offset: at.offset(), bytes, class };
        self.submit(request, Work::Write(data, Box::new(done)))
    }

    /// Covers the writes that have completed by now.
    pub fn flush(&self, class: Class, done: impl FnOnce(io::Result<()>) + Send + 'static) {
        self.submit(Request { operation: Operation::Flush, offset: 0, bytes: 0, class }, Work::Flush(Box::new(done)));
    }

    pub fn promote(&self, ticket: Ticket, class: Class) {
        if let Some(scheduler) = &mut *self.scheduler.lock() {
            scheduler.promote(ticket, class);
        }
    }

    /// Returns whether the request was still queued. Its callback is then never called.
    pub fn cancel(&self, ticket: Ticket) -> bool {
        self.scheduler.lock().as_mut().and_then(|scheduler| scheduler.cancel(ticket)).is_some()
    }

    pub fn slowdown(&self) -> f64 {
        self.scheduler.lock().as_ref().map_or(1.0, Scheduler::slowdown)
    }

    fn submit(&self, request: Request, work: Work) -> Option<Ticket> {
        let ticket = self.scheduler.lock().as_mut().map(|scheduler| scheduler.handle_request(request, work));
        self.has_work.notify_one();
        ticket
    }

    fn work(&self, device: &dyn Device) {
        let mut guard = self.scheduler.lock();
        while let Some(scheduler) = &mut *guard {
            let now_s = self.clock.now_s();
            match scheduler.poll(now_s) {
                Poll::Idle => self.has_work.wait(&mut guard),
                Poll::WakeAt(wake_s) => {
                    self.has_work.wait_for(&mut guard, Duration::from_secs_f64(wake_s - now_s));
                }
                Poll::Serve(transfer) => {
                    MutexGuard::unlocked(&mut guard, || self.perform(device, &transfer.request, transfer.payloads));
                    if let Some(scheduler) = &mut *guard {
                        scheduler.handle_completion(self.clock.now_s(), transfer.receipt);
                    }
                }
            }
        }
    }

    fn perform(&self, device: &dyn Device, request: &Request, payloads: Vec<Work>) {
        let (mut data, mut writers) = (Vec::new(), Vec::new());
        for work in payloads {
            match work {
                Work::Read(done) => {
                    let mut buffer = Buffer::for_overwrite(request.bytes);
                    done(self.count(request, device.read_at(request.offset, &mut buffer)).map(|()| buffer));
                }
                Work::Flush(done) => done(self.count(request, device.flush())),
                Work::Write(slices, done) => {
                    data.extend(slices);
                    writers.push(done);
                }
            }
        }
        if !writers.is_empty() {
            let parts: Vec<IoSlice<'_>> = data.iter().map(|slice| IoSlice::new(slice.padded())).collect();
            let failure = self.count(request, device.write_at(request.offset, &parts)).err();
            for done in writers {
                done(failure.as_ref().map_or(Ok(()), |error| Err(io::Error::new(error.kind(), error.to_string()))));
            }
        }
    }

    /// Counts a transfer, and makes its error name the disk.
    fn count(&self, request: &Request, outcome: io::Result<()>) -> io::Result<()> {
        let (counters, is_read) = (&self.counters, request.operation == Operation::Read);
        let Err(error) = outcome else {
            if is_read { &counters.read_bytes } else { &counters.written_bytes }
                .fetch_add(request.bytes, Ordering::Relaxed);
            return Ok(());
        };
        counters.errors.fetch_add(1, Ordering::Relaxed);
        counters.failed.fetch_or(!is_read, Ordering::Relaxed);
        let verb = if is_read { "reading" } else { "writing" };
        Err(io::Error::new(error.kind(), format!("{verb} {:?} failed: {error}", self.path)))
    }
}
