//! A cache device for as long as it works. One that comes back is another shelf.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel;
use parking_lot::Mutex;
use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::cache::{Header, Summary};
use tactfs_layout::units::{Address, BLOCK, DiskId, Run};
use tactfs_qos::request::{Class, Flow, PIECE_BYTES};

use super::backlog::Backlog;
use super::index::Index;
use super::wear::Wear;
use crate::volume::{Disk, Patience};

pub(super) const WRITING: Class = Class::Bulk(Flow(0));
/// The pool can do without the cache, and so does not wait long for it.
const PATIENCE: Duration = Duration::from_secs(10);
/// The catalogue is written once nothing has changed for this long, or else after the longest delay.
const QUIET_S: f64 = 1.0;
const LONGEST_DELAY_S: f64 = 60.0;
/// A large one is written more seldom, so that all take no more than this part of the daily limit.
const CATALOGUE_PART: f64 = 0.05;

pub(super) struct Shelf {
    pub disk: Arc<Disk>,
    pub header: Header,
    pub salt: u64,
    /// The disk's callbacks take it, so nothing is asked of the disk while it is held.
    pub books: Mutex<Books>,
}

pub(super) struct Books {
    pub index: Index,
    pub wear: Wear,
    pub backlog: Backlog,
    pub writing_bytes: u64,
    pub saving: Saving,
}

#[derive(Default)]
pub(super) struct Saving {
    pub number: u64,
    /// The index's count of changes as of the last catalogue of this mount, and as of the last look.
    saved_changes: Option<u64>,
    seen_changes: u64,
    changed_s: f64,
    saved_s: f64,
    earliest_s: f64,
}

impl Saving {
    pub fn after(number: u64) -> Self {
        Self { number, ..Self::default() }
    }

    pub fn is_due(&mut self, now_s: f64, changes: u64) -> bool {
        if std::mem::replace(&mut self.seen_changes, changes) != changes {
            self.changed_s = now_s;
        }
        let is_time = now_s >= (self.changed_s + QUIET_S).min(self.saved_s + LONGEST_DELAY_S).max(self.earliest_s);
        self.saved_changes.is_none_or(|saved| saved != changes && is_time)
    }
}

pub(super) fn run_at(block: u64, blocks: u64) -> Run {
    Run { start: Address { disk: DiskId(0), block }, blocks }
}

fn no_answer<E>(_: E) -> io::Error {
    io::Error::other("it does not answer")
}

/// Waits for the disk.
pub(super) fn read(disk: &Disk, run: Run, patience: Patience) -> io::Result<Buffer> {
    let (done, result) = channel::bounded(1);
    disk.read(run, Class::Interactive, patience, move |read| drop(done.send(read)));
    result.recv_timeout(PATIENCE).map_err(no_answer)?
}

impl Shelf {
    /// Waits for the disk.
    pub fn write(&self, block: u64, bytes: &[u8]) -> io::Result<()> {
        let (done, results) = channel::unbounded();
        for (block, piece) in (block..).step_by((PIECE_BYTES / BLOCK) as usize).zip(bytes.chunks(PIECE_BYTES as usize))
        {
            let (done, piece) = (done.clone(), Slice::from(Buffer::copy_of(piece)));
            self.disk.write(run_at(block, 0).start, vec![piece], WRITING, true, move |result| drop(done.send(result)));
        }
        bytes.chunks(PIECE_BYTES as usize).try_for_each(|_| results.recv_timeout(PATIENCE).map_err(no_answer)?)
    }

    /// Writes the catalogue. `closed_generation` is 0 while the pool is open.
    pub fn save(&self, now_s: f64, lineage: u64, closed_generation: u64) -> io::Result<()> {
        let mut guard = self.books.lock();
        let Books { index, wear, backlog, writing_bytes, saving } = &mut *guard;
        let ((next_ino, has_all_pages), number) = (backlog.summary(), saving.number + 1);
        let summary = Summary {
            number,
            lineage,
            closed_generation,
            salt: self.salt,
            next_ino: if *writing_bytes == 0 { next_ino } else { 0 },
            written_bytes: wear.written_bytes(),
            credit_bytes: wear.credit_bytes(),
            has_all_pages: has_all_pages && *writing_bytes == 0,
        };
        let bytes = summary.encode(self.header.uuid, index.entries());
        wear.spend(bytes.len() as u64);
        let pause_s = 86_400.0 * bytes.len() as f64 / (CATALOGUE_PART * self.header.daily_bytes as f64).max(1.0);
        *saving = Saving {
            number,
            saved_changes: Some(index.changes()),
            saved_s: now_s,
            earliest_s: now_s + pause_s,
            ..*saving
        };
        drop(guard);
        self.write(self.header.catalogue_at(number), &bytes)
    }
}
