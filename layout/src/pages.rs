//! The file that the database lives in: copy-on-write pages, mirrored and verified.
//!
//! The database's writes only change memory. A checkpoint puts them in free blocks, so the disks hold the file exactly as
//! it was after some commit, whatever a power cut tears, and the database never sees a failed write.

mod file;
mod leaves;
mod map_copies;
mod table;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fmt, io};

use parking_lot::{Mutex, MutexGuard};
use redb::{BackendError, StorageBackend};

use self::file::{File, Place};
use self::table::{Absent, PageTable, in_disk_order};
use crate::allocator::MetadataUse;
use crate::block_set::BlockSet;
use crate::buffer::{Buffer, Slice};
use crate::complaints::Complaints;
use crate::error::{Result, StoreError};
use crate::free_pages::{FreePages, is_map};
use crate::node::Header;
use crate::page_reader::PageReader;
use crate::page_set::PageSet;
use crate::page_table::{FANOUT, MAX_METADATA_BYTES, Pointer, Root, find_pointer};
use crate::units::{Address, BLOCK, DiskId};
use crate::volume::{OUT, Volume, joined};

/// Bounds the memory of pages that wait to be healed, which in a read-only pool they do for ever.
const MAX_HEALING_PAGES: usize = 1024;
/// Bounds the work of one commit in taking blocks from free pages.
const MAX_UNMAPPED_PAGES: usize = 1 << 17;
/// A longer file must have about the length that its own header says.
const UNQUESTIONED_BYTES: u64 = 1 << 30;

/// Chooses blocks for this many pages: one list for each mirror.
pub type Allocate<'a> = dyn FnMut(MetadataUse, u64) -> Result<Vec<Vec<Address>>> + 'a;

/// With the number of its opening. Only the latest opening may use the file.
pub(crate) struct Pages(Arc<Shared>, u64);

struct Shared {
    reader: PageReader,
    file: Mutex<File>,
    /// Changes only while the file is locked.
    openings: AtomicU64,
    /// Held while the table has pointers to pages that are not yet written.
    checkpointing: Mutex<()>,
    /// All that the table points to, from when it was read until they are asked for or it changes.
    first_blocks: Mutex<Option<BlockSet>>,
}

/// What a checkpoint needs written before its root may be, and what it frees afterwards.
pub(crate) struct Checkpoint {
    pub(crate) root: Root,
    pub(crate) superseded: Vec<Address>,
    /// Each set of disks that some page was written to. One of each must be flushed.
    pub(crate) mirrors: BTreeSet<Vec<DiskId>>,
}

/// What a pass over some of the pages found.
#[derive(Clone, Copy, Debug, Default)]
pub struct PageTally {
    /// Where the next pass starts, if there are more pages.
    pub next: Option<usize>,
    pub bad_copies: u64,
    /// Pages with no good copy.
    pub lost: u64,
}

/// Fails unless each set of mirrors still has a disk that works.
pub(crate) fn require_mirrors(volume: &dyn Volume, sets: &BTreeSet<Vec<DiskId>>) -> Result<()> {
    let survives = |set: &Vec<DiskId>| set.iter().any(|&disk| volume.is_online(disk));
    if sets.iter().all(survives) { Ok(()) } else { Err(StoreError::NoMirror) }
}

fn unreadable(is_unreachable: bool) -> io::Error {
    let kind = if is_unreachable { OUT } else { io::ErrorKind::Other };
    io::Error::new(kind, "every copy of a metadata page is damaged or missing")
}

impl Pages {
    /// Reads the whole page table, and keeps up to `table_bytes` of it.
    pub(crate) fn open(reader: PageReader, root: Root, table_bytes: u64) -> Result<Self> {
        let read = |pointer: Pointer| reader.read(pointer, false).page;
        // Some memory is taken for all of the length, whether or not there are pages to it.
        if root.len_bytes > UNQUESTIONED_BYTES {
            let header = find_pointer(root, 0, 0, read).and_then(read).and_then(|page| Header::parse(&page));
            header.filter(|header| header.len_bytes >= root.len_bytes / 4).ok_or(StoreError::Malformed("header"))?;
        }
        let mut blocks = BlockSet::default();
        let note = |pointer: Pointer| pointer.copies().for_each(|copy| blocks.insert(copy));
        let file = Mutex::new(File::new(root.len_bytes, PageTable::load(root, table_bytes, read, note)?));
        let ((openings, checkpointing), first_blocks) = (Default::default(), Mutex::new(Some(blocks)));
        Ok(Self(Arc::new(Shared { reader, file, openings, checkpointing, first_blocks }), 0))
    }

