//! The clock, the events, and the disks with their schedulers.
//!
//! A disk is given its next request as it finishes the last. A mount sends it a few milliseconds sooner.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::prelude::*;
use tactfs_qos::request::{Class, Flow, Operation, PIECE_BYTES, Request, Ticket};
use tactfs_qos::scheduler::{Poll, Scheduler, Transfer};

use crate::drive::Drive;
use crate::error::Error;
use crate::outcome::Tally;
use crate::scenario::{Chance, Scenario};
use crate::small::SmallSource;

/// A disk that wakes for a new round must find that round's requests queued.
const WAKE_LAG_S: f64 = 1e-6;
/// How many pieces a copier keeps queued.
const COPIER_PIECES: u64 = 16;

/// Whatever requests the streams' data.
pub(crate) trait Feeder {
    fn handle_timer(&mut self, timer: usize, pool: &mut Pool);
    fn handle_data(&mut self, stream: usize, tag: u64, pool: &mut Pool);
}

enum Job {
    Small { arrived_s: f64 },
    Stream { stream: usize, tag: u64 },
    Copy,
}

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
enum Event {
    Timer(usize),
    Arrival(usize),
    Done(usize),
    Wake(usize),
}

struct Disk<'a> {
    scheduler: Scheduler<Job>,
    drive: Drive<'a>,
    small: SmallSource,
    serving: Option<Transfer<Job>>,
    wake_s: f64,
}

pub(crate) struct Pool<'a> {
    pub scenario: &'a Scenario,
    pub now_s: f64,
    pub tally: Tally,
    /// Times are never negative, so their bits are in the same order.
    events: BinaryHeap<Reverse<(u64, Event)>>,
    disks: Vec<Disk<'a>>,
    /// The disks that the present event has given something to think about.
    stirred: Vec<usize>,
}

pub(crate) fn run<'a, F: Feeder>(
    scenario: &'a Scenario,
    tally: Tally,
    feeder: impl FnOnce(&mut Pool<'a>) -> F,
) -> Result<Tally, Error> {
    let mut pool = Pool::new(scenario, tally)?;
    let mut feeder = feeder(&mut pool);
    while let Some(Reverse((time, event))) = pool.events.pop() {
        pool.now_s = f64::from_bits(time);
        if pool.tally.is_over(pool.now_s) {
            break;
        }
        match event {
            Event::Timer(timer) => feeder.handle_timer(timer, &mut pool),
            Event::Arrival(disk) => {
                pool.add_small(disk)?;
                pool.expect_small(disk);
            }
            Event::Done(disk) => pool.complete(disk, &mut feeder)?,
            Event::Wake(disk) => pool.stirred.push(disk),
        }
        while let Some(disk) = pool.stirred.pop() {
            pool.poll(disk);
        }
    }
    Ok(pool.tally)
}

impl<'a> Pool<'a> {
    fn new(scenario: &'a Scenario, tally: Tally) -> Result<Self, Error> {
        let disks = scenario.disks.iter().enumerate().map(|(index, model)| Disk {
            scheduler: Scheduler::with_policy(model.clone(), scenario.policy),
            drive: Drive::new(model, scenario.random(Chance::Rotation, index)),
            small: SmallSource::new(scenario.small, model.size_bytes(), scenario.random(Chance::Small, index)),
            serving: None,
            wake_s: 0.0,
        });
        let (events, stirred) = Default::default();
        let mut pool = Self { scenario, now_s: 0.0, tally, events, disks: disks.collect(), stirred };
        let mut places = scenario.random(Chance::Places, scenario.streams);
        for (disk, model) in scenario.disks.iter().enumerate() {
            pool.schedule(0.0, Event::Wake(disk));
            pool.expect_small(disk);
            (0..scenario.small.outstanding()).try_for_each(|_| pool.add_small(disk))?;
            for flow in 0..scenario.copiers.into() {
                let start = places.random_range(0..model.size_bytes());
                (0..COPIER_PIECES)
                    .for_each(|piece| pool.copy(disk, start + piece * PIECE_BYTES, Class::Bulk(Flow(flow))));
            }
        }
        Ok(pool)
    }

