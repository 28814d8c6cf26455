//! When dirty data is written, and when writers are held back.

use std::collections::BTreeMap;

use tactfs_layout::buffer::Meter;
use tactfs_layout::placement::SMALL_FILE_BYTES;
use tactfs_layout::units::{BLOCK, Ino, MIB, block_floor};

use crate::engine::Engine;
use crate::error::Result;
use crate::state::{Condition, Event, State, Step, until};

/// A file with this much dirty data starts writing it.
const BATCH_BYTES: u64 = 16 * MIB;
/// Data waits this long for more to join it.
const GATHER_S: f64 = 3.0;
/// A writer that has been quiet for this long is not about to complete its last fragment.
const QUIET_S: f64 = 1.0;
const LONGEST_WAIT_S: f64 = 15.0;

struct Dirtied {
    /// Since when data has been gathering for the next batch.
    batch_s: f64,
    /// Where the last batch stopped, and since when data may have been waiting beyond that.
    tail: u64,
    tail_s: f64,
    last_s: f64,
}

#[derive(Default)]
pub(crate) struct WriteBack {
    /// The files with data that is dirty or being written.
    files: BTreeMap<Ino, Dirtied>,
    pub memory: Meter,
    /// Blocks of dirty data that have no place yet, counting every copy.
    pub promised_blocks: u64,
    /// Blocks of data that have a place and are on their way to it.
    pub writing_blocks: u64,
}

impl WriteBack {
    pub fn handle_dirtied(&mut self, ino: Ino, blocks: u64, now_s: f64) {
        self.promised_blocks += blocks;
        let new = Dirtied { batch_s: now_s, tail: 0, tail_s: now_s, last_s: now_s };
        self.files.entry(ino).or_insert(new).last_s = now_s;
    }

    fn handle_batch(&mut self, ino: Ino, end: u64, now_s: f64) {
        if let Some(dirtied) = self.files.get_mut(&ino) {
            dirtied.batch_s = now_s;
            if std::mem::replace(&mut dirtied.tail, end) < end {
                dirtied.tail_s = now_s;
            }
        }
    }
}

impl State {
    /// Writes all of a file's dirty data but the unit that its writer is still filling.
    fn write_back_complete_units(&mut self, ino: Ino) -> Step<()> {
        let size = self.nodes.file(ino)?.0.size;
        let last_unit = self.plan(ino)?.unit_at(size).range.start;
        let (_, content) = self.nodes.file(ino)?;
        let first_dirty = content.fresh.iter().next().map_or(0, |(range, _)| range.start);
        let end = if last_unit > first_dirty { last_unit } else { block_floor(size) };
        if end > first_dirty {
            self.write_back.handle_batch(ino, end, self.clock.now_s());
        }
        self.start_jobs(ino, end)
    }

    pub fn write_back_if_large(&mut self, ino: Ino) -> Step<()> {
        let batch_bytes = BATCH_BYTES.min(self.bulk_limit_bytes() / 2);
        if self.nodes.file(ino)?.1.fresh_blocks * BLOCK >= batch_bytes {
            self.write_back_complete_units(ino)
        } else {
            Ok(())
        }
    }

    pub fn write_back_if_due(&mut self, now_s: f64) {
        let nodes = &self.nodes;
        self.write_back.files.retain(|&ino, _| nodes.peek_content(ino).is_some_and(|content| content.is_dirty()));
        let mut due = Vec::new();
        for (&ino, Dirtied { batch_s, tail_s, last_s, .. }) in &mut self.write_back.files {
            let Some(content) = nodes.peek_content(ino).filter(|content| !content.fresh.is_empty()) else { continue };
            let is_overdue = now_s >= *tail_s + LONGEST_WAIT_S;
            if content.writers == 0 || is_overdue || now_s >= *batch_s + GATHER_S {
                let whole = content.writers == 0 || is_overdue || now_s >= *last_s + QUIET_S;
                if whole {
                    (*batch_s, *tail_s) = (now_s, now_s);
                }
                due.push((nodes.peek(ino).map(|node| node.parent()), ino, whole));
            }
        }
        // In this order a directory's small files end up side by side.
        due.sort_unstable();
        for (_, ino, whole) in due {
            _ = if whole { self.start_jobs(ino, u64::MAX) } else { self.write_back_complete_units(ino) };
        }
    }

