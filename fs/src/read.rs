//! Reading a file.

use std::ops::{Deref, Range};

use tactfs_layout::buffer::Slice;
use tactfs_layout::placement::SMALL_FILE_BYTES;
use tactfs_layout::units::{Ino, MIB};
use tactfs_qos::lookahead::Lookahead;
use tactfs_qos::request::{Class, Flow};

use crate::cache::Piece;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::gather::Parts;
use crate::handle::Handle;
use crate::reader::Service;
use crate::state::{Event, State, Step, until};

/// The most that one call reads or writes.
pub const MAX_TRANSFER_BYTES: u64 = 16 * MIB;
/// What a copy has passed is kept this far back, for reads that arrive out of order.
const KEPT_BEHIND_BYTES: u64 = 8 * MIB;

/// The bytes of a read; not copied if they lie in one piece of the cache.
pub struct Data(Bytes);

enum Bytes {
    Shared(Slice),
    Joined(Vec<u8>),
}

impl Data {
    pub(crate) fn new(mut parts: Parts, range: &Range<u64>) -> Self {
        let len = (range.end - range.start) as usize;
        if let Some((_, whole)) = parts.pop_if(|(_, part)| part.len() == len) {
            return Self(Bytes::Shared(whole));
        }
        let mut bytes = Vec::with_capacity(len);
        parts.sort_by_key(|(offset, _)| *offset);
        for (offset, part) in parts {
            bytes.resize((offset - range.start) as usize, 0);
            bytes.extend_from_slice(&part);
        }
        bytes.resize(len, 0);
        Self(Bytes::Joined(bytes))
    }
}

impl Deref for Data {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Shared(slice) => slice,
            Bytes::Joined(bytes) => bytes,
        }
    }
}

#[derive(Clone)]
struct Read {
    range: Range<u64>,
    class: Class,
    was_admitted: bool,
    /// When it was made or, if the start of playback is put off, when it may be answered.
    asked_s: f64,
    position_s: f64,
}

impl State {
    /// Tells the handle's reader of a read, and requests it and whatever should follow it.
    fn begin_read(&mut self, handle: Handle, range: Range<u64>) -> Step<Read> {
        let (ino, now_s) = (handle.ino, self.clock.now_s());
        self.adopt_stream(handle, &range);
        let (inode, content) = self.nodes.file(ino)?;
        let open = self.handles.get_mut(&handle).ok_or(Error::BadHandle)?;
        let (before, is_large) = (open.reader.ahead(), inode.size >= SMALL_FILE_BYTES);
        let had_playback = open.reader.playback.is_some();
        open.reader.handle_read(now_s, &range, open.class, content.timing.timeline(inode));
        if !open.reader.awaits(&(before.start..before.end + 1)) {
            self.withdraw(ino, before);
        }

        let admitted = self.review_reservation(handle, now_s);
        let service = Service {
            flow: Flow(handle.id),
            slot: self.reservations.streams.get(&handle).and_then(|stream| stream.admitted),
            is_large,
            lookahead: if admitted { self.lookahead() } else { Lookahead::UNRESERVED },
            read_ahead_limit_bytes: self.read_ahead_limit_bytes(),
        };
        let (inode, content) = self.nodes.file(ino)?;
        let timeline = content.timing.timeline(inode);
        let reader = &mut self.handles.get_mut(&handle).ok_or(Error::BadHandle)?.reader;
        let position_s = timeline.map_or(0.0, |timeline| timeline.time_at(range.start));
        let starts_playing = admitted && !had_playback && reader.playback.is_some();
        let held_s = if starts_playing { self.fetching.hold_s() } else { 0.0 };
        let put_off = |class| match class {
            Class::Continuous { deadline_s } => Class::Continuous { deadline_s: deadline_s + held_s },
            other => other,
        };
        let class = reader.class(position_s, service);
        let mut plan = reader.plan(inode.size, timeline, service);
        // One request serves both the read and what adjoins it, unless that is less urgent.
        match plan.first_mut() {
            Some((first, Class::Interactive | Class::Probe)) if first.start == range.end => first.start = range.start,
            _ => plan.insert(0, (range.clone(), class)),
        }
        plan.into_iter().try_for_each(|(range, class)| self.fetch(ino, range, put_off(class)))?;
        if range.start == 0 {
            self.follow_tree_scan(ino);
        }
        Ok(Read { range, class, was_admitted: admitted, asked_s: now_s + held_s, position_s })
    }

    fn end_read(&mut self, handle: Handle, read: &Read) {
        let now_s = self.clock.now_s();
        if read.class == Class::Interactive {
            self.small_reads.record(now_s - read.asked_s);
        }
        let Some(open) = self.handles.get_mut(&handle) else { return };
        let playback = open.reader.playback.as_mut();
        let glitched = playback.is_some_and(|playback| playback.handle_reply(now_s, read.asked_s, read.position_s));
        let is_copying = open.reader.is_copying();
        if glitched {
            self.reservations.count_glitch(handle, read.was_admitted);
        }
        if is_copying && self.handles.range(Handle::all_of(handle.ino)).nth(1).is_none() {
            self.drop_behind(handle.ino, read.range.start.saturating_sub(KEPT_BEHIND_BYTES));
        }
    }

    /// Keeps a copy from pushing everything else out of the cache.
    fn drop_behind(&mut self, ino: Ino, end: u64) {
        let behind = self.cache.overlapping(ino, end.saturating_sub(MAX_TRANSFER_BYTES)..end);
        let spent = behind.filter(|(whole, piece)| whole.end <= end && matches!(piece, Piece::Ready(_)));
        let spent: Vec<u64> = spent.map(|(whole, _)| whole.start).collect();
        spent.into_iter().for_each(|offset| drop(self.cache.remove(ino, offset)));
    }

    pub fn replan_readers(&mut self, ino: Ino, offset: u64) {
        self.handles.range_mut(Handle::all_of(ino)).for_each(|(_, open)| open.reader.replan_from(offset));
    }
}

impl Engine {
    /// Reads up to `len` bytes; fewer only at the end of the file or past [`MAX_TRANSFER_BYTES`].
    pub async fn read(&self, handle: Handle, offset: u64, len: u64) -> Result<Data> {
        let mut begun: Option<Read> = None;
        let gathered = self.step(|state| {
            state.open_file(handle)?;
            let size = state.nodes.file(handle.ino)?.0.size;
            let range = offset..offset.saturating_add(len.min(MAX_TRANSFER_BYTES)).min(size).max(offset);
            if begun.is_none() && !range.is_empty() {
                begun = Some(state.begin_read(handle, range.clone())?);
            }
            until(begun.as_ref().is_none_or(|read| state.clock.now_s() >= read.asked_s), Event::Tick)?;
            let class = begun.as_ref().map_or(Class::Interactive, |read| read.class);
            let parts = state.gather(handle.ino, range.clone(), class)?;
            begun.take().inspect(|read| state.end_read(handle, read));
            Ok((parts, range))
        });
        let gathered = gathered.await;
        if let Some(failed) = begun {
            self.lock().end_read(handle, &failed);
        }
        gathered.map(|(parts, range)| Data::new(parts, &range))
    }
}