    fn schedule(&mut self, at_s: f64, event: Event) {
        self.events.push(Reverse((at_s.max(self.now_s).to_bits(), event)));
    }

    pub fn set_timer(&mut self, at_s: f64, timer: usize) {
        self.schedule(at_s, Event::Timer(timer));
    }

    fn submit(&mut self, disk: usize, request: Request, job: Job) -> Ticket {
        if self.disks[disk].serving.is_none() {
            self.stirred.push(disk);
        }
        self.disks[disk].scheduler.handle_request(request, job)
    }

    /// The feeder gets `stream` and `tag` back when the data has been read.
    pub fn fetch(&mut self, disk: usize, offset: u64, bytes: u64, deadline_s: f64, stream: usize, tag: u64) -> Ticket {
        let request = Request { operation: Operation::Read, offset, bytes, class: Class::Continuous { deadline_s } };
        self.submit(disk, request, Job::Stream { stream, tag })
    }

    /// Returns whether the request was still queued.
    pub fn cancel(&mut self, disk: usize, ticket: Ticket) -> bool {
        self.disks[disk].scheduler.cancel(ticket).is_some()
    }

    pub fn backlog_s(&self, disk: usize) -> f64 {
        self.disks[disk].scheduler.backlog_s()
    }

    fn copy(&mut self, disk: usize, offset: u64, class: Class) {
        let offset = offset % self.scenario.disks[disk].size_bytes();
        self.submit(disk, Request { operation: Operation::Read, offset, bytes: PIECE_BYTES, class }, Job::Copy);
    }

    fn expect_small(&mut self, disk: usize) {
        let at_s = self.now_s + self.disks[disk].small.gap_s();
        self.schedule(at_s, Event::Arrival(disk));
    }

    fn add_small(&mut self, disk: usize) -> Result<(), Error> {
        let request = self.disks[disk].small.arrive(self.now_s)?;
        self.submit(disk, request, Job::Small { arrived_s: self.now_s });
        Ok(())
    }

    fn poll(&mut self, index: usize) {
        let (now_s, disk) = (self.now_s, &mut self.disks[index]);
        if disk.serving.is_some() {
            return;
        }
        match disk.scheduler.poll(now_s) {
            Poll::Serve(transfer) => {
                let done_s = now_s + disk.drive.read_s(now_s, transfer.request.offset, transfer.request.bytes);
                disk.serving = Some(transfer);
                self.tally.count_busy(now_s, done_s);
                self.schedule(done_s, Event::Done(index));
            }
            Poll::WakeAt(wake_s) if wake_s != disk.wake_s => {
                disk.wake_s = wake_s;
                self.schedule(wake_s + WAKE_LAG_S, Event::Wake(index));
            }
            Poll::WakeAt(_) | Poll::Idle => {}
        }
    }

    fn complete(&mut self, disk: usize, feeder: &mut impl Feeder) -> Result<(), Error> {
        let Some(Transfer { request, payloads, receipt }) = self.disks[disk].serving.take() else { return Ok(()) };
        self.disks[disk].scheduler.handle_completion(self.now_s, receipt);
        self.stirred.push(disk);
        for job in payloads {
            match job {
                Job::Stream { stream, tag } => feeder.handle_data(stream, tag, self),
                Job::Small { arrived_s } => {
                    self.tally.count_small(self.now_s, arrived_s, request.bytes);
                    if self.disks[disk].small.depart() {
                        self.add_small(disk)?;
                    }
                }
                Job::Copy => {
                    self.tally.count_bulk(self.now_s, request.bytes);
                    self.copy(disk, request.offset + COPIER_PIECES * PIECE_BYTES, request.class);
                }
            }
        }
        Ok(())
    }
}
