//! One batch of a file's dirty data, on its way to the disks.

use std::io;
use std::ops::Range;

use tactfs_layout::buffer::Slice;
use tactfs_layout::extent::{Extent, ExtentMap};
use tactfs_layout::range_map::RangeMap;
use tactfs_layout::units::{Address, BLOCK, DiskId, Ino};
use tactfs_qos::request::{Class, PIECE_BYTES, Ticket};

use super::place::Place;
use crate::executor::Courier;
use crate::space::Promise;
use crate::volume::Members;

/// The end of one of a job's tasks.
pub(crate) struct Progress {
    pub(super) ino: Ino,
    pub(super) job: u64,
    pub(super) task: Task,
}

pub(super) enum Task {
    Write(DiskId, io::Result<()>),
    Checksums(ExtentMap),
}

impl Progress {
    pub fn is_failure(&self) -> bool {
        matches!(self.task, Task::Write(_, Err(_)))
    }
}

pub(super) struct Job {
    pub id: u64,
    pub places: Vec<Place>,
    /// A size that the file had when this job left no data unplaced. It covers holes at the end.
    pub size: u64,
    pub extents: ExtentMap,
    pub has_failed: bool,
    class: Class,
    tickets: Vec<(DiskId, Ticket)>,
    unfinished_tasks: usize,
    _writing: Promise,
}

fn slices(data: &RangeMap<Slice>, range: Range<u64>) -> Vec<Slice> {
    data.parts(range).map(|(_, slice)| slice).collect()
}

impl Job {
    pub fn new(id: u64, class: Class, writing: Promise) -> Self {
        let (places, size, extents, has_failed, tickets, unfinished_tasks) = Default::default();
        Self { id, places, size, extents, has_failed, class, tickets, unfinished_tasks, _writing: writing }
    }

    pub fn submit(
        &mut self,
        members: &Members,
        courier: &Courier<Progress>,
        ino: Ino,
        data: &RangeMap<Slice>,
        places: Vec<Place>,
    ) {
        let (job, mut unsummed) = (self.id, Vec::new());
        (self.tickets, self.unfinished_tasks, self.has_failed) = (Vec::new(), 1, false);
        for Place { range, runs } in &places {
            let starts = || range.clone().step_by(PIECE_BYTES as usize);
            for (run, start) in runs.iter().flat_map(|run| starts().map(move |start| (run, start))) {
                let (at, courier) = (run.start.plus((start - range.start) / BLOCK), courier.clone());
                let done =
                    move |result| courier.send(move || Progress { ino, job, task: Task::Write(at.disk, result) });
                let ticket =
                    members.write(at, slices(data, start..range.end.min(start + PIECE_BYTES)), self.class, done);
                self.tickets.extend(ticket.map(|ticket| (at.disk, ticket)));
                self.unfinished_tasks += 1;
            }
            let copies: Vec<Address> = runs.iter().map(|run| run.start).collect();
            unsummed.push((range.start, copies, slices(data, range.clone())));
        }
        self.places = places;
        courier.clone().send(move || {
            let mut extents = ExtentMap::default();
            unsummed.into_iter().for_each(|(offset, copies, data)| extents.insert(offset, Extent::new(&copies, &data)));
            Progress { ino, job, task: Task::Checksums(extents) }
        });
    }

    pub fn handle_task(&mut self, task: Task) {
        self.unfinished_tasks -= 1;
        match task {
            Task::Write(_, result) => self.has_failed |= result.is_err(),
            Task::Checksums(extents) => self.extents = extents,
        }
    }

    pub fn has_ended(&self) -> bool {
        self.unfinished_tasks == 0
    }

    /// Moves its writes to the interactive class, because someone waits for them.
    pub fn hurry(&mut self, members: &Members) {
        if std::mem::replace(&mut self.class, Class::Interactive) != Class::Interactive {
            self.tickets.iter().for_each(|&(disk, ticket)| members.disk(disk).hurry_write(ticket));
        }
    }
}
