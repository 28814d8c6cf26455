//! Reads a cache's catalogue, and decides how much of it still holds.
//!
//! File data is named by the commit that wrote it, so it holds as long as the pool has gone on from the mount that the
//! cache last saw. Metadata is named by its address, and holds only if not one commit has been missed.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tactfs_layout::cache::{Header, Source, Summary};
use tactfs_layout::superblock::Pool;
use tactfs_layout::units::BLOCK;
use tactfs_qos::request::PIECE_BYTES;
use uuid::Uuid;

use super::backlog::Backlog;
use super::index::Index;
use super::shelf::{Books, Saving, Shelf, read, run_at};
use super::wear::Wear;
use crate::volume::{Disk, Patience};

/// The pool as this mount found it, and the lineage that it has now.
#[derive(Clone, Copy)]
pub(crate) struct Ancestry {
    pub(super) lineage: u64,
    found_lineage: u64,
    found_generation: u64,
}

impl Ancestry {
    pub fn new(found: &Pool, now: &Pool) -> Self {
        Self { lineage: now.lineage, found_lineage: found.lineage, found_generation: found.generation }
    }

    /// The latest generation of data that may be taken from a catalogue. A repair may have undone later commits.
    fn latest_trusted(&self, summary: &Summary) -> Option<u64> {
        let of_this_mount = (summary.lineage == self.lineage).then_some(u64::MAX);
        (summary.lineage == self.found_lineage).then_some(self.found_generation).or(of_this_mount)
    }
}

fn read_bytes(disk: &Disk, first: u64, blocks: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity((blocks * BLOCK) as usize);
    for block in (0..blocks).step_by((PIECE_BYTES / BLOCK) as usize) {
        let run = run_at(first + block, (blocks - block).min(PIECE_BYTES / BLOCK));
        bytes.extend_from_slice(&read(disk, run, Patience::Usual)?);
    }
    Ok(bytes)
}

/// The newest that is sound.
fn read_catalogue(disk: &Disk, header: &Header) -> Option<Vec<u8>> {
    let peek = |turn| {
        let (number, bytes) = Summary::peek(header.uuid, &read_bytes(disk, header.catalogue_at(turn), 1).ok()?)?;
        Some((number, header.catalogue_at(turn), bytes.div_ceil(BLOCK).min(header.catalogue_blocks())))
    };
    let mut found = Vec::from_iter((0..2).filter_map(peek));
    found.sort_unstable();
    let mut catalogues = found.into_iter().rev().filter_map(|(_, first, blocks)| read_bytes(disk, first, blocks).ok());
    catalogues.find(|bytes| Summary::decode(header.uuid, bytes).is_some())
}

/// `is_mounting` says that this mount has made no commit yet.
pub(super) fn open(
    disk: Arc<Disk>,
    header: Header,
    ancestry: Ancestry,
    is_mounting: bool,
    memory_bytes: u64,
    now_s: f64,
) -> Shelf {
    let catalogue = read_catalogue(&disk, &header).unwrap_or_default();
    let (summary, entries) = Summary::decode(header.uuid, &catalogue).unzip();
    let trusted = summary.and_then(|summary| Some((summary, ancestry.latest_trusted(&summary)?)));
    let current = summary.filter(|summary| {
        is_mounting
            && (summary.lineage, summary.closed_generation) == (ancestry.found_lineage, ancestry.found_generation)
    });
    let holds = |source: Source| match source.ino {
        Source::PAGES => current.is_some(),
        _ => trusted.is_some_and(|(_, latest)| source.generation <= latest),
    };
    let mut entries = Vec::from_iter(entries.into_iter().flatten().filter(|entry| holds(entry.source)));
    entries.sort_by_key(|entry| entry.used);
    let catalogue_bytes = header.catalogue_blocks() * BLOCK - Summary::ENCODED_BYTES;
    let mut index = Index::new(header.data_blocks(), catalogue_bytes, memory_bytes);
    entries.iter().for_each(|entry| index.load(entry));

    let worn = summary.map(|summary| (summary.written_bytes, summary.credit_bytes));
    let whole = current.filter(|_| index.entries().count() == entries.len());
    let books = Books {
        index,
        wear: Wear::new(now_s, header.daily_bytes, header.blocks * BLOCK, worn),
        backlog: whole.map_or(Backlog::new(0, false), |summary| Backlog::new(summary.next_ino, summary.has_all_pages)),
        writing_bytes: 0,
        saving: Saving::after(summary.map_or(0, |summary| summary.number)),
    };
    let salt = trusted.map_or_else(|| Uuid::new_v4().as_u64_pair().1, |(summary, _)| summary.salt);
    Shelf { disk, header, salt, books: Mutex::new(books) }
}
