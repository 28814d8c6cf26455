//! Operations on the contents of files.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use tactfs_layout::inode::{HandleClass, MAX_FILE_BYTES};
use tactfs_layout::units::{BLOCK, Ino, block_ceil, block_floor};
use tactfs_qos::controller::Read;
use tactfs_qos::request::Class;

use super::shared::{Engine, change, operation};
use super::state::State;
use crate::error::{Error, Result};
use crate::read::{Data, Handle, MAX_TRANSFER_BYTES, Opened};
use crate::step::{Event, Step, Stop, until};
use crate::write::{Acceptance, Allocating, Allocation, Paring, Seek, Write};

impl State {
    fn release(&mut self, handle: Handle) -> Option<()> {
        let (writable, file) = (self.reads.opening(handle).ok()?.writable, self.inodes.resident_file(handle.ino)?);
        let (reads, backing) = self.reading();
        reads.close(backing, handle, file);
        self.inodes.count_handle(file, writable, -1);
        if writable {
            if self.inodes.node(file.head()).changed_in() > self.ledger.durable() {
                self.ledger.hasten();
            }
            self.write_back.jobs().close_windows_if_done(&self.inodes, &mut self.space, handle.ino);
        }
        self.namespace.release_if_unused(&mut self.inodes, handle.ino);
        Some(())
    }

    /// `None` for an empty write.
    fn prepare_write(&mut self, handle: Handle, range: Range<u64>) -> Step<Option<Acceptance>> {
        if !self.reads.opening(handle)?.writable {
            return Err(Error::BadHandle.into());
        } else if range.end > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge.into());
        } else if range.is_empty() {
            return Ok(None);
        }
        self.prepare_acceptance(handle.ino, range).inspect_err(|_| self.reads.handle_held_back(handle)).map(Some)
    }

    fn prepare_acceptance(&mut self, ino: Ino, range: Range<u64>) -> Step<Acceptance> {
        match self.admit_change() {
            // What it adds to the batch is little, and comes only when its data has been written.
            Err(Stop::Wait(_)) if self.is_appended_in_time(ino, &range) => {}
            outcome => outcome?,
        }
        let (write_back, mut storage) = self.writing();
        let file = storage.inodes.pin_file(ino)?;
        write_back.throttle(&mut storage, file)?;
        Acceptance::prepare(&mut storage, file, range)
    }

    /// Whether a write carries on a recording that keeps within its reservation.
    fn is_appended_in_time(&self, ino: Ino, range: &Range<u64>) -> bool {
        self.inodes.peek_file(ino).is_some_and(|file| file.inode.size == range.start)
            && self.reads.streams().is_recording_in_time(ino.0, |ino| self.inodes.dirty_bytes(Ino(ino)))
    }

    fn apply_write(&mut self, acceptance: Acceptance, write: Write, writer: Option<Handle>) -> u64 {
        let (write_back, mut storage) = self.writing();
        acceptance.apply(write_back, &mut storage, write, writer)
    }
}

impl Engine {
    /// A `guest` is a user who may not take all of the disks' time with reservations that it does not use. Opening loads
    /// the file's maps, and they stay until it is closed.
    pub async fn open_file(&self, ino: Ino, writable: bool, guest: Option<u32>) -> Result<Opened> {
        self.step(operation(
            |state| {
                if writable {
                    state.ledger.check_writable()?;
                }
                state.inodes.pin_file(ino).inspect_err(|_| state.wake_for(ino))
            },
            |state, file| {
                state.inodes.count_handle(file, writable, 1);
                state.reads.open(state.inodes.file(file), writable, guest)
            },
        ))
        .await
    }

    pub(crate) fn note_opener(&self, handle: Handle, thread: u32) {
        self.lock().reads.note_opener(handle, thread);
    }

    pub fn release(&self, handle: Handle) {
        if self.lock().release(handle).is_none() {
            tracing::warn!("{handle:?} was released but not open");
        }
    }

    /// Classes all of `handles` or, if the disks cannot carry them all as streams, none.
    pub async fn set_handle_class(&self, handles: &[Handle], class: HandleClass) -> Result<()> {
        // `close` returns before the kernel tells us of it, so a place that was just given up may be free in a moment.
        let give_up_s = self.0.clock.now_s() + 0.05;
        self.step(|state| {
            let (reads, backing) = state.reading();
            let pin = |&handle: &Handle| {
                Ok((
                    handle,
                    reads.opening(handle).map_err(Stop::Fail).and_then(|_| backing.inodes.pin_file(handle.ino))?,
                ))
            };
            let pinned = handles.iter().map(pin).collect::<Step<Vec<_>>>()?;
            match reads.set_class(backing, &pinned, class) {
                Err(Error::Refused) if self.0.clock.now_s() < give_up_s => Err(Stop::Wait(Event::Tick)),
                outcome => Ok(outcome?),
            }
        })
        .await
    }

    pub fn handle_class(&self, handle: Handle) -> Result<HandleClass> {
        self.lock().reads.class_of(handle)
    }

