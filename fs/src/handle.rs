//! Open files.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use tactfs_layout::inode::HandleClass;
use tactfs_layout::units::Ino;

use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::reader::Reader;
use crate::state::{State, Step};

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Handle {
    pub ino: Ino,
    pub id: u64,
}

impl Handle {
    pub(crate) fn all_of(ino: Ino) -> RangeInclusive<Self> {
        Self { ino, id: 0 }..=Self { ino, id: u64::MAX }
    }
}

pub(crate) struct OpenFile {
    pub writable: bool,
    pub class: HandleClass,
    pub reader: Reader,
    /// A stream lingers for a while after its handle is closed, for the next handle to carry on.
    pub closed_s: Option<f64>,
}

/// Whether some reader of the file has asked for `range` ahead of itself and not reached it yet.
pub(crate) fn is_awaited(handles: &BTreeMap<Handle, OpenFile>, ino: Ino, range: &Range<u64>) -> bool {
    handles.range(Handle::all_of(ino)).any(|(_, open)| open.reader.awaits(range))
}

#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: Handle,
    /// Whether the file is media, whose readers must be seen one by one.
    pub is_timed: bool,
}

impl State {
    pub fn open_file(&mut self, handle: Handle) -> Result<&mut OpenFile> {
        self.handles.get_mut(&handle).filter(|open| open.closed_s.is_none()).ok_or(Error::BadHandle)
    }

    /// Opening loads the file's maps, and they stay until it is closed.
    pub fn open(&mut self, ino: Ino, writable: bool) -> Step<Opened> {
        if writable {
            self.check_writable()?;
        }
        let (inode, content) = self.nodes.file(ino)?;
        content.writers += u32::from(writable);
        let is_timed = content.timing.timeline(inode).is_some();
        let class = inode.settings.class.unwrap_or(HandleClass::Auto);
        self.nodes.head(ino)?.open_handles += 1;
        let handle = Handle { ino, id: self.next_serial() };
        self.handles.insert(handle, OpenFile { writable, class, reader: Reader::default(), closed_s: None });
        Ok(Opened { handle, is_timed })
    }

    fn release(&mut self, handle: Handle) -> Step<()> {
        let writable = self.open_file(handle)?.writable;
        self.close_reader(handle);
        self.nodes.head(handle.ino)?.open_handles -= 1;
        let (_, content) = self.nodes.file(handle.ino)?;
        content.writers -= u32::from(writable);
        if writable && content.writers == 0 && content.fresh.is_empty() {
            self.allocator.close_windows(handle.ino);
        }
        self.reclaim_if_unused(handle.ino);
        Ok(())
    }
}

impl Engine {
    pub async fn open_file(&self, ino: Ino, writable: bool) -> Result<Opened> {
        self.step(|state| state.open(ino, writable)).await
    }

    pub fn release(&self, handle: Handle) {
        if self.lock().release(handle).is_err() {
            tracing::warn!("{handle:?} was released but not open");
        }
    }
}