    /// Holds a writer back while dirty data is over its budget, unless little of that is its own.
    pub fn throttle(&mut self, ino: Ino) -> Step<()> {
        let (dirty_bytes, limit_bytes) = (self.write_back.memory.bytes(), self.bulk_limit_bytes());
        let own_bytes = self.nodes.file(ino)?.1.dirty_blocks() * BLOCK;
        if own_bytes < self.recording_buffer_bytes(ino) {
            return Ok(());
        }
        let is_light = own_bytes < BATCH_BYTES.min(limit_bytes / 8);
        if dirty_bytes < if is_light { limit_bytes + limit_bytes / 2 } else { limit_bytes } {
            return Ok(());
        }
        if self.write_back.writing_blocks * BLOCK < limit_bytes / 4 {
            self.start_all_jobs()?;
        }
        until(self.write_back.writing_blocks == 0, Event::Written)
    }

    fn start_all_jobs(&mut self) -> Step<Vec<Ino>> {
        let files = self.write_back.files.keys().copied();
        let files: Vec<Ino> = files.filter(|&ino| self.nodes.peek_content(ino).is_some()).collect();
        files.iter().try_for_each(|&ino| self.start_jobs(ino, u64::MAX))?;
        Ok(files)
    }

    /// Waits until the file's jobs up to number `last` have ended.
    pub fn await_jobs(&mut self, ino: Ino, last: u64) -> Step<()> {
        let oldest = self.nodes.peek_content(ino).and_then(|content| content.jobs.front());
        let done = oldest.is_none_or(|job| job.id > last);
        if !done {
            self.check_writable()?;
        }
        until(done, Event::Written)
    }
}

impl Engine {
    /// Returns once the file's data as of now is on the disks, so that the next commit includes it.
    pub(crate) async fn write_back(&self, ino: Ino) -> Result<()> {
        let last = self.step(|state| {
            if let Some(content) = state.nodes.peek_content(ino).filter(|content| content.is_dirty()) {
                let is_small = content.dirty_blocks() * BLOCK <= SMALL_FILE_BYTES;
                state.start_jobs(ino, u64::MAX)?;
                if is_small {
                    state.hurry_jobs(ino);
                }
            }
            Ok(state.serial)
        });
        let last = last.await?;
        self.step(|state| state.await_jobs(ino, last)).await
    }

    /// Writes back a file that has so much dirty data that a commit should not be made to wait for it.
    pub(crate) async fn write_back_if_slow(&self, ino: Ino) -> Result<()> {
        let dirty_blocks = self.lock().nodes.peek_content(ino).map_or(0, |content| content.dirty_blocks());
        if dirty_blocks * BLOCK > SMALL_FILE_BYTES { self.write_back(ino).await } else { Ok(()) }
    }

    /// Makes a file or directory durable. It does not wait for other files' data.
    pub async fn fsync(&self, ino: Ino) -> Result<()> {
        self.write_back(ino).await?;
        let number = self.lock().nodes.peek(ino).map_or(0, |node| node.changed_in);
        self.step(|state| state.await_commit(number)).await
    }

    /// Makes everything durable, and finishes deleting what has been unlinked.
    pub async fn sync(&self) -> Result<()> {
        if matches!(self.lock().condition, Condition::ReadOnly) {
            return Ok(());
        }
        let (files, last) = self.step(|state| Ok((state.start_all_jobs()?, state.serial))).await?;
        for ino in files {
            self.step(|state| state.await_jobs(ino, last)).await?;
        }
        self.await_reclaimed().await?;
        self.commit().await?;
        self.lock().check_writable()
    }
}
