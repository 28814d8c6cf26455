//! Reads from the cache and writes to it. Each keeps its blocks there from being used for anything else.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::units::BLOCK;
use tactfs_qos::request::Class;

use super::index::Place;
use super::shelf::{Shelf, WRITING, run_at};
use crate::volume::Patience;

/// Blocks that the cache holds.
#[derive(Clone)]
pub(crate) struct Hit {
    pub(super) shelf: Arc<Shelf>,
    pub(super) place: Place,
}

/// Room for blocks that are being read from the disks. If it is dropped, the room is given back.
pub(crate) struct Deposit {
    pub(super) claims: Vec<Claim>,
    pub(super) first_block: u64,
    pub(super) most_writing_bytes: u64,
}

/// A place that the index has set aside, and is told of when this is dropped.
pub(super) struct Claim {
    shelf: Arc<Shelf>,
    place: Place,
    writing_bytes: u64,
    is_written: bool,
}

impl Claim {
    pub fn new(shelf: &Arc<Shelf>, place: Place) -> Self {
        Self { shelf: shelf.clone(), place, writing_bytes: 0, is_written: false }
    }

    pub fn write(mut self, data: Vec<Slice>) {
        self.writing_bytes = (self.place.blocks.end - self.place.blocks.start) * BLOCK;
        let mut books = self.shelf.books.lock();
        books.writing_bytes += self.writing_bytes;
        books.wear.spend(self.writing_bytes);
        drop(books);
        let (disk, at) = (self.shelf.disk.clone(), run_at(self.place.at, 0).start);
        disk.write(at, data, WRITING, true, move |result| {
            self.is_written = result.is_ok();
            drop(self);
        });
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut books = self.shelf.books.lock();
        books.writing_bytes -= self.writing_bytes;
        books.index.end(&self.place, self.is_written);
    }
}

impl Deposit {
    /// `stored` must have passed its checksums.
    pub fn fill(self, stored: &[u8]) {
        for claim in self.claims {
            if claim.shelf.books.lock().writing_bytes > self.most_writing_bytes {
                return;
            }
            let Place { source, ref blocks, .. } = claim.place;
            let [start, end] = [blocks.start, blocks.end].map(|block| ((block - self.first_block) * BLOCK) as usize);
            let mut marked = Buffer::copy_of(&stored[start..end]);
            source.toggle_mark(claim.shelf.salt, blocks.start, &mut marked);
            claim.write(vec![marked.into()]);
        }
    }
}

impl Hit {
    pub fn blocks(&self) -> Range<u64> {
        self.place.blocks.clone()
    }

    /// `None` unless `blocks` are among its own.
    pub fn part(&self, blocks: Range<u64>) -> Option<Self> {
        let skipped =
            blocks.start.checked_sub(self.place.blocks.start).filter(|_| blocks.end <= self.place.blocks.end)?;
        let mut part = self.clone();
        (part.place.at, part.place.blocks) = (self.place.at + skipped, blocks);
        Some(part)
    }

    /// What it gives has yet to be [unmarked](Self::unmark) and checked.
    pub fn read(&self, class: Class, done: impl FnOnce(io::Result<Buffer>) + Send + 'static) {
        self.shelf.books.lock().index.note_played(&self.place);
        let run = run_at(self.place.at, self.place.blocks.end - self.place.blocks.start);
        self.shelf.disk.read(run, class, Patience::UntilStalled, done);
    }

    pub fn unmark(&self, data: &mut [u8]) {
        self.place.source.toggle_mark(self.shelf.salt, self.place.blocks.start, data);
    }
}
