//! The file that the database lives in: copy-on-write pages, mirrored and verified.
//!
//! The database's writes only change memory. A checkpoint puts them in free blocks, so the disks hold the file exactly as
//! it was after some commit, whatever a power cut tears, and the database never sees a failed write.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use crate::allocator::MetadataUse;
use crate::buffer::{Buffer, Slice};
use crate::error::{Result, StoreError};
use crate::page_table::{MAX_METADATA_BYTES, PageTable, Pointer, Root};
use crate::range_map::Span;
use crate::units::{Address, BLOCK, Run};
use crate::volume::Volume;

/// Pages written together are mostly needed together, and reading this many costs little more than reading one.
const WINDOW_BLOCKS: u64 = 64;
const RECENT_WINDOWS: usize = 32;

/// Chooses blocks for this many pages: one list for each mirror.
pub type Allocate<'a> = dyn FnMut(MetadataUse, u64) -> Result<Vec<Vec<Address>>> + 'a;

#[derive(Clone)]
pub(crate) struct Pages(Arc<Shared>);

struct Shared {
    reader: Reader,
    file: Mutex<File>,
}

struct File {
    len_bytes: u64,
    table: PageTable,
    unwritten: BTreeMap<usize, Slice>,
}

struct Reader {
    volume: Arc<dyn Volume>,
    /// Never invalidated: an outdated page fails its checksum and is read again.
    recent: Mutex<VecDeque<(Address, Slice)>>,
}

impl Reader {
    fn page(&self, pointer: Pointer) -> io::Result<Slice> {
        let window_of = |copy: Address| Address { block: copy.block / WINDOW_BLOCKS * WINDOW_BLOCKS, ..copy };
        let verified = |start: Address, blocks: &Slice, copy: Address| {
            let at = (copy.block - start.block) * BLOCK;
            Some(blocks.part(at..at + BLOCK)).filter(|page| pointer.matches(page))
        };
        for copy in pointer.copies() {
            let recent = self.recent.lock().iter().find(|(start, _)| *start == window_of(copy)).cloned();
            if let Some(page) = recent.and_then(|(start, window)| verified(start, &window, copy)) {
                return Ok(page);
            }
        }
        for copy in pointer.copies() {
            let start = window_of(copy);
            let page = match self.volume.read(Run { start, blocks: WINDOW_BLOCKS }).map(Slice::from) {
                Ok(window) => {
                    let mut recent = self.recent.lock();
                    recent.truncate(RECENT_WINDOWS - 1);
                    recent.push_front((start, window.clone()));
                    verified(start, &window, copy)
                }
                // The bad sector may be a neighbour's.
                Err(_) => {
                    let block = self.volume.read(Run { start: copy, blocks: 1 }).ok();
                    block.and_then(|block| verified(copy, &block.into(), copy))
                }
            };
            match page {
                Some(page) => return Ok(page),
                None => tracing::warn!("the metadata at byte {} of disk {} is damaged", copy.offset(), copy.disk),
            }
        }
        Err(io::Error::other("every copy of a metadata page is damaged or unreadable"))
    }
}

/// What a checkpoint needs written before its root may be, and what it frees afterwards.
pub(crate) struct Checkpoint {
    pub(crate) root: Root,
    pub(crate) superseded: Vec<Address>,
}

impl Pages {
    pub(crate) fn open(volume: Arc<dyn Volume>, root: Root) -> Result<Self> {
        let reader = Reader { volume, recent: Mutex::default() };
        let table = PageTable::load(root, |pointer| Ok(reader.page(pointer)?))?;
        let file = File { len_bytes: root.len_bytes, table, unwritten: BTreeMap::new() };
        Ok(Self(Arc::new(Shared { reader, file: Mutex::new(file) })))
    }

    pub(crate) fn blocks(&self) -> Vec<Address> {
        self.0.file.lock().table.blocks().collect()
    }

    /// Writes, without flushing, every page that changed. The database must not be written to meanwhile.
    pub(crate) fn checkpoint(&self, allocate: &mut Allocate<'_>) -> Result<Checkpoint> {
        let mut writes = Vec::new();
        let height = self.0.file.lock().table.height();
        for level in 0..height {
            let (purpose, pages) = match (level, &mut *self.0.file.lock()) {
                (0, file) => (MetadataUse::Pages, file.unwritten.clone().into_iter().collect()),
                (_, file) => (MetadataUse::Table, file.table.take_outdated_pages(level)),
            };
            let mirrors = allocate(purpose, pages.len() as u64)?;
            let mut pointers = Vec::new();
            for (number, (index, page)) in pages.into_iter().enumerate() {
                let copies: Vec<Address> = mirrors.iter().map(|blocks| blocks[number]).collect();
                pointers.push((index, Pointer::new(&copies, &page)));
                writes.extend(copies.into_iter().map(|copy| (copy, page.clone())));
            }
            let table = &mut self.0.file.lock().table;
            pointers.into_iter().for_each(|(index, pointer)| table.set(level, index, pointer));
        }
        self.0.reader.volume.write(writes)?;
        // Only now can readers follow the new pointers.
        let mut file = self.0.file.lock();
        file.unwritten.clear();
        let root = Root { len_bytes: file.len_bytes, pointer: file.table.top() };
        Ok(Checkpoint { root, superseded: file.table.finish_checkpoint() })
    }

    fn page(&self, index: usize) -> io::Result<Slice> {
        let file = self.0.file.lock();
        if let Some(page) = file.unwritten.get(&index) {
            return Ok(page.clone());
        }
        let pointer = file.table.page(index);
        drop(file);
        if pointer.is_null() { Ok(Buffer::copy_of(&[0]).into()) } else { self.0.reader.page(pointer) }
    }

    /// Splits a byte range into (page, offset in the page, range in the caller's buffer).
    fn split(
        &self,
        offset: u64,
        len: usize,
    ) -> io::Result<impl Iterator<Item = (usize, usize, std::ops::Range<usize>)>> {
        let end = offset.checked_add(len as u64).filter(|&end| end <= self.0.file.lock().len_bytes);
        let end = end.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok((offset / BLOCK..end.div_ceil(BLOCK)).map(move |page| {
            let (from, to) = (offset.max(page * BLOCK), end.min((page + 1) * BLOCK));
            (page as usize, (from % BLOCK) as usize, (from - offset) as usize..(to - offset) as usize)
        }))
    }
}

impl StorageBackend for Pages {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.file.lock().len_bytes)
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
        let mut file = self.0.file.lock();
        file.len_bytes = len_bytes;
        file.table.resize(len_bytes);
        file.unwritten.split_off(&((len_bytes / BLOCK) as usize));
        Ok(())
    }

    /// Durability comes from the checkpoint that follows each commit.
    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        for (index, at, range) in self.split(offset, data.len())? {
            let mut page = Buffer::for_overwrite(BLOCK);
            if range.len() < page.len() {
                page.copy_from_slice(&self.page(index)?);
            }
            page[at..at + range.len()].copy_from_slice(&data[range]);
            self.0.file.lock().unwritten.insert(index, page.into());
        }
        Ok(())
    }
}

impl fmt::Debug for Pages {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Pages")
    }
}
