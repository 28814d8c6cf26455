//! Reads metadata pages, verified, from whichever mirror has them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::buffer::Slice;
use crate::complaints::{Complaints, Fault};
use crate::page_table::Pointer;
use crate::range_map::Span;
use crate::units::{Address, BLOCK, Run};
use crate::volume::{OUT, Volume};

/// Pages written together are mostly needed together, and reading this many costs little more than reading one.
pub(crate) const WINDOW_BLOCKS: u64 = 64;
const RECENT_WINDOWS: usize = 32;

pub(crate) struct PageReader {
    pub volume: Arc<dyn Volume>,
    pub complaints: Complaints,
    /// Never invalidated: an outdated page fails its checksum and is read again.
    recent: Mutex<VecDeque<(Address, Slice)>>,
    disk_reads: AtomicU64,
}

/// The outcome of reading a page.
#[derive(Default)]
pub(crate) struct Reading {
    pub page: Option<Slice>,
    /// Copies on working disks that turned out to be bad.
    pub bad_copies: u64,
    /// Some copy is on a disk that cannot be reached, so the page may be whole although it was not read.
    pub is_unreachable: bool,
}

pub(crate) fn window_of(copy: Address) -> Address {
    Address { block: copy.block / WINDOW_BLOCKS * WINDOW_BLOCKS, ..copy }
}

fn page_in(window: &Slice, copy: Address) -> Slice {
    let at = copy.block % WINDOW_BLOCKS * BLOCK;
    window.part(at..at + BLOCK)
}

impl PageReader {
    pub fn new(volume: Arc<dyn Volume>) -> Self {
        Self { volume, complaints: Complaints::default(), recent: Mutex::default(), disk_reads: AtomicU64::new(0) }
    }

    /// How often it has had to go to the disks.
    pub fn disk_reads(&self) -> u64 {
        self.disk_reads.load(Ordering::Relaxed)
    }

    pub fn memory_bytes(&self) -> u64 {
        self.recent.lock().len() as u64 * WINDOW_BLOCKS * BLOCK
    }

    /// What to read for a page: its window, and the next too if the one before has been needed lately.
    fn windows_for(&self, copy: Address) -> Run {
        let (start, recent) = (window_of(copy), self.recent.lock());
        let follows = recent.iter().any(|(other, _)| other.plus(WINDOW_BLOCKS) == start)
            && recent.iter().all(|(other, _)| *other != start.plus(WINDOW_BLOCKS));
        Run { start, blocks: if follows { 2 * WINDOW_BLOCKS } else { WINDOW_BLOCKS } }
    }

    /// Keeps what was read for a page, and returns the page.
    fn remember(&self, copy: Address, windows: &Slice) -> Slice {
        let (mut recent, bytes) = (self.recent.lock(), WINDOW_BLOCKS * BLOCK);
        for at in (0..windows.span()).step_by(bytes as usize) {
            recent.truncate(RECENT_WINDOWS - 1);
            recent.push_front((window_of(copy).plus(at / BLOCK), windows.part(at..at + bytes)));
        }
        page_in(windows, copy)
    }

    /// After a failure, so that the next read there is no longer than it has to be.
    fn stop_reading_ahead(&self, copy: Address) {
        self.recent.lock().retain(|(start, _)| start.plus(WINDOW_BLOCKS) != window_of(copy));
    }

    fn recall(&self, pointer: Pointer, copy: Address) -> Option<Slice> {
        let window = self.recent.lock().iter().find(|(start, _)| *start == window_of(copy)).cloned();
        window.map(|(_, window)| page_in(&window, copy)).filter(|page| pointer.matches(page))
    }

    /// Reads the first of `copies` whose disk answers, and says which that was.
    fn read_one_of(&self, pointer: Pointer, copies: &[Address], is_every_copy: bool) -> (usize, Result<Slice, Fault>) {
        if let Some(page) = self.recall(pointer, copies[0]) {
            return (0, Ok(page));
        }
        let runs = Vec::from_iter(copies.iter().map(|&copy| self.windows_for(copy)));
        let (index, windows) = self.volume.read_any(&runs, is_every_copy);
        self.disk_reads.fetch_add(1, Ordering::Relaxed);
        let copy = copies[index];
        let page = match windows.inspect_err(|_| self.stop_reading_ahead(copy)) {
            Ok(windows) => Ok(self.remember(copy, &windows.into())),
            // The bad sector may be a neighbour's.
            Err(_) => self.volume.read(Run { start: copy, blocks: 1 }).map(Slice::from).map_err(Fault::Unreadable),
        };
        (index, page.and_then(|page| if pointer.matches(&page) { Ok(page) } else { Err(Fault::Checksum) }))
    }

    /// With `every_copy`, reads only the disks, and goes on after it has found a good one.
    pub fn read(&self, pointer: Pointer, every_copy: bool) -> Reading {
        if every_copy {
            return self.read_disks(pointer, true);
        }
        let cached = pointer.copies().find_map(|copy| self.volume.read_cached(copy, &|page| pointer.matches(page)));
        match cached {
            Some(page) => Reading { page: Some(page), ..Reading::default() },
            None => self.read_disks(pointer, false),
        }
    }

    pub fn read_disks(&self, pointer: Pointer, every_copy: bool) -> Reading {
        let mut copies: Vec<Address> = pointer.copies().collect();
        copies.sort_by_key(|&copy| (self.recall(pointer, copy).is_none(), !self.volume.is_online(copy.disk)));
        let (mut reading, mut faults) = (Reading::default(), Vec::new());
        while !copies.is_empty() {
            let (index, outcome) = self.read_one_of(pointer, &copies, reading.page.is_none() && faults.is_empty());
            match (copies.remove(index), outcome) {
                (_, Ok(page)) => reading.page = Some(page),
                (_, Err(Fault::Unreadable(error))) if error.kind() == OUT => reading.is_unreachable = true,
                (copy, Err(fault)) => faults.push((copy, fault)),
            }
            copies.retain(|copy| reading.page.is_none() || (every_copy && self.volume.is_online(copy.disk)));
        }
        let is_lost = reading.page.is_none() && !reading.is_unreachable;
        for (copy, fault) in faults {
            let is_online = self.volume.is_online(copy.disk);
            reading.bad_copies += u64::from(is_online);
            // That a disk has failed is told once, by whoever takes it offline.
            if is_online || is_lost {
                self.complaints.bad_copy(copy, &fault, is_lost);
            }
        }
        reading
    }

    /// So that what is read next comes from the disks.
    pub fn forget(&self) {
        self.recent.lock().clear();
    }
}
