//! Reads metadata pages, verified, from whichever mirror has them.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::buffer::Slice;
use crate::complaints::{Complaints, Fault};
use crate::page_table::Pointer;
use crate::range_map::Span;
use crate::units::{Address, BLOCK, Run};
use crate::volume::Volume;

/// Pages written together are mostly needed together, and reading this many costs little more than reading one.
const WINDOW_BLOCKS: u64 = 64;
const RECENT_WINDOWS: usize = 32;

pub(crate) struct PageReader {
    pub volume: Arc<dyn Volume>,
    pub complaints: Complaints,
    /// Never invalidated: an outdated page fails its checksum and is read again.
    recent: Mutex<VecDeque<(Address, Slice)>>,
}

/// The outcome of reading a page.
#[derive(Default)]
pub(crate) struct Reading {
    pub page: Option<Slice>,
    /// Copies on working disks that turned out to be bad.
    pub bad_copies: u64,
}

fn window_of(copy: Address) -> Address {
    Address { block: copy.block / WINDOW_BLOCKS * WINDOW_BLOCKS, ..copy }
}

fn page_in(window: &Slice, copy: Address) -> Slice {
    let at = copy.block % WINDOW_BLOCKS * BLOCK;
    window.part(at..at + BLOCK)
}

impl PageReader {
    pub fn new(volume: Arc<dyn Volume>) -> Self {
        Self { volume, complaints: Complaints::default(), recent: Mutex::default() }
    }

    fn recall(&self, pointer: Pointer, copy: Address) -> Option<Slice> {
        let window = self.recent.lock().iter().find(|(start, _)| *start == window_of(copy)).cloned();
        window.map(|(_, window)| page_in(&window, copy)).filter(|page| pointer.matches(page))
    }

    fn read_copy(&self, pointer: Pointer, copy: Address) -> Result<Slice, Fault> {
        let page = match self.volume.read(Run { start: window_of(copy), blocks: WINDOW_BLOCKS }).map(Slice::from) {
            Ok(window) => {
                let mut recent = self.recent.lock();
                recent.truncate(RECENT_WINDOWS - 1);
                recent.push_front((window_of(copy), window.clone()));
                page_in(&window, copy)
            }
            // The bad sector may be a neighbour's.
            Err(_) => self.volume.read(Run { start: copy, blocks: 1 }).map_err(Fault::Unreadable)?.into(),
        };
        if pointer.matches(&page) { Ok(page) } else { Err(Fault::Checksum) }
    }

    /// With `every_copy`, goes on after it has found a good one.
    pub fn read(&self, pointer: Pointer, every_copy: bool) -> Reading {
        let mut copies: Vec<Address> = pointer.copies().collect();
        copies.sort_by_key(|&copy| (self.recall(pointer, copy).is_none(), !self.volume.is_online(copy.disk)));
        let (mut reading, mut faults) = (Reading::default(), Vec::new());
        for copy in copies {
            if reading.page.is_some() && !(every_copy && self.volume.is_online(copy.disk)) {
                continue;
            }
            match self.recall(pointer, copy).map_or_else(|| self.read_copy(pointer, copy), Ok) {
                Ok(page) => reading.page = Some(page),
                Err(fault) => faults.push((copy, fault)),
            }
        }
        let is_lost = reading.page.is_none();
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