    /// For a new database. An earlier one, which a slow reader may still have, can then do no harm even as it closes.
    pub(crate) fn take_over(&self) -> Self {
        let _file = self.0.file.lock();
        Self(self.0.clone(), self.0.openings.fetch_add(1, Ordering::SeqCst) + 1)
    }

    /// The file as the latest opening has it.
    pub(crate) fn current(&self) -> Self {
        Self(self.0.clone(), self.0.openings.load(Ordering::SeqCst))
    }

    pub(crate) fn complaints(&self) -> &Complaints {
        &self.0.reader.complaints
    }

    pub(crate) fn require_current(&self) -> io::Result<()> {
        let is_current = self.0.openings.load(Ordering::SeqCst) == self.1;
        if is_current { Ok(()) } else { Err(io::Error::other("the database has been opened anew")) }
    }

    fn own_file(&self) -> io::Result<MutexGuard<'_, File>> {
        let file = self.0.file.lock();
        self.require_current().map(|()| file)
    }

    pub(crate) fn count(&self) -> usize {
        self.0.file.lock().pages()
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        self.0.reader.memory_bytes() + self.0.file.lock().memory_bytes()
    }

    pub(crate) fn disk_reads(&self) -> u64 {
        self.0.reader.disk_reads()
    }

    /// Runs `attempt` until it finds in memory all that it needs of the table.
    fn with_table<T>(&self, mut attempt: impl FnMut(&mut File) -> Result<T, Absent>) -> io::Result<T> {
        let mut file = self.0.file.lock();
        loop {
            let absent = match attempt(&mut file) {
                Ok(value) => return Ok(value),
                Err(absent) if absent.pointer == Pointer::LOST => return Err(unreadable(false)),
                Err(absent) => absent,
            };
            let reading = MutexGuard::unlocked(&mut file, || self.0.reader.read(absent.pointer, false));
            if file.table.lacks(absent) {
                file.table.install(absent.leaf, &reading.page.ok_or_else(|| unreadable(reading.is_unreachable))?);
            }
        }
    }

    /// Where a page of the database was last written.
    pub(crate) fn pointer(&self, index: usize) -> io::Result<Pointer> {
        self.with_table(|file| file.pointer(index))
    }

    /// A copy of one leaf of the table. If it is lost, each pointer is one that nothing matches.
    fn leaf(&self, leaf: usize, if_unreachable: Pointer) -> [Pointer; FANOUT] {
        let found =
            self.with_table(|file| Ok(file.table.leaf(leaf)?.map_or([Pointer::default(); FANOUT], |leaf| *leaf)));
        found.unwrap_or_else(|error| [if error.kind() == OUT { if_unreachable } else { Pointer::LOST }; FANOUT])
    }

    /// Every block that the table points to. Those of a lost pointer exist on no disk.
    pub(crate) fn blocks(&self) -> BlockSet {
        let _no_checkpoint = self.0.checkpointing.lock();
        if let Some(blocks) = self.0.first_blocks.lock().take() {
            return blocks;
        }
        let upper = self.0.file.lock().table.upper().to_vec();
        let leaves = upper.first().map_or(vec![0], |level| in_disk_order(level).iter().map(|leaf| leaf.0).collect());
        let pointers =
            leaves.into_iter().flat_map(|leaf| self.leaf(leaf, Pointer::LOST)).chain(upper.into_iter().flatten());
        let mut blocks = BlockSet::default();
        pointers.flat_map(Pointer::copies).for_each(|block| blocks.insert(block));
        blocks
    }

    pub(crate) fn has_pages_to_rewrite(&self) -> bool {
        !self.0.file.lock().to_rewrite.is_empty()
    }

    /// `count` pages from number `first` on.
    pub(crate) fn read_pages(&self, first: usize, count: usize) -> Result<Box<[u8]>> {
        let mut bytes = Vec::with_capacity(count * BLOCK as usize);
        (first..first + count).try_for_each(|index| self.page(index).map(|page| bytes.extend_from_slice(&page)))?;
        Ok(bytes.into())
    }

    /// As of the database's last transaction. No other may be under way.
    pub(crate) fn free_pages(&self) -> Result<FreePages> {
        let current = self.current();
        FreePages::read(&|first, count| current.read_pages(first, count), self.count())
    }

    /// Their `pending` alone, which is quick to find.
    pub(crate) fn pending_pages(&self) -> Result<u64> {
        let current = self.current();
        FreePages::count_pending(&|first, count| current.read_pages(first, count))
    }

    /// How many of `pages` have blocks.
    pub(crate) fn count_mapped(&self, pages: &PageSet) -> u64 {
        self.0.file.lock().table.mapped().shared(pages).count() as u64
    }

    /// Has the next checkpoint take the blocks from pages that are free. Returns how many are left for a later one.
    pub(crate) fn unmap(&self, free: &PageSet) -> u64 {
        let file = self.0.file.lock();
        // The database tidies up after it has saved its map, so what it has just written may be in use all the same.
        let mut unused = file.table.mapped().shared(free).filter(|index| !file.unwritten.contains_key(index));
        let chosen: Vec<usize> = unused.by_ref().take(MAX_UNMAPPED_PAGES).collect();
        let (mut left, most_leaves) = (unused.count() + chosen.len(), file.table.leaf_limit() / 2 + 1);
        drop(file);
        for pages in chosen.chunk_by(|a, b| a / FANOUT == b / FANOUT).take(most_leaves) {
            // Under a leaf that cannot be read they keep their blocks, and it is for a scrub to report that.
            _ = self.with_table(|file| {
                let held = file.table.hold(pages[0] / FANOUT);
                held.map(|()| pages.iter().for_each(|&index| file.set_pointer(0, index, Pointer::default())))
            });
            left -= pages.len();
        }
        left as u64
    }

    /// The pointers of all levels, lowest first, from number `first` on, as (level, index, pointer).
    fn pointers(&self, first: usize, count: usize) -> Vec<(usize, usize, Pointer)> {
        let _no_checkpoint = self.0.checkpointing.lock();
        let (lengths, mut skipped, mut pointers) = (self.0.file.lock().table.lengths(), first, Vec::new());
        for (level, len) in lengths.into_iter().enumerate() {
            let (start, mut leaf) = (skipped.min(len), [Pointer::default(); FANOUT]);
            skipped -= start;
            for index in (start..len).take(count - pointers.len()) {
                if level == 0 && (index == start || index % FANOUT == 0) {
                    leaf = self.leaf(index / FANOUT, Pointer::default());
                }
                let upper = || self.0.file.lock().table.upper()[level - 1][index];
                pointers.push((level, index, if level == 0 { leaf[index % FANOUT] } else { upper() }));
            }
        }
        pointers
    }

    /// Verifies every copy of `count` pages, and has those that are damaged or `misplaced` written by the next checkpoint.
    pub(crate) fn tend(&self, first: usize, count: usize, misplaced: &dyn Fn(&[DiskId]) -> bool) -> PageTally {
        let mut pointers = self.pointers(first, count);
        let mut tally = PageTally { next: (pointers.len() == count).then_some(first + count), ..PageTally::default() };
        tally.lost =
            pointers.iter().filter(|&&(level, _, pointer)| level == 0 && pointer == Pointer::LOST).count() as u64;
        pointers.retain(|&(.., pointer)| !pointer.is_null() && pointer != Pointer::LOST);
        pointers.sort_by_key(|(.., pointer)| pointer.copies().next());
        self.0.reader.forget();
        for (level, index, pointer) in pointers {
            let reading = self.0.reader.read(pointer, true);
            let disks: Vec<DiskId> = pointer.copies().map(|copy| copy.disk).collect();
            let noted = self.with_table(|file| {
                // A page that has been replaced meanwhile may have been overwritten.
                if file.table.pointer(level, index)? != pointer {
                    return Ok(());
                }
                tally.bad_copies += reading.bad_copies;
                let in_memory = file.map_copies.stored(index).filter(|_| level == 0);
                match reading.page.as_ref().or(in_memory) {
                    None if level == 0 => tally.lost += u64::from(!reading.is_unreachable),
                    // The pointers of a leaf that is not in memory either have been counted as lost.
                    None if level == 1 && file.table.leaf(index).is_err() => {}
                    None => _ = file.table.outdate(level, index),
                    Some(page) if reading.page.is_none() || reading.bad_copies > 0 || misplaced(&disks) => {
                        let page = Buffer::copy_of(page).into();
                        file.to_rewrite.insert((level, index), (pointer, page));
                    }
                    Some(_) => {}
                }
                Ok(())
            });
            tally.lost += u64::from(noted.is_err_and(|error| error.kind() != OUT));
        }
        tally
    }

    /// Offers the cache those of `count` pages that it lacks. Returns where to go on, if there are more.
    pub(crate) fn stock(&self, first: usize, count: usize) -> Option<usize> {
        let (mut pointers, reader) = (self.pointers(first, count), &self.0.reader);
        let next = (pointers.len() == count).then_some(first + count);
        let is_lacking = |pointer: Pointer| pointer.copies().next().is_some_and(|copy| !reader.volume.has_cached(copy));
        pointers.retain(|&(.., pointer)| pointer != Pointer::LOST && is_lacking(pointer));
        pointers.sort_by_key(|(.., pointer)| pointer.copies().next());
        let read = |(level, index, pointer): (usize, usize, Pointer)| {
            Some((level, index, pointer, Slice::from(Buffer::copy_of(&reader.read_disks(pointer, false).page?))))
        };
        let pages = Vec::from_iter(pointers.into_iter().filter_map(read));
        // A page that has been replaced meanwhile would never be taken out again.
        let _no_checkpoint = self.0.checkpointing.lock();
        let current = pages.into_iter().filter_map(|(level, index, pointer, page)| {
            let is_current = self.with_table(|file| file.table.pointer(level, index)).is_ok_and(|now| now == pointer);
            Some((pointer.copies().next().filter(|_| is_current)?, page))
        });
        joined(current.collect()).into_iter().for_each(|(first, pages)| reader.volume.cache(first, &pages));
        next
    }

    /// Writes, without flushing, every page that changed. No transaction may be under way.
    ///
    /// After a failure it can be called again, and then writes them all anew.
    pub(crate) fn checkpoint(&self, allocate: &mut Allocate<'_>) -> Result<Checkpoint> {
        let _checkpointing = self.0.checkpointing.lock();
        *self.0.first_blocks.lock() = None;
        self.write_changes(allocate).inspect_err(|_| self.0.file.lock().abandon_checkpoint())
    }

    fn write_changes(&self, allocate: &mut Allocate<'_>) -> Result<Checkpoint> {
        let leaves = self.0.file.lock().leaves_to_resize();
        leaves.into_iter().try_for_each(|leaf| self.with_table(|file| file.table.hold(leaf)))?;
        self.0.file.lock().begin_checkpoint();
        self.with_table(File::take_on_unwritten)?;
        while self.with_table(File::take_on_rewrite)? {}
        let (mut writes, mut first_copies, mut mirror_sets) = (Vec::new(), Vec::new(), BTreeSet::new());
        let height = self.0.file.lock().table.lengths().len();
        for level in 0..height {
            let (purpose, pages) = match (level, &mut *self.0.file.lock()) {
                (0, file) => (MetadataUse::Pages, file.writing.clone().into_iter().collect()),
                (_, file) => (MetadataUse::Table, file.table.outdated_pages(level)),
            };
            let mirrors = allocate(purpose, pages.len() as u64)?;
            let mut pointers = Vec::new();
            for (number, (index, page)) in pages.into_iter().enumerate() {
                let copies: Vec<Address> = mirrors.iter().map(|blocks| blocks[number]).collect();
                mirror_sets.insert(copies.iter().map(|copy| copy.disk).collect());
                pointers.push((index, Pointer::new(&copies, &page)));
                first_copies.extend(copies.first().map(|&copy| (copy, page.clone())));
                writes.extend(copies.into_iter().map(|copy| (copy, page.clone())));
            }
            let file = &mut self.0.file.lock();
            pointers.into_iter().for_each(|(index, pointer)| file.set_pointer(level, index, pointer));
        }
        let volume = &self.0.reader.volume;
        volume.write(joined(writes));
        require_mirrors(&**volume, &mirror_sets)?;
        joined(first_copies).into_iter().for_each(|(first, pages)| volume.cache(first, &pages));
        // Only now can readers follow the new pointers.
        let (root, superseded) = self.0.file.lock().finish_checkpoint();
        Ok(Checkpoint { root, superseded, mirrors: mirror_sets })
    }

    fn page(&self, index: usize) -> io::Result<Slice> {
        let pointer = match self.with_table(|file| Ok(self.require_current().and(Ok(file.place(index)?))))?? {
            Place::Memory(page) => return Ok(page),
            Place::Disks(pointer) if pointer.is_null() => return Ok(Buffer::copy_of(&[0]).into()),
            Place::Disks(pointer) => pointer,
        };
        let reading = self.0.reader.read(pointer, false);
        let page = reading.page.ok_or_else(|| unreadable(reading.is_unreachable))?;
        let mut file = self.0.file.lock();
        if reading.bad_copies > 0 && file.to_rewrite.len() < MAX_HEALING_PAGES {
            file.to_rewrite.insert((0, index), (pointer, Buffer::copy_of(&page).into()));
        }
        Ok(page)
    }

    /// Takes a page of the map of free pages, if the disks have these very bytes for it. Returns whether they do.
    fn keep_if_stored(&self, index: usize, bytes: &[u8]) -> io::Result<bool> {
        let mut file = self.own_file()?;
        if file.map_copies.stored(index).is_none() {
            // An equal checksum is not enough: the page may have held an attribute that was made to have it.
            let stored = MutexGuard::unlocked(&mut file, || {
                let pointer = self.with_table(|file| file.settled_pointer(index)).ok()?;
                let reading =
                    (!pointer.is_null() && pointer.matches(bytes)).then(|| self.0.reader.read_disks(pointer, false))?;
                reading.page.filter(|_| reading.bad_copies == 0)
            });
            self.require_current()?;
            stored.into_iter().for_each(|page| file.map_copies.note_stored(index, &page));
        }
        let is_stored = file.map_copies.stored(index).is_some_and(|page| **page == *bytes);
        if is_stored {
            _ = file.unwritten.remove(&index)
        } else {
            file.map_copies.note_unwritten(index)
        }
        Ok(is_stored)
    }

    /// Splits a byte range into (page, offset in the page, range in the caller's buffer).
    fn split(
        &self,
        offset: u64,
        len: usize,
    ) -> io::Result<impl Iterator<Item = (usize, usize, std::ops::Range<usize>)>> {
        let end = offset.checked_add(len as u64).filter(|&end| end <= self.0.file.lock().len_bytes());
        let end = end.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok((offset / BLOCK..end.div_ceil(BLOCK)).map(move |page| {
            let (from, to) = (offset.max(page * BLOCK), end.min((page + 1) * BLOCK));
            (page as usize, (from % BLOCK) as usize, (from - offset) as usize..(to - offset) as usize)
        }))
    }
}

impl StorageBackend for Pages {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.file.lock().len_bytes())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        for (index, at, range) in self.split(offset, out.len())? {
            out[range.clone()].copy_from_slice(&self.page(index)?[at..at + range.len()]);
        }
        Ok(())
    }

    fn set_len(&self, len_bytes: u64) -> Result<(), BackendError> {
        if len_bytes > MAX_METADATA_BYTES || !len_bytes.is_multiple_of(BLOCK) {
            return Err(io::Error::other(StoreError::Full).into());
        }
        self.own_file()?.set_len(len_bytes);
        Ok(())
    }

    /// Durability comes from the checkpoint that follows each commit.
    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let is_map = offset.is_multiple_of(BLOCK) && is_map(data);
        for (index, at, range) in self.split(offset, data.len())? {
            if is_map && self.keep_if_stored(index, &data[range.clone()])? {
                continue;
            }
            let mut page = Buffer::for_overwrite(BLOCK);
            if range.len() < page.len() {
                page.copy_from_slice(&self.page(index)?);
            }
            page[at..at + range.len()].copy_from_slice(&data[range]);
            self.own_file()?.unwritten.insert(index, page.into());
        }
        Ok(())
    }
}

impl fmt::Debug for Pages {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Pages")
    }
}