    /// Reads up to `len` bytes; fewer only at the end of the file or past 16 MiB.
    pub async fn read(&self, handle: Handle, offset: u64, len: u64) -> Result<Data> {
        let (mut begun, mut arrived_s) = (None::<Read>, Some(self.0.clock.now_s()));
        let gathered = self.step(|state| {
            let (reads, backing) = state.reading();
            arrived_s.take().inspect(|&arrived_s| reads.handle_arrival(arrived_s));
            reads.opening(handle)?;
            let pin = backing.inodes.pin_file(handle.ino)?;
            let file = backing.inodes.file(pin);
            let range = offset..offset.saturating_add(len.min(MAX_TRANSFER_BYTES)).min(file.inode.size).max(offset);
            if begun.is_none() && !range.is_empty() {
                begun = Some(reads.begin_read(backing, handle, pin, range.clone())?);
            }
            until(begun.as_ref().is_none_or(|read| self.0.clock.now_s() >= read.asked_s), Event::Tick)?;
            let class = begun.as_ref().map_or(Class::Interactive, |read| read.class);
            let parts = reads.gather(backing.members, file, range.clone(), class)?.whole()?;
            begun.take().inspect(|read| reads.end_read(backing, handle, offset, read));
            Ok((parts, range))
        });
        let gathered = gathered.await;
        if let Some(failed) = begun {
            let mut state = self.lock();
            let (reads, backing) = state.reading();
            reads.end_read(backing, handle, offset, &failed);
        }
        gathered.map(|(parts, range)| Data::new(parts, &range))
    }

    /// Returns how many bytes were written: all, or with `may_be_short` as many as fit.
    pub async fn write(&self, handle: Handle, write: Write, may_be_short: bool) -> Result<u64> {
        self.accept(handle, write, may_be_short).await.inspect_err(|_| self.lock().reads.handle_failed_write(handle))
    }

    async fn accept(&self, handle: Handle, write: Write, may_be_short: bool) -> Result<u64> {
        let (start, end) = (write.range().start, AtomicU64::new(write.range().end));
        let mut step = operation(
            |state| state.prepare_write(handle, start..end.load(Ordering::Relaxed)),
            |state, acceptance| acceptance.map_or(0, |acceptance| state.apply_write(acceptance, write, Some(handle))),
        );
        match self.step_with_space(&mut step).await {
            Err(Error::NoSpace) if may_be_short => {
                let fitting_end = self.step(|State { inodes, space, .. }| {
                    let file = inodes.file(inodes.pin_file(handle.ino)?);
                    let range = start..end.load(Ordering::Relaxed);
                    Ok(Acceptance::fitting_end(file, &range, space.available_blocks(file.copies)))
                });
                let fitting_end = fitting_end.await?;
                if fitting_end <= start || end.fetch_min(fitting_end, Ordering::Relaxed) <= fitting_end {
                    return Err(Error::NoSpace);
                }
                self.step_with_space(step).await
            }
            result => result,
        }
    }

    pub async fn allocate(&self, ino: Ino, offset: u64, len: u64, allocation: Allocation) -> Result<()> {
        let range = offset..offset.checked_add(len).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::FileTooLarge)?;
        if range.is_empty() {
            return Err(Error::Invalid("the range is empty"));
        }
        if allocation.punch && !allocation.reserve {
            self.pare(ino, block_ceil(range.start)..block_floor(range.end).min(MAX_FILE_BYTES - BLOCK)).await?;
        }
        self.step_with_space(change(
            |state| Allocating::prepare(&state.inodes, &state.space, &state.ledger, ino, range.clone(), allocation),
            |state, allocating| {
                let (write_back, mut storage) = state.writing();
                allocating.apply(write_back.jobs_mut(), &mut storage);
            },
        ))
        .await?;
        // These are overwrites, which always find space. So they come last, and a refusal has changed nothing.
        if allocation.punch {
            let head_end = block_ceil(range.start).min(range.end);
            for edge in [range.start..head_end, block_floor(range.end).max(head_end)..range.end] {
                self.zero_part_of_block(ino, edge).await?;
            }
        }
        Ok(())
    }

    /// Removes the end of a range in as many steps as it takes to leave what can go in one.
    pub(super) async fn pare(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        let apply = |state: &mut State, paring: Option<Paring>| {
            let (write_back, mut storage) = state.writing();
            paring.map(|paring| paring.apply(write_back.jobs_mut(), &mut storage)).is_some()
        };
        while self.step(change(|state| Paring::prepare(&state.inodes, &state.space, ino, range.clone()), apply)).await?
        {
        }
        Ok(())
    }

    /// Writes zeros over a range within one block, if it holds data.
    async fn zero_part_of_block(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        let zeros = Write::new(range.start, &vec![0; (range.end - range.start) as usize]);
        self.step_with_space(change(
            |state| {
                let pin = state.inodes.pin_file(ino)?;
                let file = state.inodes.file(pin);
                let range = range.start..range.end.min(file.inode.size);
                let has_data = !range.is_empty() && file.content.holes(range.clone()).first() != Some(&range);
                has_data.then(|| Acceptance::prepare_edge(&mut state.writing().1, pin, range)).transpose()
            },
            |state, acceptance| _ = acceptance.map(|acceptance| state.apply_write(acceptance, zeros, None)),
        ))
        .await
    }

    /// The first offset from `offset` on that is data, or that is a hole. The end of the file counts as a hole.
    pub async fn seek(&self, ino: Ino, offset: u64, wanted: Seek) -> Result<u64> {
        self.step(|State { inodes, .. }| Ok(wanted.find(inodes.file(inodes.pin_file(ino)?), offset)?)).await
    }
}
