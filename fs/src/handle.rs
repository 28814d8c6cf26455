//! Open files.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use tactfs_layout::inode::HandleClass;
use tactfs_layout::units::Ino;
use tactfs_qos::recording::Pace;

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
    /// Who opened it, unless that is root or the owner of the mount.
    pub guest: Option<u32>,
    /// The process that opened it, or one of its threads.
    pub opener: Option<u32>,
    pub reader: Reader,
    pub pace: Pace,
    pub last_write_s: f64,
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
    pub size: u64,
}

impl State {
    pub fn open_file(&mut self, handle: Handle) -> Result<&mut OpenFile> {
        self.handles.get_mut(&handle).filter(|open| open.closed_s.is_none()).ok_or(Error::BadHandle)
    }

    /// Opening loads the file's maps, and they stay until it is closed.
    fn open(&mut self, ino: Ino, writable: bool, guest: Option<u32>) -> Step<Opened> {
        if writable {
            self.check_writable()?;
        }
        let (inode, content) = self.nodes.file(ino)?;
        content.writers += u32::from(writable);
        let is_timed = content.timing.timeline(inode).is_some();
        let (class, size) = (inode.settings.class.unwrap_or(HandleClass::Auto), inode.size);
        self.nodes.head(ino)?.open_handles += 1;
        let handle = Handle { ino, id: self.next_serial() };
        let (reader, pace) = Default::default();
        self.handles.insert(
            handle,
            OpenFile { writable, class, guest, opener: None, reader, pace, last_write_s: 0.0, closed_s: None },
        );

        Ok(Opened { handle, is_timed, size })
    }

    fn release(&mut self, handle: Handle) -> Step<()> {
        let writable = self.open_file(handle)?.writable;
        self.close_reader(handle);
        self.nodes.head(handle.ino)?.open_handles -= 1;
        let (_, content) = self.nodes.file(handle.ino)?;
        content.writers -= u32::from(writable);
        if writable {
            self.close_windows_if_done(handle.ino);
        }
        self.reclaim_if_unused(handle.ino);
        Ok(())
    }
}

impl Engine {
    /// A `guest` is a user who may not take all of the disks' time with reservations that it does not use.
    pub async fn open_file(&self, ino: Ino, writable: bool, guest: Option<u32>) -> Result<Opened> {
        self.step(|state| state.open(ino, writable, guest)).await
    }

    pub(crate) fn note_opener(&self, handle: Handle, thread: u32) {
        self.lock().handles.entry(handle).and_modify(|open| open.opener = Some(thread));
    }

    pub fn release(&self, handle: Handle) {
        if self.lock().release(handle).is_err() {
            tracing::warn!("{handle:?} was released but not open");
        }
    }
}
