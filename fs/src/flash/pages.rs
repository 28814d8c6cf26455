//! The metadata store's way to the disks, with the cache in front. Pages are kept by address: they enter as they are
//! written or read, and leave as they are freed.

use std::io;
use std::sync::Arc;

use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::cache::Source;
use tactfs_layout::units::{Address, BLOCK, DiskId, MIB, Run};
use tactfs_layout::volume::Volume;

use super::device::Flash;
use super::index::{Rank, Wish};
use super::shelf::{read, run_at};
use super::transfers::Claim;
use crate::volume::{Disks, Patience, blames_the_copy};

/// Pages that are written together adjoin, so a parcel of this many is mostly full.
const PARCEL_BLOCKS: u64 = 64;
/// A commit's pages are in memory anyway, but must not pile up before a slow cache.
const MOST_WRITING_BYTES: u64 = 128 * MIB;

pub(crate) struct CachedVolume {
    pub disks: Arc<Disks>,
    pub flash: Flash,
}

fn name_of(page: Address) -> (Source, std::ops::Range<u64>) {
    (Source::of_pages(page.disk), page.block..page.block + 1)
}

impl Volume for CachedVolume {
    fn read(&self, run: Run) -> io::Result<Buffer> {
        self.disks.read(run)
    }

    fn read_any(&self, runs: &[Run], is_every_copy: bool) -> (usize, io::Result<Buffer>) {
        self.disks.read_any(runs, is_every_copy)
    }

    fn write(&self, writes: Vec<(Address, Vec<Slice>)>) {
        self.disks.write(writes);
    }

    fn flush(&self, disks: &[DiskId]) {
        self.disks.flush(disks);
    }

    fn is_online(&self, disk: DiskId) -> bool {
        self.disks.is_online(disk)
    }

    fn errors(&self, disk: DiskId) -> u64 {
        self.disks.errors(disk)
    }

    fn has_cached(&self, page: Address) -> bool {
        let (source, blocks) = name_of(page);
        self.flash.shelf().is_some_and(|shelf| !shelf.books.lock().index.held(source, blocks).is_empty())
    }

    fn read_cached(&self, page: Address, is_right: &dyn Fn(&[u8]) -> bool) -> Option<Slice> {
        let (shelf, (source, blocks)) = (self.flash.answering_shelf()?, name_of(page));
        let place = shelf.books.lock().index.held(source, blocks.clone()).pop()?;
        match read(&shelf.disk, run_at(place.at, 1), Patience::UntilStalled) {
            Ok(found) if is_right(&found) => return Some(found.into()),
            Err(error) if !blames_the_copy(&error) => {}
            _ => {
                self.flash.count_error(&shelf);
                let books = &mut *shelf.books.lock();
                books.index.clear(source, blocks);
                books.backlog.note_missed_page();
            }
        }
        None
    }

    fn cache(&self, first: Address, pages: &[Slice]) {
        let Some(shelf) = self.flash.shelf() else { return };
        let (source, end) = (Source::of_pages(first.disk), first.block + pages.len() as u64);
        let wish = |block: u64| {
            let start = block - block % PARCEL_BLOCKS;
            Wish { rank: Some(Rank::Metadata), blocks: start..start + PARCEL_BLOCKS }
        };
        let places = {
            let books = &mut *shelf.books.lock();
            if books.writing_bytes > MOST_WRITING_BYTES
                || !books.wear.allows(Rank::Metadata, pages.len() as u64 * BLOCK)
            {
                return books.backlog.note_missed_page();
            }
            books.index.claim(source, first.block..end, &wish, &|_| true)
        };
        for place in places {
            let own = (place.blocks.start - first.block) as usize..(place.blocks.end - first.block) as usize;
            Claim::new(&shelf, place).write(pages[own].to_vec());
        }
    }

    fn uncache(&self, pages: &[Address]) {
        let Some(shelf) = self.flash.shelf() else { return };
        let index = &mut shelf.books.lock().index;
        pages.iter().map(|&page| name_of(page)).for_each(|(source, blocks)| index.clear(source, blocks));
    }
}
