//! Accepting a write: it becomes dirty data in memory, with its space promised.

use std::ops::Range;

use tactfs_layout::buffer::{Buffer, Slice};
use tactfs_layout::inode::{MAX_FILE_BYTES, Timestamp};
use tactfs_layout::placement::SMALL_FILE_BYTES;
use tactfs_layout::range_map::Span;
use tactfs_layout::units::{BLOCK, Ino, block_ceil, block_floor, blocks_in};
use tactfs_qos::request::Class;

use crate::content::{blocks_within, uncovered, whole_blocks};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::gather::copy_parts;
use crate::handle::Handle;
use crate::read::MAX_TRANSFER_BYTES;
use crate::state::{State, Step};

/// Bytes to write, already copied to where they lie in their blocks, so that nothing copies them again.
pub struct Write {
    range: Range<u64>,
    /// Taken when the write is accepted.
    buffer: Option<Buffer>,
}

impl Write {
    /// Takes no more than [`MAX_TRANSFER_BYTES`].
    pub fn new(offset: u64, bytes: &[u8]) -> Self {
        let (lead, bytes) = ((offset % BLOCK) as usize, &bytes[..bytes.len().min(MAX_TRANSFER_BYTES as usize)]);
        let mut buffer = Buffer::for_overwrite((lead + bytes.len()) as u64);
        buffer[lead..][..bytes.len()].copy_from_slice(bytes);
        Self { range: offset..offset.saturating_add(bytes.len() as u64), buffer: Some(buffer) }
    }

    fn blocks(&self) -> Range<u64> {
        block_floor(self.range.start)..block_ceil(self.range.end)
    }
}

fn count_blocks(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(blocks_in).sum()
}

impl State {
    /// Checks that there is space to make a range of whole blocks dirty.
    fn check_space_for(&mut self, ino: Ino, blocks: Range<u64>) -> Step<()> {
        let (_, content) = self.nodes.file(ino)?;
        let unpromised = count_blocks(&whole_blocks(uncovered(content.fresh.gaps(blocks.clone()), &content.unwritten)));
        let new = count_blocks(&whole_blocks(uncovered(content.holes(blocks), &content.unwritten)));
        Ok(self.check_space(ino, new, unpromised - new)?)
    }

    /// Makes `data` the file's bytes from `offset`, which is on a block boundary.
    pub fn make_dirty(&mut self, ino: Ino, offset: u64, data: Slice) -> Step<()> {
        let blocks = offset..block_ceil(offset + data.span());
        self.cut_unwritten(ino, blocks.clone())?;
        let (inode, content) = self.nodes.file(ino)?;
        let added = blocks_in(&blocks) - blocks_within(&content.fresh, &blocks);
        content.fresh.remove(blocks);
        content.fresh.insert(offset, data);
        content.fresh_blocks += added;
        self.write_back.handle_dirtied(ino, added * inode.copies(self.pool.copies), self.clock.now_s());
        Ok(())
    }

    /// Applies a write that is not empty. A step that calls this must not wait afterwards.
    pub fn apply_write(&mut self, ino: Ino, write: &mut Write) -> Step<()> {
        let (range, blocks) = (write.range.clone(), write.blocks());
        let old_size = self.nodes.file(ino)?.0.size;
        let head = self.gather(ino, blocks.start..range.start, Class::Interactive);
        let tail = self.gather(ino, range.end..blocks.end, Class::Interactive)?;
        let head = head?;
        self.check_space_for(ino, blocks.clone())?;

        let mut buffer = write.buffer.take().ok_or(Error::Invalid("the write was applied already"))?;
        let at = |offset: u64| (offset - blocks.start) as usize;
        copy_parts(&head, blocks.start, &mut buffer[..at(range.start)]);
        copy_parts(&tail, range.end, &mut buffer[at(range.end)..at(blocks.end)]);
        let (inode, content) = self.nodes.file(ino)?;
        let was_empty = !content.is_dirty() && content.extents.is_empty();
        content.timing.handle_write(range.start, &buffer[at(range.start)..at(range.end)], was_empty);
        inode.size = old_size.max(range.end);
        inode.modified = Timestamp::now();
        inode.changed = inode.modified;
        let scattered = inode.size >= SMALL_FILE_BYTES && range.start != old_size;
        let unsettled = scattered || content.timing.may_be_outdated() || inode.settings.bits_per_s.is_some();
        let data = 0..blocks.end.min(inode.size) - blocks.start;
        self.make_dirty(ino, blocks.start, Slice::from(buffer.charged_to(&self.write_back.memory)).part(data))?;
        self.mark_changed(ino);
        self.drop_capabilities(ino)?;
        if unsettled {
            self.unsettle(ino);
        }
        self.write_back_if_large(ino)
    }

    fn write(&mut self, handle: Handle, write: &mut Write) -> Step<u64> {
        if !self.open_file(handle)?.writable {
            return Err(Error::BadHandle.into());
        }
        if write.range.end > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge.into());
        }
        if !write.range.is_empty() {
            self.admit_change()?;
            if let Err(stop) = self.throttle(handle.ino) {
                self.open_file(handle)?.pace.handle_held_back();
                return Err(stop);
            }
            let appended_bytes =
                write.range.end.saturating_sub(self.nodes.file(handle.ino)?.0.size.max(write.range.start));
            self.apply_write(handle.ino, write)?;
            self.follow_writer(handle, appended_bytes)?;
        }
        Ok(write.range.end - write.range.start)
    }
}

impl Engine {
    /// Returns how many bytes were written: all, or with `may_be_short` as many as fit.
    pub async fn write(&self, handle: Handle, mut write: Write, may_be_short: bool) -> Result<u64> {
        match self.step_with_space(|state| state.write(handle, &mut write)).await {
            Err(Error::NoSpace) if may_be_short => {
                let available_blocks =
                    self.step(|state| Ok(state.available_blocks(state.copies_of(handle.ino)))).await?;
                let fitting_end = write.blocks().start + available_blocks * BLOCK;
                if fitting_end <= write.range.start {
                    return Err(Error::NoSpace);
                }
                write.range.end = write.range.end.min(fitting_end);
                self.step(|state| state.write(handle, &mut write)).await
            }
            result => result,
        }
    }
}
